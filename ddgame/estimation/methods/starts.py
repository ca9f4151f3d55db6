"""Where the likelihood methods begin."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ddgame.errors import ConvergenceError, InputError, SampleIdentificationError
from ddgame.estimation.methods.finite_dependence import FiniteDependence
from ddgame.estimation.methods.hotz_miller import HotzMiller
from ddgame.estimation.methods.two_step import TwoStep
from ddgame.estimation.problem import Fit, Problem
from ddgame.numerics.arrays import Array

#: A start is passed over if its two-step log-likelihood per choice is below this, since no game can be solved there.
_ABSURD = -50.0


def from_each_start(problem: Problem, run: Callable[[Array], Fit]) -> Fit:
    """The first fit that converges, or else the one with the smallest residual.

    A user's start can lead to a lower peak, so the usual one is then tried too, and the higher peak wins.
    """
    wanted = 1 + (problem.options.start is not None)
    fits: list[Fit] = []
    error = ConvergenceError("There is no finite value to start from.")
    for theta in _starts(problem):
        try:
            with np.errstate(all="ignore"):
                fit = run(theta)
        except (ConvergenceError, np.linalg.LinAlgError) as caught:
            error = ConvergenceError(str(caught))
            continue
        except SampleIdentificationError:
            if problem.start is None:
                raise
            continue
        fits.append(fit)
        if sum(each.converged for each in fits) == wanted:
            break
    if not fits:
        raise error
    return max(fits, key=lambda fit: (fit.converged, fit.loglik if fit.converged else -fit.residual))


def _starts(problem: Problem) -> Iterator[Array]:
    """A given start, then FD2's estimate, then Hotz-Miller's, which a thin first stage harms less."""
    given = problem.start
    if given is not None and problem.options.start is None:
        yield given  # a bootstrap draw's start, which is known to be near
        given = None
    designers = [FiniteDependence(horizon=2), HotzMiller()][: 1 + problem.game.stationary]
    for designer in designers:
        try:
            fit = TwoStep(designer)(replace(problem, start=None))
        except InputError:
            if designer is designers[-1]:
                raise
            continue
        if given is not None and fit.data.loglik(given) > _ABSURD * fit.data.counts.sum():
            yield given
        given = None
        if np.isfinite(fit.theta).all():
            yield fit.theta
