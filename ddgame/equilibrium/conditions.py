"""The equilibrium conditions of a stationary game, and their derivatives.

The unknowns are all choice values ``v``, of shape ``(N, A, z…, Ω)``. With ``p`` the choice probabilities that they
imply and ``V_i = v_i0 + ψ_0`` the value of the best choice, an equilibrium solves

    G(v) = v_id − u_id(p) − β F_id(p) (V_i − mean V_i) = 0.

Taking out the mean shifts each player's values by a constant, and keeps the system well conditioned as ``β → 1``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddgame.equilibrium.effects import Effects, gaps_of, rival_effects
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array, weighted_sum
from ddgame.numerics.linear import LinearSystem
from ddgame.player.valuation import state_mean
from ddgame.player.view import Stage, View, side_by_side


def best_values(game: Game, values: Array) -> Array:
    """``V_i``, of shape ``(N, z…, Ω)``, from choice values."""
    return values[:, 0] + game.shock_law.surplus(gaps_of(values).swapaxes(0, 1))


def policy_values(view: View, coefficients: Array, start: Array | None = None) -> tuple[Array, Array]:
    """One player's choice values ``(A, z…, Ω)`` if all keep to the stage's behaviour from tomorrow on, and its ``V``.

    ``V`` is one column, up to a constant; pass it back as ``start`` to speed up the next call.
    """
    reward = weighted_sum(view.ccps, view.flow(coefficients))
    value = view.stage.valuation(reward, start)
    choices = view.transition.expect(view.discount * (value - state_mean(value)))
    choices += view.payoff(coefficients)
    return choices[..., 0, :], value


def payoff_columns(views: list[View], shape: tuple[int, ...], market_type: int = 0) -> Array:
    """``∂u/∂θ`` for every player, with the fixed payoffs as a last column: ``(N, A, z…, P+1, Ω)``."""
    game = views[0].stage.game
    width = len(game.parameters.names) + 1
    columns = np.zeros((game.n_roles, game.n_actions, *shape[:-1], width, shape[-1]))
    for view in views:
        slots = [*game.parameters.slots[market_type, view.player], width - 1]
        columns[view.player][..., slots, :] = side_by_side(view.layout, view.payoffs, shape)
    return columns


@dataclass(frozen=True, eq=False)
class Conditions:
    """``G`` and its derivative at given choice values and coefficients ``(N, K)``."""

    game: Game
    coefficients: Array
    values: Array
    period: int = 0

    @cached_property
    def stage(self) -> Stage:
        return Stage(self.game, self.period, gaps_of(self.values))

    @cached_property
    def views(self) -> list[View]:
        return [self.stage.view(player) for player in range(self.game.n_roles)]

    @cached_property
    def _following(self) -> Array:
        best = best_values(self.game, self.values)
        return best - best.mean(axis=tuple(range(1, best.ndim)), keepdims=True)

    @cached_property
    def residual(self) -> Array:
        """``G(v)``, of the shape of ``v``."""
        implied = [
            view.payoff(coefficients) + view.transition.expect(view.discount * following[..., None, :])
            for view, coefficients, following in zip(self.views, self.coefficients, self._following, strict=True)
        ]
        return self.values - np.stack(implied)[..., 0, :]

    @cached_property
    def _effects(self) -> Effects:
        return rival_effects(self.stage, self.coefficients, self._following)

    def derivative(self, change: Array) -> Array:
        """``∂G/∂v`` times columns ``(N, A, z…, K, Ω)``."""
        result = change.copy()
        if self.game.n_players > 1:
            result -= self._effects.of_gaps(gaps_of(change))
        for view in self.views:
            value = weighted_sum(view.ccps, change[view.player])
            result[view.player] -= view.transition.expect(view.discount * (value - state_mean(value)))
        return result

    def solve(self, right: Array, start: Array | None = None, tolerance: float = 1e-11) -> Array:
        """``(∂G/∂v)⁻¹`` times columns."""
        return LinearSystem(self.derivative, self.values.shape).solve(right, start, tolerance)

    def linearised(self, market_type: int = 0, start: Array | None = None) -> Array:
        """One Newton step on ``G`` as a function of ``θ``: columns ``[dv/dθ, −(∂G/∂v)⁻¹ G]``."""
        right = payoff_columns(self.views, self.values.shape[2:], market_type)
        right[..., -1, :] = -self.residual
        return self.solve(right, start)

    def response(self, change: Array) -> Array:
        """``∇Ψ``, the derivative of the best responses, on columns of probabilities ``(N, A−1, z…, K, Ω)``.

        It leaves out a player's effect on its own best response, which is zero in equilibrium.
        """
        moved = self._effects.of_probabilities(change)
        for view, direct in zip(self.views, moved, strict=True):
            direct += view.transition.expect(view.discount * self.stage.valuation(weighted_sum(view.ccps, direct)))
        slopes = self.game.shock_law.jacobian(self.stage.gaps.swapaxes(0, 1))
        return np.einsum("dei...w,ie...kw->id...kw", slopes, gaps_of(moved))
