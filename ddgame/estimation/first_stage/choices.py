"""The interface of a fitted first stage, and the two kinds that need no regression of their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ddgame.errors import InputError
from ddgame.estimation.sample import Sample
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array

#: The relative step of a forward difference.
STEP = 1e-5

#: Evaluates one smooth function at each of several policies, which it builds only when it needs them.
Evaluate = Callable[[Sequence[Callable[[], Array]]], Array]


class Choices(ABC):
    """Estimated behaviour at every state, visited or not."""

    @property
    @abstractmethod
    def description(self) -> str: ...

    @cached_property
    def policy(self) -> Array:
        """Every player's gaps in every period with data: ``(T, N, A−1, z…, Ω)``."""
        return self._policy()

    @abstractmethod
    def _policy(self) -> Array: ...

    @abstractmethod
    def refit(self, sample: Sample) -> "Choices":
        """The same specification on a reweighted sample."""

    @abstractmethod
    def influence(self, evaluate: Evaluate) -> tuple[Array, Array]:
        """How this first stage moves a smooth function of the policy.

        Returns
        -------
        by_market
            ``(markets, outputs)``: each market's part of the sampling error.
        shrinkage
            ``(outputs, outputs)``: the variance of the penalty's bias, if the coefficients follow its prior.
        """

    def neighbour(self) -> "Choices | None":
        """A first stage that is about as defensible, to measure how much the choice matters."""
        return None

    def separated_states(self) -> int:
        """In how many visited states the regressors predict an action perfectly."""
        return 0

    @property
    def converged(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Given(Choices):
    """Behaviour that is taken as known."""

    gaps: Array

    @property
    def description(self) -> str:
        return "given choice probabilities"

    def _policy(self) -> Array:
        return self.gaps

    def refit(self, sample: Sample) -> Choices:
        return self

    def influence(self, evaluate: Evaluate) -> tuple[Array, Array]:
        return np.zeros((1, 1)), np.zeros((1, 1))

    @staticmethod
    def from_probabilities(game: Game, n_periods: int, ccps: Array) -> "Given":
        shape = (game.n_players, game.n_actions, game.n_states)
        periods = ccps[None] if game.stationary else ccps[:n_periods]
        if periods.shape != (n_periods, *shape):
            wanted = shape if game.stationary else (game.n_periods, *shape)
            raise InputError(
                f"estimation.first_stage.ccps: the shape is {ccps.shape}. Give {wanted}: "
                f"{'' if game.stationary else 'periods, '}players, actions and states."
            )
        if not (periods > 0).all() or np.abs(periods.sum(axis=2) - 1).max() > 1e-6:
            raise InputError("estimation.first_stage.ccps: make each one positive, and each state's sum to 1.")
        gaps = np.moveaxis(game.shock_law.invert(np.moveaxis(periods[:, : game.n_roles], 2, 0)), 0, 2)
        gaps = gaps.reshape(*gaps.shape[:3], *game.space.shape)
        for axis in range(3, gaps.ndim - 1):
            if axis - 3 not in game.dependence.choice_axes and not np.ptp(gaps, axis=axis).any():
                gaps = gaps.take([0], axis=axis)
        return Given(np.ascontiguousarray(gaps))


@dataclass(frozen=True, eq=False)
class Frequencies(Choices):
    """``(counts + smoothing · prior) / (visits + smoothing)`` in each state, so an unvisited state gets the prior."""

    game: Game
    sample: Sample
    prior: Choices
    smoothing: float

    @property
    def description(self) -> str:
        return f"frequencies with smoothing {self.smoothing:g}"

    @property
    def converged(self) -> bool:
        return self.prior.converged

    def _policy(self) -> Array:
        game, sample, law = self.game, self.sample, self.game.shock_law
        shape = np.broadcast_shapes(game.choice_shape, self.prior.policy.shape[3:])
        prior = np.broadcast_to(self.prior.policy, (*self.prior.policy.shape[:3], *shape))
        mass = np.maximum(self.smoothing * law.probabilities(prior.transpose(2, 1, 0, *range(3, prior.ndim))), 1e-300)
        size = int(np.prod(shape))
        place = sample.cell_periods * size + sample.all_cells.take(np.arange(size).reshape(shape))
        counts = [np.bincount(place, row, mass[0, 0].size) for row in sample.counts.reshape(-1, len(place))]
        mass += np.reshape(counts, mass.shape)
        return np.ascontiguousarray(law.invert(mass / mass.sum(axis=0)).swapaxes(0, 2))

    def refit(self, sample: Sample) -> Choices:
        return replace(self, sample=sample, prior=self.prior.refit(sample))

    def influence(self, evaluate: Evaluate) -> tuple[Array, Array]:
        """Through the prior, and through the counts: one cell at a time, or one market at a time if that is fewer."""
        sample, step = self.sample, STEP * self.sample.counts.mean()
        by_market, seen = sample.choices.by_market, np.flatnonzero(sample.counts)
        one_by_one = by_market.shape[0] < len(seen)

        def moved(index: int) -> Array:
            direction = by_market[[index]].toarray() if one_by_one else np.arange(sample.counts.size) == index
            changed = copy(sample)
            changed.counts = sample.counts + step * direction.reshape(sample.counts.shape)
            return replace(self, sample=changed).policy

        def under(prior: Callable[[], Array]) -> Array:
            return replace(self, prior=Given(prior())).policy

        values = evaluate(
            [self._policy, *(partial(moved, i) for i in (range(by_market.shape[0]) if one_by_one else seen.tolist()))]
        )
        slopes = (values[1:] - values[0]) / step
        direct = slopes if one_by_one else by_market[:, seen] @ slopes
        indirect, shrinkage = self.prior.influence(lambda priors: evaluate([partial(under, each) for each in priors]))
        return direct + indirect, shrinkage

    def neighbour(self) -> Choices:
        return replace(self, smoothing=4 * self.smoothing)
