"""The open-ended likelihood, which assumes nothing about what follows the panel.

Each player's value after the last period is a free, lightly penalised polynomial in the state. Backward induction
from it gives every period's equilibrium, and scoring maximises the likelihood over ``θ`` and those coefficients.
Finite dependence is what identifies ``θ`` in spite of the free ending.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddgame.equilibrium.backward import induct
from ddgame.equilibrium.conditions import best_values, payoff_columns, policy_values
from ddgame.equilibrium.effects import gaps_of, rival_effects
from ddgame.equilibrium.stationary import on_choice_axes
from ddgame.errors import ConvergenceError, InputError
from ddgame.estimation.first_stage.basis import Basis, Ingredients
from ddgame.estimation.methods.scoring import Point, SolvedModel, climb
from ddgame.estimation.methods.starts import from_each_start
from ddgame.estimation.options import FirstStage
from ddgame.estimation.problem import Clock, Equations, Fit, Problem
from ddgame.estimation.sample import Sample
from ddgame.estimation.second_step import tangent_likelihood
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array, weighted_sum
from ddgame.numerics.choice_fit import ChoiceData
from ddgame.player.view import Stage

#: Penalties on the ending's terms, each scaled to a range of 1: prior standard deviations of 32 and 3 units of payoff.
#: Terms in the rivals' states get the second. Left as free as the others, they can make the last period's game one of
#: several equilibria, and the likelihood one of several peaks.
_OWN_RIDGE, _RIVAL_RIDGE = 0.001, 0.1
_MIN_PERIODS = 3
#: The search for the ending's degree, which begins at 2, goes no further than these.
_HIGHEST_DEGREE, _MOST_COEFFICIENTS = 5, 300


class OpenEnded(SolvedModel):
    """The parameters are ``θ`` and then each player's coefficients on ``basis``, ``(z…, B, Ω)``."""

    def __init__(self, game: Game, sample: Sample, degree: int) -> None:
        self.sample, self.degree, self.n_theta = sample, degree, len(game.parameters.names)
        self.basis = _ending_basis(game, sample, degree)
        penalties = []
        for own in game.space.own_combinations[: game.n_roles]:
            alike = np.unique(own, return_index=True)[1][own]
            moved = np.abs(self.basis - self.basis[..., alike]).max(axis=(*range(self.basis.ndim - 2), -1))
            penalties.append(np.where(moved > 1e-12, _RIVAL_RIDGE, _OWN_RIDGE))
        self.ridge = np.append(np.zeros(self.n_theta), penalties)

    def ending(self, game: Game, parameters: Array) -> Array:
        return np.einsum("ib,...bw->i...w", parameters[self.n_theta :].reshape(game.n_roles, -1), self.basis)

    def start(self, problem: Problem, theta: Array, policy: Array) -> Point:
        """End with the value of keeping to the last period's first stage, as nearly as the basis allows."""
        game = problem.game
        stage = Stage(game.with_discount(min(game.discount, 0.99)), len(policy) - 1, policy[-1])
        values = [policy_values(stage.view(i), own)[1] for i, own in enumerate(game.parameters.coefficients(theta))]
        shape = (*self.basis.shape[:-2], self.basis.shape[-1])

        def centred(columns: Array) -> Array:
            full = np.broadcast_to(columns, (*shape[:-1], *columns.shape[-2:]))
            return (full - full.mean(axis=-1, keepdims=True)).mT.reshape(int(np.prod(shape)), -1)

        ending = np.linalg.lstsq(centred(self.basis), np.hstack([centred(each) for each in values]), rcond=1e-6)[0]
        return self._induct(game, np.append(theta, ending.T), list(policy))

    def solve(self, problem: Problem, parameters: Array, near: Point) -> Point:
        return self._induct(problem.game, parameters, list(near.policy))

    def _induct(self, game: Game, parameters: Array, starts: list[Array]) -> Point:
        periods = induct(game, game.parameters.coefficients(parameters), self.ending(game, parameters), starts)
        if not all(each.converged for each in periods):
            raise ConvergenceError(
                f"A period has no equilibrium: the residual is {max(e.residual for e in periods):.1e}."
            )
        return Point(parameters, np.stack([each.values for each in periods]))

    def linearise(self, problem: Problem, point: Point) -> ChoiceData:
        """Push the derivative of ``V`` in every parameter back through the periods, beside the induction itself."""
        game, n, width = problem.game, problem.game.n_roles, self.basis.shape[-2]
        coefficients, following = game.parameters.coefficients(point.parameters), self.ending(game, point.parameters)
        shape, policy = point.values.shape[3:], point.policy
        derivative = np.zeros((n, *shape[:-1], len(point.parameters), shape[-1]))
        for player in range(n):
            derivative[player, ..., self.n_theta + player * width :, :][..., :width, :] = self.basis
        slopes = []
        for period in reversed(range(len(policy))):
            stage = Stage(game, period, policy[period])
            views = [stage.view(player) for player in range(n)]
            change = np.stack([view.transition.expect(game.discount * derivative[view.player]) for view in views])
            change[..., : self.n_theta, :] += payoff_columns(views, shape)[..., :-1, :]
            if game.n_players > 1:
                effects = rival_effects(stage, coefficients, following)
                change += effects.of_gaps(effects.settle(gaps_of(change)))
            slopes.append(
                np.stack([problem.sample.cells[period].take_columns(each) for each in gaps_of(change)], axis=1)
            )
            derivative = np.stack([weighted_sum(view.ccps, change[view.player]) for view in views])
            following = best_values(game, point.values[period])
        return tangent_likelihood(
            problem, np.concatenate(slopes[::-1], axis=2), problem.sample.take(policy), point.parameters
        )


