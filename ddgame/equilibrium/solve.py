"""Equilibria of a game at given parameters."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from ddgame.equilibrium.backward import induct
from ddgame.equilibrium.conditions import best_values, gaps_of
from ddgame.equilibrium.stationary import Attempt, StationarySolver
from ddgame.equilibrium.steady_state import mean_players, mover, steady_state
from ddgame.errors import ConvergenceError, located
from ddgame.model.game import Game
from ddgame.model.parameters import Values
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.player.view import Stage, stages_of


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A Markov-perfect equilibrium, or the nearest that the solver came to one.

    Attributes
    ----------
    converged, residual, iterations
        ``residual`` is the largest error in any choice value's equation.
    market_type
        Which unobserved type of market it belongs to, from 0.
    """

    game: Game
    theta: Array
    market_type: int
    #: Every player's value differences in every period, ``(T, N, A−1, z…, Ω)``.
    policy: Array
    converged: bool
    residual: float
    iterations: int

    def __repr__(self) -> str:
        return f"<Equilibrium converged={self.converged} residual={self.residual:.1e}>"

    @property
    def ccps(self) -> Array:
        """Choice probabilities ``(players, actions, states)``, with periods in front in a non-stationary game."""
        game = self.game
        by_action = game.shock_law.probabilities(np.moveaxis(self.policy, 2, 0))
        full = np.broadcast_to(by_action, (*by_action.shape[:3], *game.space.shape))
        return self._by_period(np.moveaxis(full.reshape(*full.shape[:3], -1), 0, 2))

    @property
    def distribution(self) -> Array:
        """The steady-state probability of each state.

        A non-stationary game has one row per period, and starts from the steady state of its first period.
        """
        return self._by_period(np.stack(self._laws).reshape(self.game.n_periods, -1))

    @property
    def mean_players(self) -> Array:
        """The mean number of players taking each action under `distribution`."""
        return self._by_period(np.stack(list(map(mean_players, self._stages, self._laws))))

    def _by_period(self, values: Array) -> Array:
        return values[0] if self.game.stationary else values

    @property
    def _stages(self) -> list[Stage]:
        return stages_of(self.game, self.policy)

    @cached_property
    @single_threaded()
    def _laws(self) -> list[Array]:
        def advance(law: Array, stage: Stage) -> Array:
            return mover(stage)(law[..., None, :])[..., 0, :]

        return list(accumulate(self._stages[:-1], advance, initial=steady_state(self._stages[0])))


@single_threaded()
def solve(game: Game, parameters: Values, *, jobs: int | None = None) -> list[Equilibrium]:
    """Find an equilibrium, one for each type of market. Check ``converged`` on each.

    Parameters
    ----------
    parameters
        A value for every free parameter.
    jobs
        Threads for the players; by default one per core.
    """
    with located("parameters"):
        theta = game.parameters.vector(parameters)
    return [find_equilibrium(game, theta, kind, resolve_jobs(jobs)) for kind in range(game.types)]


def find_equilibrium(game: Game, theta: Array, market_type: int = 0, jobs: int = 1) -> Equilibrium:
    solver = StationarySolver(game, game.parameters.coefficients(theta, market_type), game.n_periods - 1, jobs)
    return complete(solver, None if game.finite_horizon else solver.solve(), theta, market_type)


def complete(solver: StationarySolver, last: Attempt | None, theta: Array, market_type: int) -> Equilibrium:
    """Work back through the earlier periods from the repeating ``last`` one, or from the end of a finite horizon."""
    game = solver.game
    if last is None:
        ending = np.zeros((game.n_players, *game.choice_shape))
        periods = induct(game, solver.coefficients, ending, [None] * game.n_periods)
    elif game.n_periods > 1:
        ending = best_values(game, last.values)
        periods = [*induct(game, solver.coefficients, ending, [None] * (game.n_periods - 1)), last]
    else:
        periods = [last]
    return Equilibrium(
        game,
        theta,
        market_type,
        np.stack([gaps_of(each.values) for each in periods]),
        all(each.converged for each in periods),
        max(each.residual for each in periods),
        sum(each.iterations for each in periods),
    )


def require_converged(equilibria: list[Equilibrium]) -> list[Equilibrium]:
    for each in equilibria:
        if not each.converged:
            raise ConvergenceError(
                f"No equilibrium was found at these parameters: the residual is {each.residual:.1e} after "
                f"{each.iterations} iterations."
            )
    return equilibria
