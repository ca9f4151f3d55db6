"""Linear systems whose matrix is known only through its products."""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from ddgame.errors import ConvergenceError
from ddgame.numerics.arrays import Array

Operator = Callable[[Array], Array]

#: Up to this many unknowns a direct solve is quicker than Krylov iteration.
DIRECT_SIZE = 256
#: Columns are solved together up to this many numbers, which shares the cost of each Python call among them.
_BATCH = 60_000
#: GMRES keeps at most this many numbers in its basis.
_BASIS = 30_000_000


class LinearSystem:
    """``operator(x) = right`` for columns that lie along the second-last axis. ``shape`` leaves that axis out.

    A small system is formed and factorised once; a large one goes to `solve_krylov`.
    """

    def __init__(self, operator: Operator, shape: tuple[int, ...]) -> None:
        self._operator, self._shape = operator, shape
        self._factors: list[Array] | None = None
        if prod(shape) <= DIRECT_SIZE:
            *self._factors, singular = dgetrf(form_matrix(operator, shape))
            if singular:
                raise ConvergenceError("A linear system is singular.")

    def solve(self, right: Array, start: Array | None = None, tolerance: float = 1e-12) -> Array:
        if self._factors is None:
            return solve_krylov(self._operator, right, start, tolerance)
        # SciPy renumbers the pivots in place during the call, so threads must not share them.
        solution = dgetrs(self._factors[0], self._factors[1].copy(), right.mT.reshape(prod(self._shape), -1))[0]
        return solution.reshape(*self._shape, -1).mT


def form_matrix(operator: Operator, shape: tuple[int, ...]) -> Array:
    """The matrix of an operator on arrays of ``shape``, which is given without the column axis."""
    size = prod(shape)
    return operator(np.ascontiguousarray(np.eye(size).reshape(*shape, size).mT)).mT.reshape(-1, size)


def solve_krylov(operator: Operator, right: Array, start: Array | None = None, tolerance: float = 1e-12) -> Array:
    """Solve for each column from products alone. A singular system is fine if it is consistent.

    BiCGSTAB goes first because it needs little memory, and GMRES takes over if it stalls. A solution is accepted
    on its true residual, relative to its right-hand side.

    Raises
    ------
    ConvergenceError
        If neither method comes within 1,000 times the tolerance.
    """
    width = right.shape[-2]
    step = max(1, _BATCH * width // right.size)
    solution = np.empty(right.shape)
    for first in range(0, width, step):
        batch = np.s_[..., first : first + step, :]
        solution[batch] = _solve_batch(operator, right[batch], None if start is None else start[batch], tolerance)
    return solution


def _solve_batch(operator: Operator, right: Array, start: Array | None, tolerance: float) -> Array:
    if not np.isfinite(right).all():
        raise ConvergenceError("A linear system has entries that are not finite.")
    shape, size = right.shape, right.size
    scale = np.sqrt(np.square(right).sum(axis=-1).reshape(-1, shape[-2]).sum(axis=0))[:, None]
    if not scale.any():
        return np.zeros(shape)
    scale[scale == 0] = 1.0
    target = (right / scale).ravel()
    system = LinearOperator((size, size), lambda x: operator(x.reshape(shape)).ravel(), dtype=float)

    def error(x: Array) -> float:
        return float(np.nan_to_num(np.linalg.norm(system @ x - target), nan=np.inf))

    guess = None if start is None else (start / scale).ravel()
    with np.errstate(all="ignore"):
        solution = bicgstab(system, target, x0=guess, rtol=0.0, atol=tolerance, maxiter=200)[0]
        if (residual := error(solution)) > 10 * tolerance:
            restart = int(np.clip(_BASIS // size, 10, 200))
            guess = solution if residual < 1 else guess
            solution = gmres(
                system, target, x0=guess, rtol=0.0, atol=tolerance, restart=restart, maxiter=2000 // restart
            )[0]
            residual = error(solution)
    if residual > 1000 * tolerance:
        raise ConvergenceError(f"A linear solver stopped at a relative residual of {residual:.1e}.")
    return solution.reshape(shape) * scale


def truncated_inverse(matrix: Array, cutoff: float) -> Array:
    """The pseudo-inverse, with singular values up to an absolute ``cutoff`` counted as zero."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    keep = values > cutoff
    return (right[keep].T / values[keep]) @ left[:, keep].T


def null_directions(matrix: Array, tolerance: float) -> Array:
    """Rows that span the null space of ``matrix`` after each non-zero column is scaled to length 1."""
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r")
    _, values, right = np.linalg.svd(triangle)
    return right[int((values > tolerance).sum()) :]
