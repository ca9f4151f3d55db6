"""One player's transition, when it picks an action and its rivals follow their choice probabilities.

    F_d = blockdiag_z(D_d(z)) · C,        C = F_z1 ⊗ … ⊗ F_zk ⊗ I_Ω
    D_d(z)[ω, ω'] = f(ω_i' | ω_i, d) · Π_{j≠i} Σ_k p_j(k | z, ω) f(ω_j' | ω_j, k)

With rivals this is not a plain Kronecker product, because their choices respond to ``z`` and to ``ω_i``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ddgame.model.game import Game
from ddgame.numerics import kronecker
from ddgame.numerics.arrays import Array
from ddgame.player.beliefs import Ccps


@dataclass(frozen=True, eq=False)
class PlayerTransition:
    """The exogenous ``chains`` and the ``blocks`` ``D_d(z)``, of shape ``(A, z…, Ω, Ω)``."""

    chains: tuple[Array, ...]
    blocks: Array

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
        return kronecker.apply_blocks(self.blocks, kronecker.expect_chains(self.chains, columns))

    def expect_difference(self, columns: Array) -> Array:
        """``(F_d − F_0) · columns`` for ``d ≥ 1``."""
        return kronecker.apply_blocks(self.differences, kronecker.expect_chains(self.chains, columns))

    def advance(self, masses: Array) -> Array:
        """``Σ_d F_dᵀ masses[d]``, the transpose of `expect`."""
        return kronecker.advance_chains(self.chains, kronecker.sum_blocks(self.blocks.mT, masses))

    def restricted(self, shape: tuple[int, ...]) -> Self:
        """The transition among the states of a field of this shape, without the chains that it is constant along."""
        chains = (chain if size > 1 else np.ones((1, 1)) for chain, size in zip(self.chains, shape, strict=False))
        return type(self)(tuple(chains), self.blocks)

    def folded(self) -> Self:
        """The same transition with every state in one block. It takes memory of order ``X²``."""
        return type(self)((), kronecker.dense(self.chains, self.blocks))


def own_moves(game: Game, period: int) -> Array:
    """``(N, A, 1…, Ω, W)``: where each player's own state goes from each ``ω`` under each of its actions."""
    moves = game.own_transition(period)[:, game.space.own_combinations].swapaxes(0, 1)
    return moves.reshape(game.n_players, game.n_actions, *game.space.unit_shape, -1)


def expected_move(moves: Array, ccps: Array) -> Array:
    """``Σ_k p(k | z, ω) f(· | ω_j, k)``, of shape ``(z…, Ω, W)``, from one player's `own_moves`."""
    return np.einsum("a...,a...w->...w", ccps, moves)


def player_transition(game: Game, player: int, period: int, ccps: Ccps) -> PlayerTransition:
    moves = own_moves(game, period)
    reacting = game.dependence.block_rivals[player]
    factors = [expected_move(moves[j], ccps[j]) if j in reacting else moves[j, 0] for j in range(game.n_players)]
    factors[player] = moves[player]
    return PlayerTransition(game.chains(period), kronecker.row_kronecker(factors))
