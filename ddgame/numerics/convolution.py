"""The law of a sum of independent discrete steps, at many states at once."""

from collections.abc import Sequence

import numpy as np

from ddgame.numerics.arrays import Array, Indices


def convolve(steps: Sequence[Indices], probabilities: Sequence[Array]) -> Array:
    """``(outcomes, …)``, adding one step at a time. For a count of successes this is the Poisson-binomial recursion.

    ``steps[r][k, o]`` is the outcome that ``o`` becomes when step ``r`` takes value ``k``, which it does with
    ``probabilities[r][k]``. The result is linear in each step's probabilities, so they may also be signed changes.
    """
    shape = np.broadcast_shapes(*(each.shape[1:] for each in probabilities))
    law = np.ones((1, *shape))
    for targets, chances in zip(steps, probabilities, strict=True):
        updated = np.zeros((targets.max() + 1, *shape))
        for target, chance in zip(targets, chances, strict=True):
            unbroken = target[-1] - target[0] == len(target) - 1 and (np.diff(target) > 0).all()
            updated[slice(target[0], target[-1] + 1) if unbroken else target] += law * chance
        law = updated
    return law
