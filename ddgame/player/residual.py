"""What a set of finite-dependence weights leaves behind, and how large the weights are."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddgame.model.game import Game
from ddgame.numerics.arrays import Array
from ddgame.numerics.linear import Operator
from ddgame.numerics.norms import LinearMap
from ddgame.player.design import Design, finite_dependence_design
from ddgame.player.transition import PlayerTransition
from ddgame.player.view import Stage, View
from ddgame.player.weights import BlockWeights, WeightRule, Weights, solve_weights

#: Weights larger than this multiply the first stage's noise by more than their exactness is worth.
MAX_EXACT_SIZE = 10.0


@dataclass(frozen=True, eq=False)
class Residual(ABC):
    """A player's transitions in periods ``t … t+ρ``, with weights of some kind on the actions after ``t``."""

    transitions: Sequence[PlayerTransition]

    @abstractmethod
    def design(self, views: Sequence[View], tail: Sequence[Array | None]) -> Design:
        """``H`` and ``h`` under these weights, from the views of the same periods."""

    @abstractmethod
    def carry_back(self, columns: Array) -> Array:
        """``F̃(ρ) · columns``: ``(z…, K, Ω)`` to ``(A−1, z…, K, Ω)``."""

    @abstractmethod
    def _carry_forward(self, columns: Array) -> Array:
        """The transpose of `carry_back`."""

    @abstractmethod
    def weight_size(self) -> float: ...

    def residual_norm(self) -> float:
        """The spectral norm ``‖F̃(ρ)‖₂``."""
        shape = self._shape
        if self._one_block:
            norm = float(np.linalg.norm(np.hstack(list(self._block(self.carry_back))), 2))
        else:
            rows = (self.transitions[0].n_actions - 1, *shape)
            norm = LinearMap(self.carry_back, self._carry_forward, rows).spectral_norm()
        # Along a broadcast axis the residual is a Kronecker product with the chains' own product.
        for axis, size in enumerate(shape[:-1]):
            if size == 1:
                norm *= float(np.linalg.norm(np.linalg.multi_dot([each.chains[axis] for each in self.transitions]), 2))
        return norm

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(each.field_shape for each in self.transitions))

    @property
    def _one_block(self) -> bool:
        return all(size == 1 for size in self._shape[:-1])

    def _block(self, operator: Operator) -> Array:
        """The transposes ``(A−1, Ω, Ω)`` of the one block that an operator has when nothing depends on ``z``."""
        shape = self._shape
        return operator(np.eye(shape[-1]).reshape(*shape, -1)).reshape(-1, shape[-1], shape[-1])


@dataclass(frozen=True, eq=False)
class Path(Residual):
    """Hao and Kasahara's weights ``M`` in periods ``t+1 … t+ρ``."""

    weights: Sequence[Weights]

    def design(self, views: Sequence[View], tail: Sequence[Array | None]) -> Design:
        return finite_dependence_design(views, self.weights, tail)

    def carry_back(self, columns: Array, steps: int | None = None) -> Array:
        """``D̃ C R_{t+1} C ⋯ R_{t+steps} C · columns``. With all ``ρ`` steps this is the residual ``F̃(ρ)``."""
        for transition, weights in reversed(self._steps(steps)):
            expected = transition.expect(columns)
            columns = expected[0] + weights.apply(expected[1:] - expected[0])
        return self.transitions[0].expect_difference(columns)

    def weight_size(self) -> float:
        """The largest absolute row sum of the paper's ``w̌_{t+s} = D̃ C R_{t+1} C ⋯ M_{t+s}``, over all ``s``."""
        return max(self._weight_size(step) for step in range(len(self.weights)))

    def _weight_size(self, step: int) -> float:
        weights = self.weights[step]
        if self._one_block and isinstance(weights, BlockWeights):
            carried = self._block(lambda columns: self.carry_back(columns, step)).mT[:, None]
            return float(np.abs(carried @ weights.blocks.reshape(-1, *carried.shape[-2:])).sum(axis=(1, 3)).max())
        return LinearMap(
            lambda columns: self.carry_back(weights.apply(columns), step),
            lambda columns: weights.apply_transposed(self._carry_forward(columns, step)),
            (self.transitions[0].n_actions - 1, *self._shape),
        ).largest_row_sum()

    def _steps(self, steps: int | None) -> list[tuple[PlayerTransition, Weights]]:
        return list(zip(self.transitions[1:], self.weights, strict=True))[:steps]

    def _carry_forward(self, columns: Array, steps: int | None = None) -> Array:
        mass = self.transitions[0].advance(np.concatenate([-columns.sum(axis=0)[None], columns]))
        for transition, weights in self._steps(steps):
            moved = weights.apply_transposed(mass)
            mass = transition.advance(np.concatenate([(mass - moved.sum(axis=0))[None], moved]))
        return mass

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.weights[0].grid or super()._shape


def solve_path(transitions: Sequence[PlayerTransition], rule: WeightRule) -> Path:
    return Path(transitions, solve_weights(transitions[1:], rule))


def windows(game: Game, horizon: int, n_periods: int) -> list[list[int]]:
    """The periods ``t … t+ρ`` for each ``t`` that has ``ρ`` successors among the first ``n_periods``."""
    if game.stationary:
        return [[0] * (horizon + 1)]
    return [list(range(first, first + horizon + 1)) for first in range(n_periods - horizon)]


def default_rule(stages: Sequence[Stage], horizon: int, damped: WeightRule) -> WeightRule:
    """Exact weights if no rival's choice moves the state and they stay small; otherwise ``damped``."""
    game = stages[0].game
    if game.dependence.block_rivals[0]:
        return damped
    exact, transitions = replace(damped, scheme="exact"), [stage.transition(0) for stage in stages]
    paths = (solve_path([transitions[t] for t in window], exact) for window in windows(game, horizon, len(stages)))
    return exact if all(path.weight_size() <= MAX_EXACT_SIZE for path in paths) else damped
