"""The grid of all states."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb, prod

import numpy as np
from scipy.special import gammaln

from ddgame.numerics.arrays import Array, Indices


@dataclass(frozen=True)
class StateSpace:
    """The grid ``(z…, Ω)``. States are numbered in C order: exogenous first, then each player's own in turn."""

    exogenous_shape: tuple[int, ...]
    own_shape: tuple[int, ...]
    n_players: int

    @property
    def own_size(self) -> int:
        """The number of combinations of one player's own states."""
        return prod(self.own_shape)

    @property
    def block_size(self) -> int:
        """``Ω``, the number of combinations of all players' own states."""
        return self.own_size**self.n_players

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.exogenous_shape, self.block_size)

    @property
    def n_states(self) -> int:
        return prod(self.shape)

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """The shape of a field that varies along no exogenous axis."""
        return (1,) * len(self.exogenous_shape) + (self.block_size,)

    @cached_property
    def own_combinations(self) -> Indices:
        """``(N, Ω)``: each player's combination of own states, for each ``ω``."""
        strides = self.own_size ** np.arange(self.n_players - 1, -1, -1)
        return np.arange(self.block_size) // strides[:, None] % self.own_size

    @cached_property
    def own_points(self) -> Indices:
        """``(N, m, Ω)``: the grid point of each player's each own state, for each ``ω``."""
        if not self.own_shape:
            return np.empty((self.n_players, 0, 1), dtype=np.intp)
        return np.stack(np.unravel_index(self.own_combinations, self.own_shape), axis=1)

    @property
    def roles(self) -> Indices:
        """For each player, which decision problem is its own."""
        return np.arange(self.n_players)

    def uniform(self) -> Array:
        """The law of ``ω`` when every player's own state is uniform."""
        return np.full(self.block_size, 1 / self.block_size)

    def by_group(self, values: Array) -> Array:
        """A policy's array ``(roles, …, Ω)``, with one row for each group of rivals that act alike."""
        return values

    def numbers_seen(self, exogenous: Indices, own: Indices) -> Indices:
        """The state's number for each player, ``(n, N)``; or ``(n, 1)`` where it is the same for all."""
        return self.number(exogenous, own)[:, None]

    def along(self, axis: int, values: Array) -> Array:
        """Lay ``values`` along one axis of a field; ``-1`` is ``Ω``."""
        shape = [1] * len(self.shape)
        shape[axis] = len(values)
        return values.reshape(shape)

    def number(self, exogenous: Indices, own: Indices) -> Indices:
        """State numbers from grid points ``(n, k)`` and ``(n, N, m)``."""
        numbers = np.zeros(len(own), dtype=np.intp)
        sizes = self.exogenous_shape + self.own_shape * self.n_players
        for size, points in zip(
            sizes, [*exogenous.T, *own.reshape(len(own), len(sizes) - exogenous.shape[1]).T], strict=True
        ):
            numbers *= size
            numbers += points
        return numbers

    def points(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The inverse of `number`."""
        *exogenous, own = np.unravel_index(numbers, self.shape)
        shared = np.array(exogenous, dtype=np.intp).reshape(len(exogenous), len(numbers)).T
        return shared, np.moveaxis(self.own_points[:, :, own], -1, 0)


class CountSpace(StateSpace):
    """The grid for identical firms: ``ω`` is a firm's own state and how many rivals are in each own state.

    Each ``ω`` also stands for one ordinary market, in which player 0 is the firm and the rivals are in order of their
    own states. `own_combinations` describes that market, so payoffs and beliefs need no code of their own.
    """

    @property
    def block_size(self) -> int:
        return self.own_size * comb(self.n_players + self.own_size - 2, self.own_size - 1)

    @property
    def roles(self) -> Indices:
        return np.zeros(self.n_players, dtype=np.intp)

    @cached_property
    def counts(self) -> Indices:
        """``(Ω, W)``: the number of rivals in each own state."""
        return np.tile(self._all_counts(self.n_players - 1), (self.own_size, 1))

    @cached_property
    def own_combinations(self) -> Indices:
        own = np.repeat(np.arange(self.own_size), self.block_size // self.own_size)
        rivals = (self.counts.cumsum(axis=1) <= np.arange(self.n_players - 1)[:, None, None]).sum(axis=-1)
        return np.concatenate([own[None], rivals])

    @cached_property
    def seen_by(self) -> Indices:
        """``(W, Ω)``: the same market as a rival in each own state sees it; unchanged where there is no such rival."""
        units, own = np.eye(self.own_size, dtype=np.intp), self.own_combinations[0]
        there = self.counts.T > 0
        counts = self.counts + there[:, :, None] * (units[own] - units[:, None])
        return self.index(np.where(there, np.arange(self.own_size)[:, None], own), counts)

    @cached_property
    def count_steps(self) -> list[Indices]:
        """For `convolve`: how the counts of ``r`` rivals change when one more joins in each own state."""
        units = np.eye(self.own_size, dtype=np.intp)[:, None]
        return [self._rank(self._all_counts(rivals) + units) for rivals in range(self.n_players - 1)]

    def index(self, own: Indices, counts: Indices) -> Indices:
        """``ω`` from a firm's own state and the rivals' counts, which lie along the last axis."""
        return own * (self.block_size // self.own_size) + self._rank(counts)

    def uniform(self) -> Array:
        ways = gammaln(self.n_players) - gammaln(self.counts + 1).sum(axis=1)
        return np.exp(ways - self.n_players * np.log(self.own_size))

    def by_group(self, values: Array) -> Array:
        return np.moveaxis(values[0][..., self.seen_by], -2, 0)

    def number(self, exogenous: Indices, own: Indices) -> Indices:
        return self.numbers_seen(exogenous, own)[:, 0]

    def numbers_seen(self, exogenous: Indices, own: Indices) -> Indices:
        size, units = self.own_size, np.eye(self.own_size, dtype=np.intp)
        combination = own @ _strides(self.own_shape)
        totals = np.bincount((size * np.arange(len(own))[:, None] + combination).ravel(), minlength=size * len(own))
        counts = np.maximum(totals.reshape(-1, 1, size) - units, 0)
        # Each market is ranked once for each own state, rather than once for each firm.
        seen = self.index(np.arange(size), counts * (counts.sum(axis=-1, keepdims=True) < self.n_players))
        return (exogenous @ _strides(self.exogenous_shape))[:, None] * self.block_size + np.take_along_axis(
            seen, combination, axis=1
        )

    def _all_counts(self, rivals: int) -> Indices:
        """Every way to spread so many rivals over the own states, in the order of `_rank`."""
        cuts = np.array(list(combinations_with_replacement(range(rivals + 1), self.own_size - 1)), dtype=np.intp)
        counts = np.diff(cuts, axis=1, prepend=0, append=rivals)
        return counts[np.argsort(self._rank(counts))]

    def _rank(self, counts: Indices) -> Indices:
        """The combinatorial number system, on the positions of the bars in a stars-and-bars picture."""
        return self._binomials[counts.cumsum(axis=-1)[..., :-1], np.arange(self.own_size - 1)].sum(axis=-1)

    @cached_property
    def _binomials(self) -> Indices:
        table = [[comb(stars + bar, bar + 1) for bar in range(self.own_size - 1)] for stars in range(self.n_players)]
        return np.array(table, dtype=np.intp)


def _strides(sizes: tuple[int, ...]) -> Indices:
    return np.array([prod(sizes[axis + 1 :]) for axis in range(len(sizes))], dtype=np.intp)


class Cells:
    """A list of states, with quick access to any array at those states."""

    def __init__(self, space: StateSpace, numbers: Indices) -> None:
        self.numbers = numbers
        *self.exogenous, self.own = np.unravel_index(numbers, space.shape)
        self._flat: dict[tuple[int, ...], Indices] = {}

    def __len__(self) -> int:
        return len(self.numbers)

    def take_columns(self, columns: Array) -> Array:
        """``(L, z…, K, Ω)`` at these states, as ``(L, n, K)``."""
        shape = columns.shape[1:-2]
        if shape not in self._flat:
            flat = np.zeros(len(self), dtype=np.intp)
            for size, points in zip(shape, self.exogenous, strict=True):
                flat = flat * size + points if size > 1 else flat
            self._flat[shape] = flat
        table = columns.reshape(len(columns), prod(shape), *columns.shape[-2:])
        return table[:, self._flat[shape], :, self.own if table.shape[-1] > 1 else 0].swapaxes(0, 1)

    def take(self, field: np.ndarray) -> np.ndarray:
        """A field ``(z…, Ω)`` at these states."""
        return self.take_columns(field[None, ..., None, :])[0, :, 0]