def _ending_basis(game: Game, sample: Sample, degree: int) -> Array:
    """Polynomials in all players' states. Those in ``z`` alone are left out, because they move no choice."""
    ingredients = Ingredients(game, sample, [0], FirstStage(), timed=False)
    basis = Basis(ingredients, degree, period_slopes=False)
    fields = basis.gaps(np.eye(len(basis)), sample.n_periods - 1, 0)[: len(basis.products)]
    fields = np.broadcast_to(fields, (len(fields), *game.choice_shape))
    kept = [field / np.ptp(field) for field in fields if np.ptp(field, axis=-1).any()]
    return np.stack(kept, axis=-2) if kept else np.zeros((*game.choice_shape[:-1], 0, game.space.block_size))


@dataclass(frozen=True, eq=False)
class OpenLikelihood:
    """``model`` and ``near`` carry the basis and a solution over from an earlier fit to the same panel."""

    model: OpenEnded | None = None
    near: Point | None = None

    def __call__(self, problem: Problem) -> Fit:
        seconds = Clock()
        with seconds.on("design"):
            model = self.model or OpenEnded(*_by_period(problem), problem.options.ending_degree or 2)
        game = problem.game.over_periods(model.sample.n_periods) if problem.game.stationary else problem.game
        dated = replace(problem, game=game, sample=model.sample.reweighted(problem.sample.market_weights))
        policy = np.broadcast_to(problem.choices.policy, (model.sample.n_periods, *problem.choices.policy.shape[1:]))
        policy = on_choice_axes(game, policy)
        return from_each_start(problem, partial(self._run, dated, model, policy, seconds))

    def _run(self, problem: Problem, model: OpenEnded, policy: Array, seconds: Clock, theta: Array) -> Fit:
        with seconds.on("design"):
            if self.near is not None and np.array_equal(theta, self.near.parameters[: len(theta)]):
                point = model.solve(problem, self.near.parameters, self.near)
            else:
                point = model.start(problem, theta, policy)
        top = climb(problem, model, point, seconds)
        while not top.failure and self.model is None and problem.options.ending_degree is None:
            with seconds.on("design"):
                richer = _richer(problem, model, top.point)
            if richer is None or (higher := climb(problem, *richer, seconds)).failure:
                break
            model, top = richer[0], higher
        parameters, n = top.point.parameters, model.n_theta
        information = top.data.derivatives(parameters)[1] + np.diag(model.ridge)
        equations = Equations(
            problem,
            parameters,
            partial(model.gradient, near=top.point),
            top.data,
            information,
            is_likelihood=True,
            ridge=model.ridge,
        )
        held = top.data.offset + top.data.regressors[..., n:] @ parameters[n:]
        return Fit(
            parameters[:n],
            model.loglik(problem, top.point),
            replace(top.data, regressors=top.data.regressors[..., :n], offset=held),
            top.iterations,
            top.residual,
            OpenLikelihood(model, top.point),
            seconds,
            top.failure,
            details={"ending": {"degree": model.degree, "coefficients": len(parameters) - n}},
            equations=equations,
            policy=top.point.policy,
        )


def _richer(problem: Problem, model: OpenEnded, point: Point) -> tuple[OpenEnded, Point] | None:
    """The ending of one degree more, if a score test says that it would gain 2 in log-likelihood per coefficient."""
    if model.degree == _HIGHEST_DEGREE:
        return None
    richer, n = OpenEnded(problem.game, model.sample, model.degree + 1), model.n_theta
    if not np.size(model.ridge) < np.size(richer.ridge) <= _MOST_COEFFICIENTS:
        return None
    known = point.parameters[n:].reshape(problem.game.n_roles, -1)
    padded = np.pad(known, ((0, 0), (0, richer.basis.shape[-2] - known.shape[1])))
    point = replace(point, parameters=np.append(point.parameters[:n], padded))
    gradient, information = richer.linearise(problem, point).derivatives(point.parameters)
    gradient -= richer.ridge * point.parameters
    inverse = np.linalg.pinv(information + np.diag(richer.ridge), hermitian=True)
    added = np.append(np.zeros(n, dtype=bool), np.tile(np.arange(padded.shape[1]) >= known.shape[1], len(padded)))
    effective = np.diag(inverse @ information)[added].sum()
    return (richer, point) if gradient @ inverse @ gradient / 2 > 2 * max(effective, 1.0) else None


def _by_period(problem: Problem) -> tuple[Game, Sample]:
    """The game and the counts with each period apart, even if the game is declared stationary."""
    game, sample, panel = problem.game, problem.sample, problem.sample.panel
    if game.stationary:
        periods = panel.period[panel.usable.any(axis=1)]
        game = game.over_periods(int(np.ptp(periods)) + 1)
        sample = Sample(game, replace(panel, game=game, period=panel.period - periods.min()))
    if sample.n_periods < _MIN_PERIODS:
        raise InputError(
            f"the panel is too short: open needs {_MIN_PERIODS} periods in a row to tell the payoffs from the free "
            f"ending, and the panel covers {sample.n_periods}."
        )
    return game, sample
