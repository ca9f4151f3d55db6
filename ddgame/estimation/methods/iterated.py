"""Iterate a design and the update of the choice probabilities: nested pseudo-likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from ddgame.estimation.methods.two_step import Designer
from ddgame.estimation.problem import Clock, Fit, Problem
from ddgame.estimation.second_step import Designs, likelihood, maximise
from ddgame.model.game import Game
from ddgame.numerics.acceleration import Anderson
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.progress import task


@dataclass(frozen=True)
class Iterated:
    """Stops when neither ``θ`` nor any choice probability moves by more than the tolerance."""

    designer: Designer
    max_iterations: int = 300
    #: How many past iterates Anderson acceleration may use; 0 is the textbook iteration.
    depth: int = 0

    def __call__(self, problem: Problem) -> Fit:
        options, seconds = problem.options, Clock()
        designer, policy, theta = self.designer.settled(problem), problem.policy, problem.start
        memory: dict[int, Array] = {}
        mixer = Anderson(self.depth, options.relaxation)
        with task("Iterating") as advance:
            for iteration in range(1, (options.max_iterations or self.max_iterations) + 1):
                with seconds.on("design"):
                    designs = designer(problem, policy, memory)
                    data = likelihood(problem, designs)
                with seconds.on("second_stage"):
                    fit, failure = maximise(problem, data, theta, check=iteration == 1)
                    implied = update_policy(problem, problem.policy, designs, fit.coefficients)
                residual = distance(problem.game, policy, implied, theta if iteration > 1 else None, fit.coefficients)
                theta = fit.coefficients
                if failure or residual <= options.tolerance:
                    break
                policy = mixer.step(policy, implied)
                advance(1)
            else:
                failure = not_converged(iteration, residual, "Raise `max_iterations`, or set `relaxation` below 1.")
        repeat = replace(self, designer=designer)
        return Fit(
            fit.coefficients,
            fit.loglik,
            data,
            iteration,
            residual,
            repeat,
            seconds,
            failure,
            details=designer.describe(problem),
        )


def update_policy(problem: Problem, policy: Array, designs: Designs, theta: Array, market_type: int = 0) -> Array:
    """``H θ + h`` at every state in the periods that have a design, and ``policy`` in the others."""
    updated = policy.copy()
    for player, coefficients in enumerate(problem.game.parameters.coefficients(theta, market_type)):
        for period, design in designs[player].items():
            updated[period, player] = design.gaps(coefficients)
    return updated


def distance(game: Game, policy: Array, updated: Array, theta: Array | None, new_theta: Array) -> float:
    """The largest change in a choice probability, or in a parameter relative to its size when that exceeds 1."""
    before, after = (game.shock_law.probabilities(np.moveaxis(each, 2, 0)) for each in (policy, updated))
    moved = 0.0 if theta is None else largest((new_theta - theta) / np.maximum(np.abs(new_theta), 1.0))
    return max(largest(after - before), moved)


def not_converged(iterations: int, residual: float, remedy: str) -> str:
    return f"the residual is {residual:.1e} after {iterations} iteration{'s' * (iterations != 1)}. {remedy}"
