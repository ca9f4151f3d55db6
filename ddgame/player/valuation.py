"""The value of following given choice probabilities for ever: ``(I − β F^P) V = Σ_d p_d · flow_d``."""

import numpy as np

from ddgame.numerics.arrays import Array, weighted_sum
from ddgame.numerics.linear import solve_columns
from ddgame.player.transition import PlayerTransition


def relative_values(
    transition: PlayerTransition, ccps: Array, discount: float, rewards: Array, start: Array | None = None
) -> Array:
    """``V`` up to a constant, for each column of the expected ``rewards`` ``(z…, K, Ω)``.

    It solves ``W − β (F^P W − mean W) = rewards``. Taking out the mean moves the eigenvalue ``1 − β`` to 1, so a
    discount factor of 0.9999 is no harder than 0.95, and no value difference changes.
    ``V = W + β · mean(W) / (1 − β)`` gives the level back.
    """
    shape = np.broadcast_shapes(ccps.shape[1:], transition.field_shape, rewards.shape[:-2] + rewards.shape[-1:])
    rewards = np.broadcast_to(rewards, (*shape[:-1], *rewards.shape[-2:]))

    def operator(columns: Array) -> Array:
        result = weighted_sum(ccps, transition.expect(columns))
        result -= state_mean(columns)
        result *= -discount
        result += columns
        return result

    return solve_columns(operator, rewards, start)


def state_mean(columns: Array) -> Array:
    """Each column's mean over the states, ``(K, 1)``."""
    if columns.shape[-2] == 1:
        return columns.mean().reshape(1, 1)
    return columns.reshape(-1, *columns.shape[-2:]).mean(axis=0).mean(axis=1, keepdims=True)
