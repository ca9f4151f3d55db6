"""The damped weight recursion, using the rank of ``D̃`` and the product form of the blocks.

An action moves only the player's own state, and the moves' differences span a subspace ``b`` of its ``W`` values: one
dimension for a lagged action. So ``D̃ = A Bᵀ``, where ``B = b ⊗ I`` has ``r`` orthonormal columns. With ``N = AᵀA``,
``G = Bᵀ S̄ B`` and ``Y = D_0 S̄ B``, the step of `weights` needs only an ``r × r`` inverse:

    K = (N G + λ I)⁻¹,        M = −Y K Aᵀ,        S = D_0 S̄ D_0ᵀ − Y K N Yᵀ

Rows of ``S`` are in the order of ``ω``. The last step needs only ``S̄ B``, so the step before it forms no full ``S``.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ddgame.numerics.arrays import Array
from ddgame.numerics.kronecker import expect_chains
from ddgame.numerics.parallel import map_chunks
from ddgame.player.transition import Factors, ProductTransition


def reduced_weights(future: Sequence[ProductTransition], damping: float) -> list[tuple[Array, Array]]:
    """For each period, ``A`` as ``(A−1, z…, Ω, r)`` and ``−Y K`` as ``(z…, Ω, r)``."""
    moves = np.concatenate([each.factors.own[1:] - each.factors.own[0] for each in dict.fromkeys(future)])
    _, sizes, right = np.linalg.svd(moves.reshape(-1, moves.shape[-1]), full_matrices=False)
    span = right[: max(int((sizes > 1e-13 * sizes[0]).sum()), 1)].T
    lead = np.broadcast_shapes(*(each.field_shape[:-1] for each in future))
    solved: list[tuple[Array, Array]] = []
    cost: list[Array] = []
    for remaining, transition in reversed(list(enumerate(future))):
        factors = transition.factors
        rivals = np.broadcast_to(factors.rivals, (*lead, *factors.rivals.shape[-2:]))
        inputs = [rivals, *(expect_chains(transition.chains, each) for each in cost)]
        step = partial(_step, factors, span, damping, remaining)
        flat = map_chunks(step, [each.reshape(-1, *each.shape[-2:]) for each in inputs], factors.own.shape[1] ** 2)
        reduce, gain, *cost = (each.reshape(*lead, *each.shape[1:]) for each in flat)
        solved.append((np.moveaxis(reduce, -3, 0), gain))
    return solved[::-1]


def _step(
    factors: Factors, span: Array, damping: float, remaining: int, rivals: Array, cost: Array | None = None
) -> list[Array]:
    """One period for a run of exogenous states. ``cost`` is ``S̄``, or ``S̄ B`` in the last step; ``None`` is ``I``.

    It gives ``A`` and ``−Y K``, and then what the next step needs.
    """
    own, n = factors.own, len(rivals)

    def rows(moves: Array) -> Array:
        """``moves ⊗ rivals``, row by row."""
        return (moves[..., :, None] * rivals[:, None, :, None, :]).reshape(n, len(moves), moves.shape[1], -1)

    def times_span(matrix: Array) -> Array:
        """``matrix · B``."""
        return np.einsum("wr,...wv->...rv", span, factors.split(matrix)).reshape(*matrix.shape[:-1], -1)

    reduce = rows((own[1:] - own[0]) @ span)
    stacked = reduce.reshape(n, -1, reduce.shape[-1])
    normal = stacked.mT @ stacked
    ridge = damping * np.eye(normal.shape[-1])
    if cost is None:
        moved, system = rows(own[:1] @ span)[:, 0], normal + ridge
    else:
        spanned = times_span(cost) if remaining else cost
        moved, system = _base_times(factors, rivals, spanned), normal @ times_span(spanned.mT) + ridge
    gain = moved @ -np.linalg.inv(system)
    if not remaining:
        return [reduce, gain]
    if cost is None:
        kept = rivals @ rivals.mT
        kept *= own[0] @ own[0].T
    else:
        kept = _base_times(factors, rivals, _base_times(factors, rivals, cost).mT)
    if remaining == 1:
        return [reduce, gain, times_span(kept) + gain @ (normal @ times_span(moved.mT))]
    return [reduce, gain, kept + gain @ (normal @ moved.mT)]


def _base_times(factors: Factors, rivals: Array, matrix: Array) -> Array:
    """``D_0 · matrix``. An own state that the reference action never leads to costs nothing."""
    own, (n, _, width) = factors.own[0], matrix.shape
    parts = matrix.reshape(n, factors.before, own.shape[1], -1, width)
    total = np.zeros(1)
    for state in np.flatnonzero(own.any(axis=0)):
        total = total + own[:, state, None] * (rivals @ parts[:, :, state].reshape(n, -1, width))
    return total
