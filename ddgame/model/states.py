"""State variables."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ddgame.errors import InputError, located
from ddgame.model.transitions import ByAction, ByPeriod, LastAction, Matrix, Transition
from ddgame.numerics.arrays import Array


@dataclass(frozen=True, init=False, eq=False)
class State:
    """What `Exogenous` and `Own` have in common."""

    name: str
    values: Array
    transition: Transition

    #: The scenario table of this kind of state, which also locates its faults.
    table: ClassVar[str]
    #: What the extra leading axes of a transition array mean, innermost first.
    _nesting: ClassVar[tuple[type[ByAction] | type[ByPeriod], ...]]

    def __init__(
        self, name: str, values: ArrayLike | None = None, transition: ArrayLike | str | Transition = "estimate"
    ) -> None:
        object.__setattr__(self, "name", name)
        with located(f"{self.key}.transition"):
            object.__setattr__(self, "transition", self._form(transition))
        with located(f"{self.key}.values"):
            object.__setattr__(self, "values", self._grid(values))

    @property
    def key(self) -> str:
        return f"{self.table}.{self.name}"

    @property
    def is_last_action(self) -> bool:
        return isinstance(self.transition, LastAction)

    def _form(self, transition: ArrayLike | str | Transition) -> Transition:
        if isinstance(transition, Transition):
            return transition
        if isinstance(transition, str):
            if transition not in ("estimate", "last_action"):
                raise InputError(f"'{transition}' is unknown. Give an array, 'estimate' or 'last_action'.")
            return Matrix(estimate=True) if transition == "estimate" else LastAction()
        array = _numbers(transition)
        if not 2 <= array.ndim <= 2 + len(self._nesting):
            raise InputError(f"the array has {array.ndim} axes. Give 2 to {2 + len(self._nesting)}.")
        return Matrix(array) if array.ndim == 2 else self._nesting[array.ndim - 3](tuple(map(self._form, array)))

    def _grid(self, values: ArrayLike | None) -> Array:
        if values is None:
            if self.is_last_action:
                return np.empty(0)  # the game knows the number of actions, and fills these in
            raise InputError("missing. List the values that the state can take.")
        grid = _numbers(values)
        if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
            raise InputError("give a flat list of one or more finite numbers.")
        if len(np.unique(grid)) < len(grid):
            raise InputError("a value appears twice. List each one once.")
        return grid


class Exogenous(State):
    """A state that all players share and no action moves.

    Parameters
    ----------
    name
        What payoffs and the panel call it.
    values
        The ``n`` values that it takes.
    transition
        A matrix ``(n, n)`` whose rows are today's values, one per period ``(T, n, n)``, or ``"estimate"``.
    """

    table = "exogenous"
    _nesting = (ByPeriod,)


class Own(State):
    """A state that each player has, and moves by its own action.

    Parameters
    ----------
    name
        What payoffs and the panel call it.
    values
        The ``n`` values that it takes. ``"last_action"`` needs none.
    transition
        A matrix ``(n, n)``, one per action ``(A, n, n)``, one per period and action ``(T, A, n, n)``,
        ``"last_action"`` or ``"estimate"``.
    """

    table = "own"
    _nesting = (ByAction, ByPeriod)


def _numbers(given: ArrayLike) -> Array:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("give numbers, in rows of equal length.") from None
    array.flags.writeable = False
    return array
