"""The damped weight recursion, using the rank of ``D̃`` and the product form of the blocks.

An action moves only the player's own state, and the moves' differences span a subspace ``b`` of its ``W`` values: one
dimension for a lagged action. So ``D̃ = A Bᵀ``, where ``B = b ⊗ I`` has ``r`` orthonormal columns. With ``N = AᵀA``
and ``G = Bᵀ S̄ B``, a step of the recursion needs only an ``r × r`` inverse:

    K = (N G + λ I)⁻¹,        M = −D_0 · S̄ B · K · Aᵀ,        S = D_0 (S̄ − S̄ B K N Bᵀ S̄) D_0ᵀ

``M`` stays as those four factors. The last step needs only ``S̄ B``, so the step before it forms no full ``S``.
Inside this module ``ω`` is ordered with the player's own state first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddgame.numerics.arrays import Array
from ddgame.numerics.kronecker import apply_blocks, expect_chains
from ddgame.numerics.parallel import map_states
from ddgame.player.transition import Factors, ProductTransition


@dataclass(frozen=True, eq=False)
class ReducedWeights:
    """One period's ``M``. ``inverse`` is ``K``, and ``spanned`` is ``S̄ B``; both have exogenous axes in front."""

    factors: Factors
    #: ``(A−1, ρ, Ω)``: the own moves' differences in the coordinates of ``b``, with ``ω`` in its usual order.
    reduced: Array
    inverse: Array
    spanned: Array
    grid: None = None

    def apply(self, columns: Array) -> Array:
        """``M · columns``: ``(A−1, z…, K, Ω)`` to ``(z…, K, Ω)``."""

        def run(rivals: Array, inverse: Array, spanned: Array, values: Array) -> list[Array]:
            n, width = len(values), values.shape[-2]
            mixed = (values[:, :, :, None, :] * self.reduced[:, None]).sum(axis=1).reshape(n, -1, values.shape[-1])
            parts = ((mixed @ rivals).reshape(n, width, -1) @ inverse.mT) @ spanned.mT
            return [self.factors.mean_of_split(rivals, parts, -self.factors.own[:1])[:, 0]]

        inputs = [(self.factors.rivals, 2), (self.inverse, 2), (self.spanned, 2), (np.moveaxis(columns, 0, -3), 3)]
        return map_states(run, inputs)[0]

    def apply_transposed(self, columns: Array) -> Array:
        rivals, shape = self.factors.rivals[None], columns.shape[:-2]
        parts = (columns[..., None, :] * -self.factors.own[0].T).reshape(*shape, -1, columns.shape[-1])
        parts = apply_blocks(rivals.mT, parts)[0]
        parts = parts.reshape(*parts.shape[:-2], *columns.shape[-2:]) @ self.spanned @ self.inverse
        means = apply_blocks(rivals, parts.reshape(*parts.shape[:-2], -1, rivals.shape[-1]))[0]
        return np.einsum("arw,...rw->a...w", self.reduced, means.reshape(*parts.shape[:-1], -1, means.shape[-1]))


def reduced_weights(future: Sequence[ProductTransition], damping: float) -> list[ReducedWeights]:
    moves = np.concatenate([each.factors.own[1:] - each.factors.own[0] for each in dict.fromkeys(future)])
    _, sizes, right = np.linalg.svd(moves.reshape(-1, moves.shape[-1]), full_matrices=False)
    span = right[: max(int((sizes > 1e-13 * sizes[0]).sum()), 1)].T
    solved: list[ReducedWeights] = []
    cost: list[Array] = []
    for remaining, transition in reversed(list(enumerate(future))):
        factors = transition.factors
        cost = [expect_chains(transition.chains, each) for each in cost]
        step = partial(_step, factors, span, damping, remaining)
        inverse, *following = map_states(step, [(each, 2) for each in (factors.rivals, *cost)])
        if not cost:
            spanned = np.kron(span, np.eye(factors.rivals.shape[-1])).reshape(
                *(1,) * (inverse.ndim - 2), -1, inverse.shape[-1]
            )
        else:
            spanned = following.pop() if remaining else cost[0]
        reduced = np.ascontiguousarray(((factors.own[1:] - factors.own[0]) @ span).mT)
        solved.append(ReducedWeights(factors, reduced, inverse, spanned))
        cost = following
    return solved[::-1]


def _step(
    factors: Factors, span: Array, damping: float, remaining: int, rivals: Array, cost: Array | None = None
) -> list[Array]:
    """One period for a run of exogenous states. ``cost`` is ``S̄``, or ``S̄ B`` in the last step; ``None`` is ``I``.

    It gives ``K``; then, unless this is the last step, what the next one needs, and ``S̄ B`` if that was formed here.
    """
    order = factors.split(np.arange(rivals.shape[1])).ravel()
    own, rivals = factors.own[:, order], rivals.mT[:, :, order].mT
    n, size, others = rivals.shape
    reached = np.flatnonzero(own[0].any(axis=0))

    def times(small: Array, matrix: Array) -> Array:
        """``(small ⊗ I) · matrix``."""
        return (small @ matrix.reshape(n, small.shape[1], -1)).reshape(n, -1, matrix.shape[-1])

    # Aᵀ, with the actions side by side.
    reduce = (((own[1:] - own[0]) @ span).transpose(2, 0, 1)[:, None] * rivals.mT[:, None, :, None, :]).reshape(
        n, -1, (len(own) - 1) * size
    )
    normal = reduce @ reduce.mT
    spanned = None if cost is None else times(span.T, cost).mT if remaining else cost
    system = normal if spanned is None else normal @ times(span.T, spanned)
    inverse = np.linalg.inv(system + damping * np.eye(system.shape[-1]))
    if not remaining:
        return [inverse]

    # D_0ᵀ, or only D_0ᵀ B if the next step is the last. An own state that the reference action never leads to is zero.
    pulled = np.zeros((n, own.shape[-1], others, normal.shape[-1] if remaining == 1 else size))
    for state in reached:
        rows = own[0, :, state, None] * rivals
        pulled[:, state] = (times(span.T, rows) if remaining == 1 else rows).mT
    inner = pulled.reshape(n, size, -1)
    if spanned is None:
        along = times(span.T, inner)
        inner -= times(span, along - damping * (inverse @ along))  # K N = I − λ K when G = I
    else:
        inner = cost @ inner
        inner -= spanned @ (inverse @ (normal @ times(span.T, inner)))
    parts = inner.reshape(pulled.shape)
    following = sum(own[0, :, state, None] * (rivals @ parts[:, state]) for state in reached)
    return [inverse, np.asarray(following)] + ([] if spanned is None else [spanned])
