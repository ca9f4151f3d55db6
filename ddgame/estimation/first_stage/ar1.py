"""Maximum likelihood for an AR(1) that is seen only on a grid.

Least squares on the grid's values is biased when the grid is coarse. Tauchen's chain is an ordered probit with known
cuts, whose log-likelihood is concave in ``1/σ`` and the other coefficients divided by ``σ``.
"""

import numpy as np

from ddgame.errors import ConvergenceError
from ddgame.model.transitions import AR1
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.tauchen import cell_probabilities, midpoints


def fit_ar1(form: AR1, values: Array, counts: Array) -> AR1:
    """Fit the numbers that ``form`` does not hold, to counts ``(A, n, n)``, by Fisher scoring."""
    shape = (len(counts), len(values), len(values) - 1)
    regressors: dict[str | int, Array] = {"intercept": np.ones(shape), "persistence": values[:, None] + np.zeros(shape)}
    regressors |= {d: (np.arange(len(counts)) == d)[:, None, None] + np.zeros(shape) for d in form.shift}
    given: dict[str | int, float | None] = {"intercept": form.intercept, "persistence": form.persistence}
    given |= form.shift.items()
    free = [name for name in regressors if name not in form.held]
    cuts = midpoints(values) - sum((given[name] or 0.0) * regressors[name] for name in regressors if name not in free)
    slopes = np.stack([cuts + np.zeros(shape), *(-regressors[name] for name in free)], axis=-1)

    held_sigma = form.sigma if "sigma" in form.held else None
    point = np.zeros(len(free) + 1)
    point[0] = 1 / (held_sigma or max(float(np.ptp(values)), 1e-8))
    moving = slice(0 if held_sigma is None else 1, None)

    def loglik(coefficients: Array) -> float:
        return float(np.vdot(counts, np.log(np.maximum(cell_probabilities(slopes @ coefficients), 1e-300))))

    for _ in range(200):
        index = slopes @ point
        mass = np.maximum(cell_probabilities(index), 1e-300)
        density = np.exp(-(index**2) / 2)[..., None] / np.sqrt(2 * np.pi) * slopes[..., moving]
        change = np.diff(density, axis=2, prepend=0.0, append=0.0)
        scores = change / mass[..., None]
        information = np.einsum("ax,axyj,axyk->jk", counts.sum(axis=-1), scores, change)
        step = np.zeros_like(point)
        # Two grid points have one cut, which leaves the scale free. The matrix is unique all the same.
        step[moving] = np.linalg.lstsq(information, np.einsum("axy,axyj->j", counts, scores), rcond=1e-12)[0]
        if largest(counts.sum(axis=-1, keepdims=True) * (change @ step[moving])) < 1e-12 * counts.sum():
            break
        current = loglik(point)
        while point[0] + step[0] <= 0 or loglik(point + step) < current - 1e-12 * abs(current):
            step /= 2
        point = point + step
    else:
        raise ConvergenceError("An AR(1) transition did not converge. Estimate it by frequency, or give it.")
    found = given | dict(zip(free, map(float, point[1:] / point[0]), strict=True))
    return AR1(found["persistence"], 1 / point[0], found["intercept"], {d: found[d] for d in form.shift})
