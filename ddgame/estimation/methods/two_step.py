"""The driver that all two-step estimators share. They differ only in how they build ``H`` and ``h``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddgame.estimation.problem import Clock, Equations, Fit, Problem
from ddgame.estimation.second_step import Designs, likelihood, maximise
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import map_threads
from ddgame.player.design import Design
from ddgame.player.view import Stage, stages_of


class Designer(ABC):
    """A way to turn behaviour into designs."""

    #: Whether the design drops nothing.
    is_exact = False

    def settled(self, problem: Problem) -> "Designer":
        """This designer with every choice that depends on the data made."""
        return self

    def periods(self, problem: Problem) -> list[int]:
        """The periods that enter the second step."""
        return [0]

    def describe(self, problem: Problem) -> dict[str, Any]:
        return {}

    @abstractmethod
    def for_player(self, stages: Sequence[Stage], player: int, memory: dict[int, Array]) -> list[Design]:
        """One player's design in each period that can have one. ``memory`` lasts through an iteration."""

    def gradient(self, problem: Problem, theta: Array) -> Array:
        """The two-step estimator's equations."""
        return likelihood(problem, self(problem, problem.policy)).gradient(theta)

    def __call__(self, problem: Problem, policy: Array, memory: dict[int, Array] | None = None) -> Designs:
        game, kept = problem.game, {} if memory is None else memory
        stages = stages_of(game, policy)
        work = 10.0 * policy[:, 0].size * game.space.block_size ** (2 if game.dependence.block_rivals[0] else 1)
        found = map_threads(lambda i: self.for_player(stages, i, kept), range(game.n_roles), problem.jobs, work)
        periods = self.periods(problem)
        return [{period: designs[period] for period in periods} for designs in found]


@dataclass(frozen=True)
class TwoStep:
    """Build the design once, from the first stage, and maximise."""

    designer: Designer

    def __call__(self, problem: Problem) -> Fit:
        seconds = Clock()
        policy = problem.policy
        with seconds.on("design"):
            designer = self.designer.settled(problem)
            data = likelihood(problem, designer(problem, policy))
        with seconds.on("second_stage"):
            fit, failure = maximise(problem, data, problem.start)
        return Fit(
            fit.coefficients,
            fit.loglik,
            data,
            fit.iterations,
            fit.residual,
            TwoStep(designer),
            seconds,
            failure,
            details=designer.describe(problem),
            equations=Equations(problem, fit.coefficients, designer.gradient, data, fit.information, uses_choices=True),
        )
