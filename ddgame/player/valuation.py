"""The value of following given choice probabilities for ever: ``(I − β F^P) V = Σ_d p_d · flow_d``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddgame.numerics.arrays import Array, weighted_sum
from ddgame.numerics.linear import LinearSystem
from ddgame.player.transition import PlayerTransition


@dataclass(frozen=True, eq=False)
class Valuation:
    """Solves for ``V`` up to a constant, over fields of ``shape``. ``F^P`` is the same whoever's transition is used.

    The system is ``W − β (F^P W − mean W) = rewards``. Taking out the mean moves the eigenvalue ``1 − β`` to 1, so a
    discount factor of 0.9999 is no harder than 0.95, and no value difference changes.
    ``V = W + β · mean(W) / (1 − β)`` gives the level back.
    """

    transition: PlayerTransition
    ccps: Array
    discount: float
    shape: tuple[int, ...]

    def __call__(self, rewards: Array, start: Array | None = None) -> Array:
        """``W`` for each column of the expected ``rewards`` ``(z…, K, Ω)``."""
        return self._system.solve(np.broadcast_to(rewards, (*self.shape[:-1], *rewards.shape[-2:])), start)

    @cached_property
    def _system(self) -> LinearSystem:
        transition, ccps, discount = self.transition, self.ccps, self.discount

        def operator(columns: Array) -> Array:
            result = weighted_sum(ccps, transition.expect(columns))
            result -= state_mean(columns)
            result *= -discount
            result += columns
            return result

        return LinearSystem(operator, self.shape)


def state_mean(columns: Array) -> Array:
    """Each column's mean over the states, ``(K, 1)``."""
    if columns.shape[-2] == 1:
        return columns.mean().reshape(1, 1)
    return columns.reshape(-1, *columns.shape[-2:]).mean(axis=0).mean(axis=1, keepdims=True)
