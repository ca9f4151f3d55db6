"""Maximise a likelihood whose model must be solved at each trial point, by Fisher scoring."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ddgame.errors import ConvergenceError
from ddgame.estimation.methods.iterated import distance, not_converged
from ddgame.estimation.problem import Clock, Problem
from ddgame.estimation.second_step import separation
from ddgame.numerics.acceleration import Anderson
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.choice_fit import ChoiceData, newton_step
from ddgame.numerics.progress import task

MAX_ITERATIONS = 200
#: No step may move a choice's index by more than this, so that the solver stays on one equilibrium.
_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Point:
    """The model solved at ``parameters``: choice values ``(T, N, A, z…, Ω)``."""

    parameters: Array
    values: Array

    @property
    def policy(self) -> Array:
        return self.values[:, :, 1:] - self.values[:, :, :1]


class SolvedModel(ABC):
    """A structural model that can be solved and differentiated."""

    ridge: Array | float = 0.0

    @abstractmethod
    def solve(self, problem: Problem, parameters: Array, near: Point) -> Point:
        """Raises `ConvergenceError` if there is no solution near ``near``."""

    @abstractmethod
    def linearise(self, problem: Problem, point: Point) -> ChoiceData:
        """The likelihood with the gaps replaced by their tangent at ``point``."""

    def loglik(self, problem: Problem, point: Point) -> float:
        log_choices = problem.game.shock_law.log_probabilities(problem.sample.take(point.policy))
        return float(np.vdot(problem.sample.counts, log_choices))

    def objective(self, problem: Problem, point: Point) -> float:
        return self.loglik(problem, point) - float((self.ridge * point.parameters**2).sum()) / 2

    def gradient(self, problem: Problem, parameters: Array, near: Point) -> Array:
        data = self.linearise(problem, self.solve(problem, parameters, near))
        return data.gradient(parameters) - self.ridge * parameters


@dataclass(frozen=True, eq=False)
class Climb:
    point: Point
    data: ChoiceData
    iterations: int
    residual: float
    failure: str


def climb(problem: Problem, model: SolvedModel, point: Point, seconds: Clock) -> Climb:
    """Scoring steps, sped up by Anderson mixing wherever that raises the likelihood.

    It stops when a full step would move no parameter and no visited state's probability by more than the tolerance.
    """
    options, law, mixer = problem.options, problem.game.shock_law, Anderson(5)
    height, n_theta = model.objective(problem, point), len(problem.game.parameters.names)
    with task("Iterating") as advance:
        for iteration in range(1, (options.max_iterations or MAX_ITERATIONS) + 1):
            with seconds.on("design"):
                data = model.linearise(problem, point)
            with seconds.on("second_stage"):
                now = point.parameters
                gradient, information = data.derivatives(now)
                step = newton_step(information + np.diag(model.ridge + 0 * now), gradient - model.ridge * now)
                moved = largest(law.probabilities(data.gaps(now + step)) - law.probabilities(data.gaps(now)))
                residual = max(moved, distance(now[:n_theta], (now + step)[:n_theta]))
                if residual <= options.tolerance:
                    failure = "" if np.any(model.ridge) else separation(problem, data, information)
                    return Climb(point, data, iteration, residual, failure)
                if iteration == (options.max_iterations or MAX_ITERATIONS):
                    break
                trials = [mixer.step(now, now + step) - now] * (iteration > 1)
                trials += [step * min(1.0, _REACH / max(largest(data.slope(step)), _REACH)) / 3**k for k in range(12)]
            with seconds.on("design"):
                better = _first_better(
                    problem,
                    model,
                    point,
                    height,
                    [each for each in trials if largest(data.slope(each)) <= 1.01 * _REACH],
                )
            if better is None:
                break
            point, height = better
            advance(1)
    failure = "" if np.any(model.ridge) else separation(problem, data, information)
    return Climb(
        point,
        data,
        iteration,
        residual,
        failure or not_converged(iteration, residual, "Raise `max_iterations`, or give a `start`."),
    )


def _first_better(
    problem: Problem, model: SolvedModel, point: Point, height: float, steps: list[Array]
) -> tuple[Point, float] | None:
    for step in steps:
        try:
            trial = model.solve(problem, point.parameters + step, point)
        except (ConvergenceError, np.linalg.LinAlgError):
            continue
        # The allowance is the solver's own noise, which near the top is larger than any true gain.
        if (reached := model.objective(problem, trial)) >= height - 1e-11 * abs(height):
            return trial, reached
    return None
