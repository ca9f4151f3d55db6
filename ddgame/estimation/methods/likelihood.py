"""Maximum likelihood for a stationary game, by two routes that linearise the same equilibrium conditions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ddgame.equilibrium.conditions import Conditions
from ddgame.equilibrium.effects import gaps_of
from ddgame.equilibrium.solve import probability_distance
from ddgame.equilibrium.stationary import StationarySolver, on_choice_axes
from ddgame.errors import ConvergenceError
from ddgame.estimation.methods.iterated import distance, not_converged
from ddgame.estimation.methods.scoring import MAX_ITERATIONS, Climb, Point, SolvedModel, climb
from ddgame.estimation.methods.starts import from_each_start
from ddgame.estimation.problem import Clock, Equations, Estimator, Fit, Problem, attempt
from ddgame.estimation.second_step import maximise, tangent_likelihood
from ddgame.numerics.acceleration import Anderson
from ddgame.numerics.arrays import Array
from ddgame.numerics.choice_fit import ChoiceData
from ddgame.numerics.progress import task

#: EPL takes its own steps this many times, and only then has them mixed, which breaks a cycle.
_PLAIN_STEPS = 12


class Stationary(SolvedModel):
    def solve(self, problem: Problem, parameters: Array, near: Point) -> Point:
        found = _solver(problem, parameters).newton(near.values[0], max_iterations=15)
        if not found.converged:
            raise ConvergenceError(f"The equilibrium was lost, at a residual of {found.residual:.1e}.")
        return Point(parameters, found.values[None])

    def linearise(self, problem: Problem, point: Point) -> ChoiceData:
        return _tangent(problem, point)[0]


def _solver(problem: Problem, theta: Array) -> StationarySolver:
    return StationarySolver(problem.game, problem.game.parameters.coefficients(theta), jobs=problem.jobs)


def _tangent(problem: Problem, point: Point, start: Array | None = None) -> tuple[ChoiceData, Array]:
    """The likelihood after one Newton step on the conditions, and that step's columns ``[dv/dθ, −G_v⁻¹ G]``."""
    game = problem.game
    columns = Conditions(game, game.parameters.coefficients(point.parameters), point.values[0]).linearised(start=start)
    slopes = np.stack([problem.sample.cells[0].take_columns(each) for each in gaps_of(columns)], axis=1)
    gaps = problem.sample.take(point.policy) + slopes[..., -1]
    return tangent_likelihood(problem, slopes[..., :-1], gaps, point.parameters), columns


def _as_fit(problem: Problem, top: Climb, loglik: float, repeat: Estimator, seconds: Clock) -> Fit:
    theta = top.point.parameters
    equations = Equations(problem, theta, partial(Stationary().gradient, near=top.point), top.data, is_likelihood=True)
    return Fit(
        theta,
        loglik,
        top.data,
        top.iterations,
        top.residual,
        repeat,
        seconds,
        top.failure,
        equations=equations,
        policy=top.point.policy,
    )


@dataclass(frozen=True)
class NestedFixedPoint:
    """Solve the game at every trial ``θ``, following one equilibrium from the one nearest the first stage.

    Where a game has several, the start can lie on the wrong branch, whose likelihood has a lower peak of its own. EPL
    is not tied to a branch, so if it finds a higher point the climb is repeated from there.
    """

    def __call__(self, problem: Problem) -> Fit:
        seconds = Clock()
        fit = from_each_start(problem, partial(self._run, problem, seconds, problem.policy))
        if problem.game.n_players > 1:
            with seconds.on("design"):
                other = attempt(EfficientPseudoLikelihood(), problem)
            if other and other.policy is not None and (not fit.converged or other.loglik > fit.loglik + 1e-4):
                return self._run(problem, seconds, other.policy, other.theta)
        return fit

    def _run(self, problem: Problem, seconds: Clock, policy: Array, theta: Array) -> Fit:
        with seconds.on("design"):
            first = _solver(problem, theta).solve_near(on_choice_axes(problem.game, policy[0]))
        if not first.converged:
            raise ConvergenceError(f"No equilibrium was found at the start; the residual is {first.residual:.1e}.")
        model = Stationary()
        top = climb(problem, model, Point(theta, first.values[None]), seconds)
        return _as_fit(problem, top, model.loglik(problem, top.point), self, seconds)


@dataclass(frozen=True)
class EfficientPseudoLikelihood:
    """Dearing and Blevins's EPL: one Newton step on the equilibrium conditions, then the logit, repeated."""

    def __call__(self, problem: Problem) -> Fit:
        return from_each_start(problem, partial(self._run, problem, Clock()))

    def _run(self, problem: Problem, seconds: Clock, theta: Array) -> Fit:
        options, mixer, columns = problem.options, Anderson(4), None
        with seconds.on("design"):
            point = Point(
                theta, _solver(problem, theta).values_with(on_choice_axes(problem.game, problem.policy[0]))[None]
            )
        with task("Iterating") as advance:
            for iteration in range(1, (options.max_iterations or MAX_ITERATIONS) + 1):
                with seconds.on("design"):
                    data, columns = _tangent(problem, point, columns)
                with seconds.on("second_stage"):
                    fit, failure = maximise(problem, data, point.parameters, check=iteration == 1)
                change = np.einsum("k,...kw->...w", np.append(fit.coefficients - point.parameters, 1.0), columns)
                new = Point(fit.coefficients, point.values + change)
                residual = max(
                    probability_distance(problem.game, point.policy, new.policy),
                    distance(point.parameters, new.parameters),
                )
                if failure or residual <= options.tolerance:
                    break
                point = new if iteration < _PLAIN_STEPS else _mixed(mixer, point, new)
                advance(1)
            else:
                failure = not_converged(iteration, residual, "Raise `max_iterations`, or try nfxp.")
        return _as_fit(problem, Climb(new, data, iteration, residual, failure), fit.loglik, self, seconds)


def _mixed(mixer: Anderson, point: Point, new: Point) -> Point:
    flat = mixer.step(*(np.append(each.parameters, each.values) for each in (point, new)))
    return Point(flat[: len(new.parameters)], flat[len(new.parameters) :].reshape(new.values.shape))
