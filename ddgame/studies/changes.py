"""What a counterfactual changes, and whether its answer can be identified from choices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddgame.equilibrium.continuation import Primitives
from ddgame.errors import Faults, InputError, located, suggest
from ddgame.model.game import Game
from ddgame.model.parameters import Values
from ddgame.model.payoffs import names_in
from ddgame.model.states import Own
from ddgame.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """A change in a game's primitives. Parameters are set, then scaled, then shifted; fixed ones may change too.

    Attributes
    ----------
    parameters, scale, shift
        By parameter: a new value, a factor, or an amount to add.
    transitions
        By state: a new transition, in any form that `Exogenous` or `Own` takes.
    remove
        Players to take out of the market. They then count in none of their rivals' payoffs.
    """

    parameters: Values = field(default_factory=dict)
    scale: Values = field(default_factory=dict)
    shift: Values = field(default_factory=dict)
    discount: float | None = None
    transitions: Mapping[str, Any] = field(default_factory=dict)
    remove: Sequence[str] = ()

    def primitives(self, game: Game, theta: Array) -> Primitives:
        """The changed game. ``game`` must have all its transitions known."""
        faults, layout = Faults(), game.parameters
        fixed = dict(layout.fixed)
        steps = {"parameters": (self.parameters, 0.0), "scale": (self.scale, 1.0), "shift": (self.shift, 0.0)}
        for key, (values, neutral) in steps.items():
            with faults.at(key):
                if shares := [name for name in values if name.startswith("share") and game.types > 1]:
                    raise InputError(f"{shares[0]}: the types' shares cannot be changed.")
                free = {name: value for name, value in values.items() if name not in fixed}
                given = layout.vector(free, theta if key == "parameters" else np.full(len(theta), neutral))
                theta = {"parameters": given, "scale": theta * given, "shift": theta + given}[key]
                for name in values.keys() & fixed.keys():
                    number = _number(name, values[name])
                    fixed[name] = {"parameters": number, "scale": fixed[name] * number, "shift": fixed[name] + number}[
                        key
                    ]
        with faults.at():
            game = self._changed_game(game)
        for name in set(self.remove) - set(game.player_names):
            faults.add(f"remove: '{name}' is not a player. {suggest(name, game.player_names)}")
        if set(self.remove) >= set(game.player_names):
            faults.add("remove: no player would be left. Keep at least one.")
        faults.raise_any()
        return Primitives(game, theta, fixed=fixed, absent=self.absent(game))

    def absent(self, game: Game) -> frozenset[int]:
        """The removed players that stay in the state. An exchangeable game is made smaller instead."""
        return frozenset() if game.exchangeable else frozenset(map(game.player_names.index, self.remove))

    def _changed_game(self, game: Game) -> Game:
        states: dict[str, Any] = {state.name: state for state in game.states}
        for name in self.transitions.keys() - states.keys():
            raise InputError(f"transitions.{name}: not a state. {suggest(name, states)}")
        if self.discount is None and not self.transitions:
            return game
        known = {name: game.all_matrices(state) for name, state in states.items() if name not in self.transitions}
        with located("transitions" if self.transitions else ""):
            states |= {
                name: type(states[name])(name, states[name].values, form) for name, form in self.transitions.items()
            }
            changed = replace(
                game,
                exogenous=[states[state.name] for state in game.exogenous],
                own=[states[state.name] for state in game.own],
                discount=game.discount if self.discount is None else self.discount,
            ).with_transitions(known)
            for state in changed.states:
                changed.all_matrices(state)
        return changed

    def normalisation_warnings(self, game: Game) -> list[str]:
        """Choices reveal payoffs only up to adding ``φ − β F_d φ`` for a function ``φ`` of the state.

        That is why a scrap value must be normalised. Adding a known amount to payoffs gives the same answer under
        any such ``φ``. Setting or scaling a cost that absorbs it, or changing ``β`` or a transition, need not.
        """
        if not game.own:
            return []
        own = {state.name for state in game.states if isinstance(state, Own)}
        absorbing = {
            term.parameter for term in game.payoffs if not (names := set(names_in(term.formula))) or names & own
        }
        exposed = [
            name for name in dict.fromkeys([*self.parameters, *self.scale]) if name.partition("[")[0] in absorbing
        ]
        found = []
        if exposed:
            found.append(
                f"the answer depends on a payoff normalisation: {', '.join(exposed)} can absorb an unmodelled scrap "
                "value, so setting or scaling it means different things under payoffs that fit equally well. "
                "A `shift` by a known amount does not have this problem."
            )
        if self.transitions or self.discount is not None:
            found.append(
                "the answer depends on a payoff normalisation: payoffs that fit equally well, such as those with "
                "another scrap value, can respond differently to a new transition or discount factor."
            )
        return found


def _number(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not np.isfinite(value):
        raise InputError(f"{name}: give one finite number.")
    return float(value)
