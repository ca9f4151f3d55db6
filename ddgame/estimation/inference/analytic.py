"""Standard errors from each market's influence on an estimator's equations.

An estimate solves ``Σ_m s_m(θ, γ) = 0``, where ``γ`` is all that the first stage estimated. With ``J = −∂Σs/∂θ``,
market ``m`` moves it by ``J⁻¹ (s_m + ∂Σs/∂γ · ψ_m)``, where ``ψ_m`` is that market's influence on ``γ``. The sum of
those moves' outer products is the covariance, clustered by market. ``∂Σs/∂γ`` comes from rebuilding the design after
a small change in each direction of ``γ``, so it includes the response of the weights and of the rivals' beliefs.

A ridge penalty lowers that variance at the price of a bias. The bias's own variance, under the prior that the penalty
stands for, is added back, so that a heavily shrunk first stage does not make an estimate look precise.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ddgame.estimation.first_stage.choices import Given
from ddgame.estimation.problem import Equations, Problem
from ddgame.model.states import State
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import map_threads
from ddgame.numerics.progress import task

_STEP = 1e-6
_THREADED_STATES = 2_000_000


def influence(equations: Equations) -> tuple[Array, Array]:
    """How far each market moves the estimate, ``(markets, parameters)``, and the variance that shrinkage adds."""
    problem, point = equations.problem, equations.point
    moves = np.zeros((problem.sample.panel.n_markets, len(point))) + equations.scores
    if equations.data is not None:
        moves += problem.sample.market_totals(equations.data.choice_scores(point))
    game, shrinkage = problem.game, np.diag(equations.ridge + 0 * point)
    with task("Standard errors") as advance:

        def totals(changes: Sequence[Callable[[], Problem]]) -> Array:
            def total(change: Callable[[], Problem]) -> Array:
                advance(1)
                return equations.total(change(), point)

            # Each thread holds a whole design, so the largest games take their directions one at a time.
            jobs = problem.jobs if game.n_states * game.n_roles <= _THREADED_STATES else 1
            return np.array(map_threads(total, changes, jobs, 100.0 * game.n_states * game.space.block_size))

        def under_policy(policy: Callable[[], Array]) -> Problem:
            return replace(problem, choices=Given(policy()))

        def under_transition(state: State, direction: Array) -> Problem:
            return replace(
                problem, game=game.with_transitions({state.name: game.all_matrices(state) + _STEP * direction})
            )

        if equations.uses_choices:
            by_market, prior = problem.choices.influence(
                lambda policies: totals([partial(under_policy, each) for each in policies])
            )
            moves, shrinkage = moves + by_market, shrinkage + prior
        for state, loadings, directions in problem.transitions.directions(problem.sample.market_weights):
            values = totals([lambda: problem, *(partial(under_transition, state, each) for each in directions)])
            moves += loadings @ (values[1:] - values[0]) / _STEP
    inverse = np.linalg.inv(slope(equations))
    return (moves - moves.mean(axis=0)) @ inverse.T, inverse @ shrinkage @ inverse.T


def slope(equations: Equations) -> Array:
    """``J``. Where it has no closed form, it comes from central differences of the analytic equations."""
    if equations.slope is not None:
        return equations.slope
    assert equations.data is not None
    problem, point = equations.problem, equations.point
    steps = 1e-3 * np.sqrt(np.diag(np.linalg.pinv(equations.data.derivatives(point)[1])))
    steps = np.minimum(steps, 1e-3 * np.maximum(np.abs(point), 1.0))
    changes = [
        equations.total(problem, point - step) - equations.total(problem, point + step) for step in np.diag(steps)
    ]
    return np.array(changes).T / (2 * steps)


def hessian_covariance(equations: Equations) -> Array:
    matrix = slope(equations)
    return np.linalg.inv((matrix + matrix.T) / 2)


def outer_product_covariance(equations: Equations) -> Array:
    """The inverse of the sum, over single choices, of the scores' outer products."""
    assert equations.data is not None
    scores = equations.data.choice_scores(equations.point).reshape(-1, len(equations.point))
    return np.linalg.inv(
        (scores.T * equations.data.counts.ravel()) @ scores + np.diag(equations.ridge + 0 * equations.point)
    )
