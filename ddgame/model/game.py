"""The description of a dynamic game."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ddgame.errors import Faults, InputError, suggest
from ddgame.model.dependence import Dependence
from ddgame.model.limits import check_counts, check_size
from ddgame.model.parameters import Parameters
from ddgame.model.payoffs import Term, TermTable, names_in, tabulate
from ddgame.model.shocks import SHOCKS, Shocks
from ddgame.model.space import CountSpace, StateSpace
from ddgame.model.states import Exogenous, Own, State
from ddgame.model.transitions import period_counts
from ddgame.model.variables import Variables
from ddgame.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Game:
    """A dynamic discrete game with private shocks. A single agent is the game with one player.

    Parameters
    ----------
    actions
        Two or more names. The first is the reference.
    discount
        The discount factor, in ``[0, 1)``; 1 is allowed with a finite horizon.
    payoffs
        The terms that add up to each action's payoff. An action with none pays 0.
    players
        Names, or a count, which names them ``"1"``, ``"2"``, …
    exogenous, own
        The state variables.
    shocks
        ``"logit"``, or ``"normal"`` for two actions with a standard normal difference.
    periods
        The number of periods of a non-stationary game. Its last period repeats for ever unless ``finite_horizon``.
    types
        The number of permanent unobserved types of market.
    exchangeable
        The players are identical and play a symmetric equilibrium. A state is then one firm's own state and the
        number of its rivals in each, so the cost grows polynomially with the number of players.
    """

    actions: Sequence[str]
    discount: float
    payoffs: Sequence[Term]
    players: Sequence[str] | int = 1
    exogenous: Sequence[Exogenous] = ()
    own: Sequence[Own] = ()
    shocks: str = "logit"
    periods: int | None = None
    finite_horizon: bool = False
    types: int = 1
    exchangeable: bool = False
    _matrices: dict[str, Array | None] = field(init=False, repr=False, default_factory=dict)
    _tables: dict[tuple[int, int, frozenset[int]], list[TermTable]] = field(
        init=False, repr=False, default_factory=dict
    )

    def __post_init__(self) -> None:
        check_counts(self.n_players, self.periods, self.types)
        lags = np.arange(len(self.actions))
        own = [Own(s.name, lags, s.transition) if s.is_last_action and not s.values.size else s for s in self.own]
        for name, value in {"actions": self.actions, "payoffs": self.payoffs, "exogenous": self.exogenous}.items():
            object.__setattr__(self, name, tuple(value))
        object.__setattr__(self, "own", tuple(own))
        object.__setattr__(self, "players", self.player_names)
        faults = Faults()
        self._check_model(faults)
        faults.raise_any()
        check_size(self.space)
        for state in self.states:
            with faults.at(f"{state.key}.transition"):
                self._matrices[state.name] = self._checked_matrices(state)
        for term in self.payoffs:
            with faults.at(term.key):
                self._check_term(term)
        faults.raise_any()
        for player, period in np.ndindex(self.n_roles, self.n_periods):
            self.payoff_tables(player, period)

    @property
    def n_players(self) -> int:
        return self.players if isinstance(self.players, int) else len(self.players)

    @property
    def n_roles(self) -> int:
        """The number of distinct decision problems, which is the length of every array's axis of players."""
        return 1 if self.exchangeable else self.n_players

    @property
    def player_names(self) -> tuple[str, ...]:
        if isinstance(self.players, int):
            return tuple(str(number + 1) for number in range(self.players))
        return tuple(self.players)

    @property
    def n_actions(self) -> int:
        return len(self.actions)

    @property
    def n_states(self) -> int:
        return self.space.n_states

    @property
    def stationary(self) -> bool:
        return self.periods is None

    @property
    def n_periods(self) -> int:
        """The number of distinct periods: 1 for a stationary game, whose every period is the same one."""
        return self.periods or 1

    @property
    def states(self) -> tuple[State, ...]:
        return (*self.exogenous, *self.own)

    @property
    def lag_state(self) -> int | None:
        """Which own state is the player's last action, if any is."""
        return next((index for index, state in enumerate(self.own) if state.is_last_action), None)

    @property
    def shock_law(self) -> Shocks:
        return SHOCKS[self.shocks]

    @cached_property
    def space(self) -> StateSpace:
        exogenous, own = (tuple(len(state.values) for state in group) for group in (self.exogenous, self.own))
        return (CountSpace if self.exchangeable else StateSpace)(exogenous, own, self.n_players)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.payoffs, self.player_names[: self.n_roles], self.types)

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.space, self.player_names, self.actions, self.exogenous, self.own)

    @cached_property
    def dependence(self) -> Dependence:
        used = [self.variables[name] for term in self.payoffs for name in names_in(term.formula)]
        controlled = [
            state.transition.estimated or bool(np.ptp(self.all_matrices(state), axis=1).any()) for state in self.own
        ]
        return Dependence(min(self.n_players, self.n_roles + 1), used, controlled)

    def shape_along(self, axes: frozenset[int]) -> tuple[int, ...]:
        """The shape of a field that varies along these exogenous axes, and along ``Ω``."""
        sizes = (size if axis in axes else 1 for axis, size in enumerate(self.space.exogenous_shape))
        return (*sizes, self.space.block_size)

    @property
    def choice_shape(self) -> tuple[int, ...]:
        """The shape of a field of equilibrium choices."""
        return self.shape_along(self.dependence.choice_axes)

    def matrices(self, state: State, period: int) -> Array:
        """``(A or 1, n, n)``: one variable's transition from ``period`` to the next."""
        matrices = self.all_matrices(state)
        return matrices[min(period, len(matrices) - 1)]

    def chains(self, period: int) -> tuple[Array, ...]:
        """Each exogenous state's transition matrix."""
        return tuple(self.matrices(state, period)[0] for state in self.exogenous)

    def own_transition(self, period: int) -> Array:
        """``f(ω_i' | ω_i, d)`` over one player's combinations of own states, ``(A, W, W)``."""

        def combine(left: Array, right: Array) -> Array:
            size = left.shape[1] * right.shape[1]
            return (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(-1, size, size)

        return reduce(combine, (self.matrices(state, period) for state in self.own), np.ones((self.n_actions, 1, 1)))

    def payoff_tables(self, player: int, period: int, absent: frozenset[int] = frozenset()) -> list[TermTable]:
        """Each term's values for one player in one period, counting no player who is ``absent``."""
        if (player, period, absent) not in self._tables:
            variables = self.variables.without(absent)
            self._tables[player, period, absent] = [
                tabulate(term, self.actions, variables, self.space, player, period)
                if period == 0 or "t" in names_in(term.formula)
                else self.payoff_tables(player, 0, absent)[index]
                for index, term in enumerate(self.payoffs)
            ]
        return self._tables[player, period, absent]

    def with_transitions(self, matrices: Mapping[str, Array]) -> Self:
        """The same game with estimates ``(T or 1, A or 1, n, n)`` for the transitions that it leaves to the panel."""
        return self._changed(_matrices=self._matrices | dict(matrices))

    def with_discount(self, discount: float) -> Self:
        return self._changed(discount=discount)

    def with_payoff_tables(self, tables: Mapping[tuple[int, int], list[TermTable]]) -> Self:
        """The game whose payoffs, by player and period, are these tables. All their coefficients must be fixed."""
        keyed = {(*key, frozenset[int]()): value for key, value in tables.items()}
        game = self._changed(_tables=keyed, types=1, parameters=Parameters([], self.player_names[: self.n_roles], 1))
        vars(game).pop("dependence", None)
        return game

    def over_periods(self, periods: int) -> Self:
        """A stationary game, with its periods told apart."""
        return self._changed(periods=periods)

    def _changed(self, **changes: object) -> Self:
        """A copy that keeps the checks and tables already made."""
        game = copy(self)
        vars(game).update(changes)
        return game

    def all_matrices(self, state: State) -> Array:
        """``(T or 1, A or 1, n, n)``: one variable's transition in every period."""
        if (matrices := self._matrices[state.name]) is None:
            raise InputError(
                f"{state.key}.transition: it is left to be estimated, so the game cannot be solved or simulated. "
                "Give its numbers, with `estimate = true` if estimation should still take it from the panel."
            )
        return matrices

    def _check_model(self, faults: Faults) -> None:
        groups = {
            "model.players": self.player_names,
            "model.actions": self.actions,
            "the states": [state.name for state in self.states],
        }
        for place, names in groups.items():
            for name, times in Counter(names).items():
                if times > 1 or not isinstance(name, str) or not name.strip():
                    faults.add(f"{place}: '{name}' is repeated, empty or not text. Give each a name of its own.")
        for state in self.states:
            if not str(state.name).isidentifier():
                faults.add(f"{state.key}: use only letters, digits and _ in a state's name, and start with a letter.")
        if self.n_actions < 2:
            faults.add("model.actions: give two or more.")
        if not (0 <= self.discount < 1 or (self.discount == 1 and self.finite_horizon)):
            faults.add(f"model.discount: {self.discount} is outside [0, 1). It may be 1 only with `finite_horizon`.")
        if self.finite_horizon and self.stationary:
            faults.add("model.finite_horizon: it needs `periods`, the number of periods before the game ends.")
        if self.shocks not in SHOCKS:
            faults.add(f"model.shocks: '{self.shocks}' is unknown. {suggest(self.shocks, SHOCKS)}")
        elif self.shocks == "normal" and self.n_actions > 2:
            faults.add("model.shocks: normal shocks need exactly two actions. Use 'logit'.")
        if (self.types > 1) != any(term.per_type for term in self.payoffs):
            faults.add("model.types: `types` of 2 or more and a payoff term with `per_type = true` go together.")

    def _checked_matrices(self, state: State) -> Array | None:
        if state.is_last_action and isinstance(state, Own) and len(state.values) != self.n_actions:
            raise InputError("'last_action' has one value for each action. Leave `values` out.")
        for count in period_counts(state.transition) - {self.periods}:
            raise InputError(f"it lists {count} periods. Set `periods = {count}` in the model, or list one per period.")
        matrices = state.transition.matrices(state.values, self.n_actions)
        if isinstance(state, Exogenous) and matrices is not None and matrices.shape[1] > 1:
            raise InputError("no action can move an exogenous state. Declare it as an own state.")
        return matrices

    def _check_term(self, term: Term) -> None:
        if term.action not in self.actions:
            raise InputError(f"'{term.action}' is not an action. {suggest(term.action, self.actions)}")
        if term.fixed is not None and (term.per_player or term.per_type or not np.isfinite(term.fixed)):
            raise InputError("`fixed` is one finite number for all. Drop `per_player` and `per_type`, or free it.")
        if term.parameter == "share" and self.types > 1:
            raise InputError("'share' names the types' shares. Rename this parameter.")
        if term.per_player and self.exchangeable:
            raise InputError("exchangeable players share every parameter. Drop `per_player`, or `exchangeable`.")
        namesakes = [other for other in self.payoffs if other.parameter == term.parameter]
        if len({(other.per_player, other.per_type, other.fixed) for other in namesakes}) > 1:
            raise InputError(
                "a name is one parameter, so give it the same `per_player`, `per_type` and `fixed` in all."
            )
        faults = Faults()
        for name in names_in(term.formula):
            with faults.at():
                if self.variables[name].kind == "period" and self.stationary:
                    raise InputError("`t` needs a non-stationary model. Set `periods` in the model.")
                if self.exchangeable and isinstance(self.variables[name].owner, int):
                    raise InputError(f"'{name}' singles out one of the exchangeable players. Use a `rivals_` name.")
        faults.raise_any()
