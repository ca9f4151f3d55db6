"""Array type names, and the axis order that the whole package uses.

``z…`` stands for one axis per exogenous state, and ``Ω`` for all combinations of the players' own states. An
exogenous axis has length 1 wherever the array does not vary along it.

=========  =================  ========================================
field      ``(z…, Ω)``        one number per state
columns    ``(z…, K, Ω)``     K fields side by side
blocks     ``(z…, Ω, Ω)``     one matrix per exogenous state
=========  =================  ========================================

Periods, players and actions, in that order, go in front.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Floating-point numbers. NumPy's annotations lose track of the precision too often for a narrower type to help.
Array = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def largest(values: Array) -> float:
    """The largest absolute entry; infinite if any entry is NaN, so that no tolerance test passes by accident."""
    size = float(np.abs(values).max(initial=0.0))
    return np.inf if np.isnan(size) else size


def stack(arrays: list[Array], axis: int = 0) -> Array:
    """Stack arrays after broadcasting them against each other."""
    return np.stack(np.broadcast_arrays(*arrays), axis=axis)


def weighted_sum(weights: Array, columns: Array) -> Array:
    """``Σ_a weights[a] · columns[a]`` for fields ``(A, z…, Ω)`` and columns ``(A, z…, K, Ω)``."""
    return np.einsum("a...w,a...kw->...kw", weights, columns)


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """`numpy.unique` with its inverse, in linear time when the keys are dense enough for a table."""
    if not len(keys) or keys.min() < 0 or keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
