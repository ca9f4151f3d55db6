"""One player's transition, when it picks an action and its rivals follow their choice probabilities.

    F_d = blockdiag_z(D_d(z)) · C,        C = F_z1 ⊗ … ⊗ F_zk ⊗ I_Ω
    D_d(z)[ω, ω'] = f(ω_i' | ω_i, d) · Π_{j≠i} Σ_k p_j(k | z, ω) f(ω_j' | ω_j, k)

With rivals this is not a plain Kronecker product, because their choices respond to ``z`` and to ``ω_i``. Each row of
a block is one, though, and `ProductTransition` works from those factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddgame.model.game import Game
from ddgame.model.space import CountSpace
from ddgame.numerics import kronecker
from ddgame.numerics.arrays import Array
from ddgame.numerics.convolution import convolve
from ddgame.numerics.parallel import map_states
from ddgame.player.beliefs import Ccps


class PlayerTransition:
    """The exogenous ``chains`` and the ``blocks`` ``D_d(z)``, of shape ``(A, z…, Ω, Ω)``."""

    def __init__(self, chains: tuple[Array, ...], blocks: Array) -> None:
        self.chains, self.blocks = chains, blocks

    @property
    def n_actions(self) -> int:
        return len(self.blocks)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The smallest field ``(z…, Ω)`` that holds every distinct row of the blocks."""
        return self.blocks.shape[1:-1]

    @property
    def separable(self) -> bool:
        """Whether one block serves all exogenous states, so that ``F_d = F_z ⊗ D_d``."""
        return all(size == 1 for size in self.field_shape[:-1])

    @cached_property
    def differences(self) -> Array:
        """``D̃_d = D_d − D_0`` for ``d ≥ 1``."""
        return self.blocks[1:] - self.blocks[0]

    def expect(self, columns: Array) -> Array:
        """``F_d · columns`` for every action: ``(z…, K, Ω)`` to ``(A, z…, K, Ω)``."""
        return self._apply(kronecker.expect_chains(self.chains, columns), differenced=False)

    def expect_difference(self, columns: Array) -> Array:
        """``(F_d − F_0) · columns`` for ``d ≥ 1``."""
        return self._apply(kronecker.expect_chains(self.chains, columns), differenced=True)

    def advance(self, masses: Array) -> Array:
        """``Σ_d F_dᵀ masses[d]``, the transpose of `expect`."""
        return kronecker.advance_chains(self.chains, self._apply_transposed(masses))

    def _apply(self, columns: Array, differenced: bool) -> Array:
        return kronecker.apply_blocks(self.differences if differenced else self.blocks, columns)

    def _apply_transposed(self, masses: Array) -> Array:
        return kronecker.sum_blocks(self.blocks.mT, masses)

    def restricted(self, shape: tuple[int, ...]) -> "PlayerTransition":
        """The transition among the states of a field of this shape, without the chains that it is constant along."""
        chains = (chain if size > 1 else np.ones((1, 1)) for chain, size in zip(self.chains, shape, strict=False))
        return PlayerTransition(tuple(chains), self.blocks)

    def folded(self) -> "PlayerTransition":
        """The same transition with every state in one block. It takes memory of order ``X²``."""
        return PlayerTransition((), kronecker.dense(self.chains, self.blocks))


@dataclass(frozen=True, eq=False)
class Factors:
    """A block's rows as the product of the player's own move and its rivals'.

    Attributes
    ----------
    own
        ``(A, Ω, W)``: where the player's own state goes under each action.
    rivals
        ``(z…, Ω, Ω/W)``: where the rivals' states go, which no action of the player's changes.
    before
        How many combinations the players before this one have, which places its axis within ``ω``.
    """

    own: Array
    rivals: Array
    before: int

    def split(self, values: Array) -> Array:
        """A last axis of ``ω`` as the two axes ``(W, Ω/W)``: the player's own state, then its rivals'."""
        parts = values.reshape(*values.shape[:-1], self.before, self.own.shape[-1], -1).swapaxes(-3, -2)
        return parts.reshape(*parts.shape[:-2], -1)

    def mean_of_split(self, rivals: Array, parts: Array, own: Array) -> Array:
        """Blocks times columns ``(n, K, Ω)`` in `split` order, for own moves ``(L, Ω, W)``: ``(n, L, K, Ω)``."""
        n, width, size = parts.shape
        means = (parts.reshape(n, -1, rivals.shape[-1]) @ rivals.mT).reshape(n, width, -1, size)
        return np.einsum("avw,nkvw->nakw", np.ascontiguousarray(own.mT), means)

    def join(self, values: Array) -> Array:
        """The inverse of `split`."""
        parts = values.reshape(*values.shape[:-1], self.before, -1).swapaxes(-3, -2)
        return parts.reshape(*values.shape[:-2], -1)


