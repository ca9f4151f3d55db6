"""State variables, and the grid that they span together."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ddgame.errors import InputError, located
from ddgame.model.transitions import ByAction, ByPeriod, LastAction, Matrix, Transition
from ddgame.numerics.arrays import Array, Indices


@dataclass(frozen=True, init=False, eq=False)
class State:
    """What `Exogenous` and `Own` have in common."""

    name: str
    values: Array
    transition: Transition

    #: The scenario table of this kind of state, which also locates its faults.
    table: ClassVar[str]
    #: What the extra leading axes of a transition array mean, innermost first.
    _nesting: ClassVar[tuple[type[ByAction] | type[ByPeriod], ...]]

    def __init__(
        self, name: str, values: ArrayLike | None = None, transition: ArrayLike | str | Transition = "estimate"
    ) -> None:
        object.__setattr__(self, "name", name)
        with located(f"{self.key}.transition"):
            object.__setattr__(self, "transition", self._form(transition))
        with located(f"{self.key}.values"):
            object.__setattr__(self, "values", self._grid(values))

    @property
    def key(self) -> str:
        return f"{self.table}.{self.name}"

    @property
    def is_last_action(self) -> bool:
        return isinstance(self.transition, LastAction)

    def _form(self, transition: ArrayLike | str | Transition) -> Transition:
        if isinstance(transition, Transition):
            return transition
        if isinstance(transition, str):
            if transition not in ("estimate", "last_action"):
                raise InputError(f"'{transition}' is unknown. Give an array, 'estimate' or 'last_action'.")
            return Matrix(estimate=True) if transition == "estimate" else LastAction()
        array = _numbers(transition)
        if not 2 <= array.ndim <= 2 + len(self._nesting):
            raise InputError(f"the array has {array.ndim} axes. Give 2 to {2 + len(self._nesting)}.")
        return Matrix(array) if array.ndim == 2 else self._nesting[array.ndim - 3](tuple(map(self._form, array)))

    def _grid(self, values: ArrayLike | None) -> Array:
        if values is None:
            if self.is_last_action:
                return np.empty(0)  # the game knows the number of actions, and fills these in
            raise InputError("missing. List the values that the state can take.")
        grid = _numbers(values)
        if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
            raise InputError("give a flat list of one or more finite numbers.")
        if len(np.unique(grid)) < len(grid):
            raise InputError("a value appears twice. List each one once.")
        return grid


class Exogenous(State):
    """A state that all players share and no action moves.

    Parameters
    ----------
    name
        What payoffs and the panel call it.
    values
        The ``n`` values that it takes.
    transition
        A matrix ``(n, n)`` whose rows are today's values, one per period ``(T, n, n)``, or ``"estimate"``.
    """

    table = "exogenous"
    _nesting = (ByPeriod,)


class Own(State):
    """A state that each player has, and moves by its own action.

    Parameters
    ----------
    name
        What payoffs and the panel call it.
    values
        The ``n`` values that it takes. ``"last_action"`` needs none.
    transition
        A matrix ``(n, n)``, one per action ``(A, n, n)``, one per period and action ``(T, A, n, n)``,
        ``"last_action"`` or ``"estimate"``.
    """

    table = "own"
    _nesting = (ByAction, ByPeriod)


def _numbers(given: ArrayLike) -> Array:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("give numbers, in rows of equal length.") from None
    array.flags.writeable = False
    return array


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

    def along(self, axis: int, values: Array) -> Array:
        """Lay ``values`` along one axis of a field; ``-1`` is ``Ω``."""
        shape = [1] * len(self.shape)
        shape[axis] = len(values)
        return values.reshape(shape)

    def number(self, exogenous: Indices, own: Indices) -> Indices:
        """State numbers from grid points ``(n, k)`` and ``(n, N, m)``."""
        points = np.concatenate([exogenous, own.reshape(len(own), -1)], axis=1)
        sizes = self.exogenous_shape + self.own_shape * self.n_players
        return points @ np.array([prod(sizes[axis + 1 :]) for axis in range(len(sizes))], dtype=np.intp)

    def points(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The inverse of `number`."""
        *exogenous, own = np.unravel_index(numbers, self.shape)
        shared = np.array(exogenous, dtype=np.intp).reshape(len(exogenous), len(numbers)).T
        return shared, np.moveaxis(self.own_points[:, :, own], -1, 0)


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
