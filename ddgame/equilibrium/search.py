"""Look for every equilibrium, by Newton's method from random starts."""

from dataclasses import replace
from functools import partial

import numpy as np

from ddgame.equilibrium.solve import Equilibrium, complete, find_equilibrium
from ddgame.equilibrium.stationary import StationarySolver, random_gaps
from ddgame.errors import ConvergenceError, InputError, located
from ddgame.model.game import Game
from ddgame.model.parameters import Values
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.numerics.replications import map_processes
from ddgame.player import memory

#: Two solutions whose choice probabilities all differ by less than this are one equilibrium.
_SAME = 1e-6


@single_threaded()
def solve(
    game: Game, parameters: Values, *, starts: int = 1, seed: int = 0, jobs: int | None = None
) -> list[Equilibrium]:
    """Find equilibria, for each type of market in turn. Check ``converged`` on each.

    Parameters
    ----------
    parameters
        A value for every free parameter.
    starts
        The first start is equal odds. The others are random, and can reach equilibria that best responses cannot.
    jobs
        Workers; by default one per core.

    Returns
    -------
    list of Equilibrium
        The distinct ones: stable before unstable, then by the first player's probabilities, highest first. A type
        for which no start converged has the nearest miss instead.
    """
    if starts < 1:
        raise InputError("starts: give a positive whole number.")
    with located("parameters"):
        theta = game.parameters.vector(parameters)
    workers, found = memory.solving(game).require(game, "solving", resolve_jobs(jobs)), []
    seeds = np.random.SeedSequence(seed).spawn(starts - 1 if game.n_players > 1 else 0)
    for kind in range(game.types):
        first = find_equilibrium(game, theta, kind, workers)
        others = (
            map_processes(partial(_from_random_start, game, theta, kind), seeds, workers, "Starts") if seeds else []
        )
        found += _distinct([first, *(replace(each, game=game) for each in others if each is not None)]) or [first]
    return found


def _from_random_start(game: Game, theta: Array, market_type: int, seed: np.random.SeedSequence) -> Equilibrium | None:
    """A non-stationary game starts at random in its last period, and each earlier period follows the next."""
    solver = StationarySolver(game, game.parameters.coefficients(theta, market_type), game.n_periods - 1)
    gaps = random_gaps(game, np.random.default_rng(seed))
    try:
        if game.finite_horizon:
            return complete(solver, None, theta, market_type, [*[None] * (game.n_periods - 1), gaps])
        last = solver.newton(solver.values_with(gaps))
        return complete(solver, last, theta, market_type) if last.converged else None
    except (ConvergenceError, np.linalg.LinAlgError):
        return None


def _distinct(candidates: list[Equilibrium]) -> list[Equilibrium]:
    kept: list[tuple[Equilibrium, Array]] = []
    for candidate in candidates:
        ccps = candidate.ccps.reshape(-1, candidate.game.n_actions, candidate.game.n_states)[:, 1:].ravel()
        if candidate.converged and all(largest(ccps - known) > _SAME for _, known in kept):
            kept.append((candidate, ccps))
    if len(kept) > 1:
        kept.sort(key=lambda pair: (not pair[0].stable, tuple(-pair[1].round(6))))
    return [equilibrium for equilibrium, _ in kept]
