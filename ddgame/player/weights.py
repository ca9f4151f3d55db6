"""The finite-dependence weight solver.

For any matrices ``M``, with ``R = D_0 + M D̃``, the value function obeys ``V_t = b + M e + β R C V_{t+1}``. Choosing
``M_{t+1} … M_{t+ρ}`` to make the residual ``D̃ C R_{t+1} C ⋯ R_{t+ρ} C`` small is a linear-quadratic control problem,
which one backward recursion on ``Ω × Ω`` blocks solves. See docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from ddgame.errors import InputError
from ddgame.numerics.arrays import Array
from ddgame.numerics.kronecker import apply_blocks, expect_chains, sum_blocks
from ddgame.numerics.linear import truncated_inverse
from ddgame.player.reduced_weights import ReducedWeights, reduced_weights
from ddgame.player.transition import PlayerTransition, ProductTransition

#: Singular values below this share of ``‖D̃‖`` are rounding noise.
_RANK_CUT = 1e-10
#: The reduced recursion subtracts matrices that nearly cancel, which needs at least this much damping to be accurate.
_REDUCED_DAMPING = 1e-6
#: Folding costs ``X³`` operations and several ``X × X`` matrices.
MAX_FOLDED_STATES = 4096

Scheme = Literal["exact", "damped", "sequential"]


@dataclass(frozen=True)
class WeightRule:
    """Which weights to solve for. ``damping`` is the ``λ`` of the damped scheme."""

    scheme: Scheme
    damping: float = 1e-4
    folded: bool = False

    def __str__(self) -> str:
        return f"{self.scheme}{f' ({self.damping:g})' * (self.scheme == 'damped')}{', folded' * self.folded}"


@dataclass(frozen=True, eq=False)
class BlockWeights:
    """One period's ``M``, as a block for each action ``d ≥ 1``: ``(A−1, z…, Ω, Ω)``.

    Folded weights are ``(A−1, X, X)``, and ``grid`` is then the shape ``(z…, Ω)`` of those ``X`` states.
    """

    blocks: Array
    grid: tuple[int, ...] | None = None

    def apply(self, columns: Array) -> Array:
        """``M · columns``: ``(A−1, z…, K, Ω)`` to ``(z…, K, Ω)``."""
        return self._unfold(sum_blocks(self.blocks, self._fold(columns))[None])[0]

    def apply_transposed(self, columns: Array) -> Array:
        return self._unfold(apply_blocks(self.blocks.mT, self._fold(columns[None])[0]))

    def _fold(self, columns: Array) -> Array:
        if self.grid is None:
            return columns
        count, width = len(columns), columns.shape[-2]
        return np.broadcast_to(np.moveaxis(columns, -2, 1), (count, width, *self.grid)).reshape(count, width, -1)

    def _unfold(self, columns: Array) -> Array:
        if self.grid is None:
            return columns
        return np.moveaxis(columns.reshape(*columns.shape[:2], *self.grid), 1, -2)


Weights = BlockWeights | ReducedWeights


def solve_weights(future: Sequence[PlayerTransition], rule: WeightRule) -> list[Weights]:
    """The weights of periods ``t+1 … t+ρ``, from those periods' transitions.

    Exact weights need blocks that do not depend on ``z``, so in a game they are always folded.
    """
    grid = None
    if rule.folded or (rule.scheme == "exact" and not all(each.separable for each in future)):
        grid = (*map(len, future[0].chains), future[0].field_shape[-1])
        if prod(grid) > MAX_FOLDED_STATES:
            raise InputError(
                f"folded weights, which a game's exact weights are, take at most {MAX_FOLDED_STATES:,} states, "
                f"and this one has {prod(grid):,}. Use damped weights that are not folded."
            )
        folded = {each: each.folded() for each in set(future)}
        future = [folded[each] for each in future]
    products = [each for each in future if isinstance(each, ProductTransition)]
    if rule.scheme == "damped" and products and rule.damping >= _REDUCED_DAMPING:
        return list(reduced_weights(products, rule.damping))
    if rule.scheme == "damped":
        solved = _damped(future, rule.damping)
    else:
        solved = _exact(future) if rule.scheme == "exact" else _sequential(future)
    # M has a column for each action and state; give each action its own block.
    return [BlockWeights(np.moveaxis(m.reshape(*m.shape[:-1], -1, m.shape[-2]), -2, 0), grid) for m in solved]


def _stacked(transition: PlayerTransition) -> tuple[Array, Array]:
    """``D_0`` and ``D̃``, the second with the actions stacked down its rows: ``(z…, (A−1)Ω, Ω)``."""
    base = transition.blocks[0]
    return base, np.moveaxis(transition.differences, 0, -3).reshape(*base.shape[:-2], -1, base.shape[-1])


def _damped(future: Sequence[PlayerTransition], damping: float) -> list[Array]:
    """From ``S = I``, backwards: ``M = −D_0 S̄ D̃ᵀ (D̃ S̄ D̃ᵀ + λI)⁻¹`` and ``S = R S̄ Rᵀ + λ M Mᵀ``."""
    solved: list[Array] = []
    cost: Array | None = None
    for remaining, transition in reversed(list(enumerate(future))):
        base, difference = _stacked(transition)
        mean_cost = None if cost is None else expect_chains(transition.chains, cost)
        weighted = difference if mean_cost is None else difference @ mean_cost
        gram = weighted @ difference.mT + damping * np.eye(difference.shape[-2])
        weights = -np.linalg.solve(gram, weighted @ base.mT).mT
        solved.append(weights)
        if remaining:
            rest = base + weights @ difference
            cost = (rest if mean_cost is None else rest @ mean_cost) @ rest.mT + damping * weights @ weights.mT
    return solved[::-1]


def _exact(future: Sequence[PlayerTransition]) -> list[Array]:
    """From ``E = I``, backwards: ``M = −D_0 E (D̃ E)⁺`` and ``E ← R E``.

    The rank is cut against ``‖D̃‖``, not ``‖D̃ E‖``: once dependence is reached, ``D̃ E`` is all rounding noise, and
    a relative cut would invert it.
    """
    solved: list[Array] = []
    left: Array = np.eye(future[0].blocks.shape[-1])
    for transition in reversed(future):
        lead = transition.field_shape[:-1]
        base, difference = (part.reshape(part.shape[-2:]) for part in _stacked(transition))
        kept, moved = base @ left, difference @ left
        weights = -kept @ truncated_inverse(moved, _RANK_CUT * max(float(np.linalg.norm(difference, 2)), 1e-4))
        left = kept + weights @ moved
        solved.append(weights.reshape(*lead, *weights.shape))
    return solved[::-1]


def _sequential(future: Sequence[PlayerTransition]) -> list[Array]:
    """``M = −D_0 D̃⁺`` in every period, with no regard for the periods after it."""
    solved = {}
    for transition in set(future):
        base, difference = _stacked(transition)
        solved[transition] = -base @ np.linalg.pinv(difference, rcond=_RANK_CUT)
    return [solved[transition] for transition in future]
