"""The names that a payoff or a first-stage term may use, and what each means to one player."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Literal

from ddgame.errors import InputError, suggest
from ddgame.model.space import StateSpace
from ddgame.model.states import State
from ddgame.numerics.arrays import Array


@dataclass(frozen=True)
class Variable:
    """``index`` picks the state or action. ``owner`` is ``"self"``, ``"rivals"`` (a sum) or a player's index."""

    kind: Literal["period", "exogenous", "own", "action"]
    index: int = 0
    owner: Literal["self", "rivals"] | int = "self"


class Variables:
    """Resolves names, and lays the states' values over the grid."""

    def __init__(
        self,
        space: StateSpace,
        players: Sequence[str],
        actions: Sequence[str],
        exogenous: Sequence[State],
        own: Sequence[State],
    ) -> None:
        self._space, self._exogenous, self._own = space, exogenous, own
        self._absent: frozenset[int] = frozenset()
        entries = [("t", Variable("period"))]
        entries += [(state.name, Variable("exogenous", k)) for k, state in enumerate(exogenous)]
        entries += [(state.name, Variable("own", k)) for k, state in enumerate(own)]
        owners: list[tuple[str, Literal["rivals"] | int]] = [("rivals", "rivals")]
        owners += [(name, index) for index, name in enumerate(players)]
        for prefix, owner in owners:
            entries += [(f"{prefix}_{name}", Variable("action", d, owner)) for d, name in enumerate(actions)]
            entries += [(f"{prefix}_{state.name}", Variable("own", k, owner)) for k, state in enumerate(own)]
        self._meanings: dict[str, list[Variable]] = {}
        for name, variable in entries:
            self._meanings.setdefault(name, []).append(variable)

    def without(self, absent: frozenset[int]) -> "Variables":
        """The same names, with the ``absent`` players adding nothing to any of them."""
        variables = copy(self)
        variables._absent = absent
        return variables

    def players(self, variable: Variable, viewer: int) -> list[int]:
        """The players that a variable sums over, as ``viewer`` reads it."""
        if variable.owner == "self":
            return [viewer]
        named = set(range(self._space.n_players)) - {viewer} if variable.owner == "rivals" else {variable.owner}
        return sorted(named - self._absent)

    def __getitem__(self, name: str) -> Variable:
        if name not in self._meanings:
            raise InputError(f"the name '{name}' is unknown. {suggest(name, self._meanings)}")
        if len(self._meanings[name]) > 1:
            raise InputError(f"'{name}' has two meanings. Rename the state, action or player that it comes from.")
        return self._meanings[name][0]

    def field(self, variable: Variable, player: int, period: int) -> Array | float:
        """A state variable, or ``t``, as ``player`` sees it. Periods are indexed from 0, and ``t`` counts from 1."""
        space = self._space
        if variable.kind == "period":
            return period + 1.0
        if variable.kind == "exogenous":
            return space.along(variable.index, self._exogenous[variable.index].values)
        points = space.own_points[self.players(variable, player), variable.index]
        return space.along(-1, self._own[variable.index].values[points].sum(axis=0))