class ProductTransition(PlayerTransition):
    """A game's transition, kept as `Factors`. They are ``A · W`` times smaller than the blocks, and as quick."""

    def __init__(self, chains: tuple[Array, ...], factors: Factors) -> None:
        self.chains, self.factors = chains, factors

    @cached_property
    def blocks(self) -> Array:  # type: ignore[override]
        own, rivals = self.factors.own, self.factors.rivals
        own = own.reshape(len(own), *(1,) * (rivals.ndim - 2), *own.shape[1:])
        return self.factors.join(own[..., :, None] * rivals[..., None, :])

    @property
    def n_actions(self) -> int:
        return len(self.factors.own)

    @property
    def field_shape(self) -> tuple[int, ...]:
        return self.factors.rivals.shape[:-1]

    def _apply(self, columns: Array, differenced: bool) -> Array:
        factors = self.factors
        own = factors.own[1:] - factors.own[0] if differenced else factors.own

        def run(rivals: Array, values: Array) -> list[Array]:
            return [factors.mean_of_split(rivals, factors.split(values).reshape(values.shape), own)]

        return np.moveaxis(map_states(run, [(factors.rivals, 2), (columns, 2)])[0], -3, 0)

    def _apply_transposed(self, masses: Array) -> Array:
        parts = np.einsum("awv,a...w->...vw", self.factors.own, masses)
        moved = kronecker.apply_blocks(
            self.factors.rivals.mT[None], parts.reshape(*parts.shape[:-3], -1, parts.shape[-1])
        )
        return self.factors.join(moved.reshape(*moved.shape[1:-2], *parts.shape[-3:-1], -1))


def own_moves(game: Game, period: int) -> Array:
    """``(N, A, 1…, Ω, W)``: where each player's own state goes from each ``ω`` under each of its actions."""
    moves = game.own_transition(period)[:, game.space.own_combinations].swapaxes(0, 1)
    return moves.reshape(game.n_players, game.n_actions, *game.space.unit_shape, -1)


def expected_move(moves: Array, ccps: Array) -> Array:
    """``Σ_k p(k | z, ω) f(· | ω_j, k)``, of shape ``(z…, Ω, W)``, from one player's `own_moves`."""
    return np.einsum("a...o,a...wo->...wo", ccps, np.ascontiguousarray(moves.mT), order="C").mT


def rivals_move(game: Game, moves: Sequence[Array]) -> Array:
    """``(z…, Ω, Ω/W)``: the law of the rivals' next states, from each one's own. Identical rivals are counted."""
    if isinstance(game.space, CountSpace):
        return np.moveaxis(convolve(game.space.count_steps, [np.moveaxis(each, -1, 0) for each in moves]), 0, -1)
    return kronecker.row_kronecker(moves)


def player_transition(game: Game, player: int, period: int, ccps: Ccps) -> PlayerTransition:
    moves, space = own_moves(game, period), game.space
    if game.n_players == 1:
        return PlayerTransition(game.chains(period), moves[0])
    reacts = bool(game.dependence.block_rivals[player])
    others = [j for j in range(game.n_players) if j != player]
    if reacts:
        flat = moves.reshape(game.n_players, game.n_actions, 1, space.block_size, -1)

        def run(*theirs: Array) -> list[Array]:
            each = [expected_move(flat[j], p.swapaxes(0, 1)) for j, p in zip(others, theirs, strict=True)]
            return [rivals_move(game, each).mT]

        rivals = map_states(
            run, [(np.moveaxis(ccps[j], 0, -2), 2) for j in others], space.block_size**2 // space.own_size
        )[0].mT
    else:
        rivals = rivals_move(game, [moves[j, 0] for j in others])
    own = moves[player].reshape(game.n_actions, space.block_size, -1)
    return ProductTransition(game.chains(period), Factors(own, rivals, space.own_size**player))
