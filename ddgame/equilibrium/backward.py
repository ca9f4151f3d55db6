"""Backward induction: each period is a static game of incomplete information, given next period's values."""

from collections.abc import Sequence

import numpy as np

from ddgame.equilibrium.conditions import best_values
from ddgame.equilibrium.effects import gaps_of, rival_effects
from ddgame.equilibrium.stationary import Attempt
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array, largest
from ddgame.player.view import Stage


def induct(game: Game, coefficients: Array, ending: Array, starts: Sequence[Array | None]) -> list[Attempt]:
    """Solve the first ``len(starts)`` periods, given the values ``(N, z…, Ω)`` of the period after them.

    Each period begins at its entry of ``starts``, or else at the next period's behaviour, so that neighbouring
    periods pick neighbouring equilibria.
    """
    solved: list[Attempt] = []
    following, gaps = ending, np.zeros((game.n_roles, game.n_actions - 1, *ending.shape[1:]))
    for period, start in reversed(list(enumerate(starts))):
        stage = Stage(game, period, gaps if start is None else start)
        solved.append(_solve_period(stage, coefficients, following, near=start is not None))
        following, gaps = best_values(game, solved[-1].values), gaps_of(solved[-1].values)
    return solved[::-1]


def _solve_period(stage: Stage, coefficients: Array, following: Array, near: bool) -> Attempt:
    """The states do not interact, so each takes Newton steps once it is close, and damped responses until then."""
    game, gaps = stage.game, stage.gaps
    linked = (0, 1, -1) if game.exchangeable else (0, 1)  # identical firms tie together all the states of one z
    step, previous = np.ones(gaps.shape[2:]), np.zeros_like(gaps)
    reach = np.full(gaps.shape[2:], np.inf if near else 0.3)
    for iteration in range(1, 61 if near else 301):
        stage = Stage(game, stage.period, gaps)
        views = (stage.view(player) for player in range(game.n_roles))
        values = np.stack(
            [
                view.payoff(own) + view.transition.expect(game.discount * value[..., None, :])
                for view, own, value in zip(views, coefficients, following, strict=True)
            ]
        )[..., 0, :]
        change = gaps_of(values) - gaps
        attempt = Attempt(values, largest(change) if game.n_players > 1 else 0.0, iteration)
        if attempt.converged or not np.isfinite(attempt.residual):
            break
        size, before = np.abs(change).max(axis=linked, keepdims=True), np.abs(previous).max(axis=linked, keepdims=True)
        overshot = (change * previous).sum(axis=linked, keepdims=True) < -0.5 * (previous**2).sum(
            axis=linked, keepdims=True
        )
        step = np.where(overshot, np.maximum(step / 2, 0.02), np.minimum(step * 1.1, 1.0))
        # Where a Newton step made things worse, the state must come closer before it may try again.
        reach = np.where((before < reach) & (size > before) & (before > 1e-8), before / 2, reach)
        move = step * change
        if (close := size < reach).any():
            newton = rival_effects(stage, coefficients, following).settle(change[..., None, :])
            move = np.where(close, np.clip(newton[..., 0, :], -10, 10), move)
        gaps, previous = gaps + move, change
    return attempt
