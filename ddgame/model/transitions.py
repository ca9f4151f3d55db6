"""The forms that one state variable's transition can take.

Each form gives an array ``(periods, actions, n, n)`` whose first two axes have length 1 where it does not vary.
A number that is ``None`` is unknown until it is estimated from a panel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ddgame.errors import InputError, located
from ddgame.numerics.arrays import Array
from ddgame.numerics.tauchen import tauchen

#: How far from 1 a row of probabilities may sum. It admits thirds typed to six decimals.
_ROW_SUM_SLACK = 5e-6


class Transition(ABC):
    """How a state variable moves."""

    @property
    def estimated(self) -> bool:
        """Whether estimation takes any part of it from the panel."""
        return False

    @abstractmethod
    def matrices(self, values: Array, n_actions: int) -> Array | None:
        """The probabilities, or ``None`` while some of them are unknown."""


@dataclass(frozen=True)
class LastAction(Transition):
    """Tomorrow's value is the index of today's action."""

    def matrices(self, values: Array, n_actions: int) -> Array:
        return np.repeat(np.eye(n_actions)[None, :, None, :], n_actions, axis=2)


@dataclass(frozen=True, kw_only=True)
class Estimable(Transition):
    """A form that the panel can supply. In a non-stationary model each period is fitted alone unless ``pooled``."""

    estimate: bool = False
    pooled: bool = False

    @property
    def estimated(self) -> bool:
        return self.estimate


@dataclass(frozen=True, eq=False)
class Matrix(Estimable):
    """Free probabilities; rows are today's values."""

    rows: Array | None = None

    def matrices(self, values: Array, n_actions: int) -> Array | None:
        if self.rows is None:
            return None
        n = len(values)
        if self.rows.shape != (n, n):
            raise InputError(
                f"the matrix has shape {self.rows.shape}, but the state has {n} values. Make it {n} by {n}."
            )
        _check_entries(self.rows)
        sums = self.rows.sum(axis=1)
        if len(wrong := np.flatnonzero(np.abs(sums - 1) > _ROW_SUM_SLACK)):
            if np.allclose(self.rows.sum(axis=0), 1):
                raise InputError("the columns sum to 1, not the rows. Transpose it: rows are today's values.")
            raise InputError(
                f"row {wrong[0] + 1} sums to {sums[wrong[0]]:.7g}, not 1. Correct it, or give `counts` to have "
                "each row divided by its total."
            )
        return (self.rows / sums[:, None])[None, None]

    @staticmethod
    def shares(counts: Array) -> Array:
        """Each row of counts divided by its total."""
        _check_entries(counts)
        totals = counts.sum(axis=-1, keepdims=True)
        if len(empty := np.flatnonzero(totals == 0)):
            raise InputError(f"row {empty[0] + 1} has no counts. Say where that value moves to.")
        return counts / totals


@dataclass(frozen=True)
class AR1(Estimable):
    """Tauchen's chain for ``x' = intercept + shift[action] + persistence · x + sigma · ε``.

    ``held`` names the numbers that keep their given value when the others are estimated: ``"persistence"``,
    ``"sigma"``, ``"intercept"``, or an action's index for its shift.
    """

    persistence: float | None
    sigma: float | None
    intercept: float | None = 0.0
    shift: dict[int, float | None] = field(default_factory=dict)
    held: frozenset[str | int] = frozenset()

    def matrices(self, values: Array, n_actions: int) -> Array | None:
        if np.any(np.diff(values) <= 0):
            raise InputError("an AR(1) needs its values in increasing order.")
        if self.sigma is not None and self.sigma <= 0:
            raise InputError(f"sigma is {self.sigma:g}. It is a standard deviation, so make it positive.")
        shifts = [self.shift.get(action, 0.0) for action in range(n_actions if self.shift else 1)]
        known = [shift for shift in shifts if shift is not None]
        if self.persistence is None or self.sigma is None or self.intercept is None or known != shifts:
            return None
        return np.stack([tauchen(values, self.persistence, self.sigma, self.intercept + s) for s in known])[None]


@dataclass(frozen=True, eq=False)
class Increments(Estimable):
    """Move up 0, 1, 2, … points. The top point absorbs, and the ``reset`` action moves as from the first point."""

    probabilities: Array | None = None
    reset: int | None = None

    def matrices(self, values: Array, n_actions: int) -> Array | None:
        if self.probabilities is None:
            return None
        n = len(values)
        rows, origin = np.zeros((n, n)), np.arange(n)
        for step, probability in enumerate(self.probabilities):
            rows[origin, np.minimum(origin + step, n - 1)] += probability
        if self.reset is None:
            return rows[None, None]
        return np.stack([rows[origin * (action != self.reset)] for action in range(n_actions)])[None]


@dataclass(frozen=True)
class _Composite(Transition):
    parts: tuple[Transition, ...]

    @property
    def estimated(self) -> bool:
        return any(part.estimated for part in self.parts)

    def _matrices_of_parts(self, values: Array, n_actions: int, unit: str) -> list[Array] | None:
        found = []
        for number, part in enumerate(self.parts, 1):
            with located(f"{unit} {number}"):
                found.append(part.matrices(values, n_actions))
        known = [matrices for matrices in found if matrices is not None]
        return known if len(known) == len(found) else None


class ByAction(_Composite):
    """One transition for each action."""

    def matrices(self, values: Array, n_actions: int) -> Array | None:
        if len(self.parts) != n_actions:
            raise InputError(f"there are {len(self.parts)} transitions for {n_actions} actions. Give one for each.")
        parts = self._matrices_of_parts(values, n_actions, "action")
        return None if parts is None else self.join(parts)

    @staticmethod
    def join(parts: list[Array]) -> Array:
        return np.stack(np.broadcast_arrays(*(part[:, d % part.shape[1]] for d, part in enumerate(parts))), axis=1)


class ByPeriod(_Composite):
    """One transition for each period, from that period to the next."""

    def matrices(self, values: Array, n_actions: int) -> Array | None:
        parts = self._matrices_of_parts(values, n_actions, "period")
        return None if parts is None else self.join(parts)

    @staticmethod
    def join(parts: list[Array]) -> Array:
        return np.stack(np.broadcast_arrays(*(part[0] for part in parts)))


def period_counts(form: Transition) -> set[int]:
    """The lengths of the `ByPeriod` lists in ``form``."""
    nested = {n for part in form.parts for n in period_counts(part)} if isinstance(form, _Composite) else set()
    return nested | {len(form.parts)} if isinstance(form, ByPeriod) else nested


def _check_entries(rows: Array) -> None:
    if len(bad := np.argwhere(~np.isfinite(rows) | (rows < 0))):
        row, column = bad[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} is {rows[row, column]:g}. Entries must be finite and not negative."
        )
