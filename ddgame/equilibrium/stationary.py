"""Find an equilibrium of a stationary game: best responses to come close, and Newton-Krylov to finish."""

from dataclasses import dataclass, replace

import numpy as np

from ddgame.equilibrium.conditions import Conditions, policy_values
from ddgame.equilibrium.effects import gaps_of
from ddgame.errors import ConvergenceError
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.norms import leading_eigenvalues
from ddgame.numerics.parallel import map_threads
from ddgame.numerics.progress import task
from ddgame.player.view import Stage

#: On the equilibrium conditions, in units of payoff, relative to the largest choice value when that exceeds 1.
TOLERANCE = 1e-12
_RESTARTS = 12


@dataclass(frozen=True, eq=False)
class Attempt:
    """Choice values ``(N, A, z…, Ω)``, and how far they are from solving the conditions."""

    values: Array
    residual: float
    iterations: int

    @property
    def converged(self) -> bool:
        return self.residual <= TOLERANCE * max(1.0, largest(self.values)) < np.inf


def zero_gaps(game: Game) -> Array:
    return np.zeros((game.n_roles, game.n_actions - 1, *game.choice_shape))


def on_choice_axes(game: Game, gaps: Array) -> Array:
    """Average out any exogenous axis that a first stage uses but no payoff does, since no equilibrium depends on it."""
    shape = game.choice_shape
    return gaps.mean(axis=tuple(axis for axis in range(-len(shape), -1) if shape[axis] == 1), keepdims=True)


def random_gaps(game: Game, rng: np.random.Generator) -> Array:
    """A start in which each player leans its own way, with more noise from state to state."""
    shape = zero_gaps(game).shape
    lean = rng.standard_normal(shape[:2] + (1,) * (len(shape) - 2))
    return rng.uniform(0, 1.5) * lean + rng.uniform(0.2, 1.5) * rng.standard_normal(shape)


@dataclass(frozen=True, eq=False)
class StationarySolver:
    """Solves the game in which ``period``'s primitives last for ever, at coefficients ``(N, K)``."""

    game: Game
    coefficients: Array
    period: int = 0
    jobs: int = 1

    def solve(self, start: Array | None = None) -> Attempt:
        """An equilibrium from these gaps, or from equal odds; failing that, from a fixed series of random starts."""
        rng, best = np.random.default_rng(0), None
        gaps = zero_gaps(self.game) if start is None else start
        for restart in range(_RESTARTS):
            # With one player, best responses are policy iteration, which is Newton's method already.
            attempt = self.best_responses(gaps, 0.0 if self.game.n_players == 1 else 1e-3, 60 * (1 + restart % 3))
            if not attempt.converged:
                polished = self.newton(attempt.values)
                attempt = replace(polished, iterations=attempt.iterations + polished.iterations)
            if attempt.converged:
                return attempt
            best = attempt if best is None or attempt.residual < best.residual else best
            gaps = random_gaps(self.game, rng)
        assert best is not None
        return best

    def solve_near(self, gaps: Array) -> Attempt:
        """The equilibrium that Newton's method reaches from these gaps, stable or not; failing that, any."""
        if self.game.n_players > 1 and (attempt := self.newton(self.values_with(gaps))).converged:
            return attempt
        return self.solve(gaps)

    def values_with(self, gaps: Array) -> Array:
        """The choice values that have exactly these gaps, and the ``V`` of keeping to them."""
        law, values = self.game.shock_law, self.evaluate(gaps).swapaxes(0, 1)
        own = gaps.swapaxes(0, 1)
        corrections = law.corrections(own)
        return ((law.probabilities(own) * (values + corrections)).sum(axis=0) - corrections).swapaxes(0, 1)

    def eigenvalues(self, gaps: Array, which: str) -> Array:
        """The `leading_eigenvalues` of the best responses' derivative, at an equilibrium."""
        conditions = Conditions(self.game, self.coefficients, self.values_with(gaps), self.period)
        return leading_eigenvalues(conditions.response, gaps.shape, which)

    def evaluate(self, gaps: Array, starts: list[Array | None] | None = None) -> Array:
        """Everyone's choice values if all follow ``gaps`` from tomorrow on. ``starts`` is kept up to date."""
        stage, n = Stage(self.game, self.period, gaps), self.game.n_roles
        known: list[Array | None] = starts if starts is not None else [None] * n

        def respond(player: int) -> Array:
            choices, known[player] = policy_values(stage.view(player), self.coefficients[player], known[player])
            return choices

        work = 40.0 * gaps[0].size * self.game.space.block_size
        return np.stack(map_threads(respond, range(n), self.jobs, work))

    def best_responses(self, gaps: Array, enough: float, max_iterations: int) -> Attempt:
        """Iterate best responses until they change by less than ``enough``, shortening the step when it overshoots."""
        starts: list[Array | None] = [None] * self.game.n_roles
        step, previous = 1.0, None
        with task("Solving the game") as advance:
            for iteration in range(1, max_iterations + 1):
                values = self.evaluate(gaps, starts)
                change = gaps_of(values) - gaps
                attempt = Attempt(values, largest(change), iteration)
                if attempt.converged or attempt.residual <= enough:
                    break
                if self.game.n_players > 1 and previous is not None:
                    overshot = np.vdot(change, previous) < -0.5 * np.vdot(previous, previous)
                    step = max(step / 2, 0.02) if overshot else min(step * 1.1, 1.0)
                elif previous is not None and largest(previous) <= attempt.residual < 1e-7:
                    break  # the linear solver's accuracy is the limit now, and Newton's corrections get past it
                gaps, previous = gaps + step * change, change
                advance(1)
        return attempt

    def newton(self, values: Array, max_iterations: int = 40) -> Attempt:
        """Newton's method with a line search. It finds an equilibrium whether or not best responses would."""
        point = Conditions(self.game, self.coefficients, values, self.period)
        for iteration in range(max_iterations + 1):
            attempt = Attempt(point.values, largest(point.residual), iteration)
            if attempt.converged or iteration == max_iterations:
                break
            try:
                step = point.solve(-point.residual[..., None, :], tolerance=1e-7)[..., 0, :]
            except ConvergenceError:
                break
            size, origin = np.linalg.norm(point.residual), point.values
            for length in 0.5 ** np.arange(12):
                point = replace(point, values=origin + length * step)
                if np.linalg.norm(point.residual) < (1 - 1e-4 * length) * size:
                    break
            else:
                break
        return attempt
