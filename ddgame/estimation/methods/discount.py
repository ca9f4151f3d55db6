"""The discount factor as a parameter, by profile likelihood around any estimator."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ddgame.errors import ConvergenceError, SampleIdentificationError
from ddgame.estimation.problem import Clock, Estimator, Fit, Problem
from ddgame.numerics.progress import task

GRID = (0.0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 0.9999)
#: Half the 95% point of a chi-square with one degree of freedom.
_DROP = 1.9207
#: The profile counts as flat if discount factors this far apart are within `_DROP` of its top.
_FLAT_WIDTH = 0.4


@dataclass(frozen=True)
class Profiled:
    """Scan a grid, then refine between the neighbours of its best point."""

    inner: Estimator

    def __call__(self, problem: Problem) -> Fit:
        fits: dict[float, Fit] = {}
        estimator, seconds, tried = self.inner, Clock(), 0

        def at(discount: float) -> Problem:
            return replace(problem, game=problem.game.with_discount(discount))

        def height(discount: float) -> float:
            nonlocal estimator, tried
            advance(1)
            tried += 1
            try:
                fit = fits[discount] = estimator(at(discount))
            except (ConvergenceError, SampleIdentificationError):
                return -1e300
            for work, spent in fit.seconds.items():
                seconds[work] = seconds.get(work, 0.0) + spent
            if fit.converged and not fit.extras:
                estimator = fit.repeat  # the horizon must stay the same, or the likelihoods would not be comparable
            return fit.loglik if fit.converged else -1e300

        with task("Profiling the discount factor") as advance:
            top = int(np.argmax([height(discount) for discount in GRID]))
            bounds = GRID[max(top - 1, 0)], GRID[min(top + 1, len(GRID) - 1)]
            with np.errstate(all="ignore"):
                search = minimize_scalar(lambda x: -height(float(x)), bounds=bounds, options={"xatol": 1e-7})
        if not fits:
            raise ConvergenceError("The estimator failed at every discount factor.")
        best = max(fits, key=lambda discount: (fits[discount].converged, fits[discount].loglik))
        fit, profile = fits[best], {discount: each.loglik for discount, each in sorted(fits.items()) if each.converged}
        return replace(
            fit,
            repeat=Profiled(fit.repeat),
            seconds=seconds,
            failure=fit.failure or ("" if search.success else "the search over the discount factor did not end."),
            extras=fit.extras | {"discount": best},
            details=fit.details | {"discount_profile": [{"discount": x, "loglik": y} for x, y in profile.items()]},
            warnings=fit.warnings + (_warnings(profile, best, tried) if profile else ()),
            held=(at(best), fit),
        )


def _warnings(profile: dict[float, float], best: float, tried: int) -> tuple[str, ...]:
    points = np.linspace(0, 1, 1001)
    close = points[np.interp(points, list(profile), list(profile.values())) >= profile[best] - _DROP]
    found = []
    if len(close) and np.ptp(close) >= _FLAT_WIDTH:
        found.append(
            f"the profile likelihood is flat: discount factors from {close[0]:.2f} to {close[-1]:.2f} fit about "
            "equally well, so the data do not identify it. Fix it, or add a state that moves the future but not "
            "today's payoff."
        )
    if not 1e-4 < best < GRID[-1] - 1e-5:
        found.append(f"the discount factor is at the edge of its range ({best:.4f}), where standard errors mislead.")
    if len(profile) < tried:
        found.append(f"the estimator failed at {tried - len(profile)} of the {tried} discount factors that were tried.")
    return tuple(found)
