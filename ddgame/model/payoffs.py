"""Payoff terms, and their values at every state and every outcome of the rivals' actions."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ddgame.errors import InputError, located
from ddgame.model.limits import MAX_OUTCOMES
from ddgame.model.space import StateSpace
from ddgame.model.variables import Variables
from ddgame.numerics.arrays import Array, Indices
from ddgame.numerics.memory import require_memory

Formula = Callable[..., ArrayLike] | float
#: The values of a term's action variables.
Outcome = tuple[int, ...]


@dataclass(frozen=True)
class Term:
    """One part of a payoff: ``action`` pays ``parameter`` times ``formula``.

    Parameters
    ----------
    action, parameter
        Names. Terms with the same ``parameter`` share one coefficient.
    formula
        A number, or a function of NumPy arrays whose argument names say what it depends on, such as
        ``lambda size, rivals_active: size / (1 + rivals_active)``. The names are those of a scenario's expressions.
        An argument with a default value keeps it.
    per_player, per_type
        Give each player, or each unobserved type of market, its own coefficient.
    fixed
        Hold the coefficient at this value instead of estimating it.
    """

    action: str
    parameter: str
    formula: Formula
    _: KW_ONLY
    per_player: bool = False
    per_type: bool = False
    fixed: float | None = None

    @property
    def key(self) -> str:
        return f"payoff.{self.action}.{self.parameter}"


def names_in(formula: Formula) -> tuple[str, ...]:
    """The variables that a formula asks for."""
    if not callable(formula):
        return ()
    if hasattr(formula, "names"):
        return tuple(formula.names)
    arguments = inspect.signature(formula).parameters.values()
    return tuple(argument.name for argument in arguments if argument.default is argument.empty)


def evaluate(formula: Formula, arguments: dict[str, Array | float], space: StateSpace) -> Array:
    """A formula as a finite field ``(z…, Ω)``, which varies only along the exogenous axes that it uses."""
    with np.errstate(all="ignore"):
        try:
            given = {name: np.asarray(value) for name, value in arguments.items()}
            values = np.asarray(formula(**given) if callable(formula) else formula, dtype=float)
            shape = np.broadcast_shapes(space.unit_shape, *(value.shape for value in given.values()))
            values = np.broadcast_to(values, shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"the formula must work on NumPy arrays, element by element ({error}).") from None
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0])
        point = ", ".join(f"{name} = {np.broadcast_to(value, shape)[where]:g}" for name, value in given.items())
        raise InputError(
            f"the term is {values[where]}{' at ' + point if point else ''}. Rewrite it so that it is finite "
            "at every state."
        )
    return values


@dataclass(frozen=True)
class RivalTally:
    """How the rivals' actions add up to a term's action variables.

    ``steps[r][d]`` is what rival ``rivals[r]`` adds to the variables by taking action ``d``.
    """

    rivals: tuple[int, ...]
    steps: tuple[tuple[Outcome, ...], ...]
    n_variables: int

    @property
    def outcomes(self) -> list[Outcome]:
        """Every outcome that can happen."""
        return _enumerate(self.steps, self.n_variables)[0]

    @property
    def targets(self) -> list[Indices]:
        """The same, as the steps of `convolve`."""
        return _enumerate(self.steps, self.n_variables)[1]


@lru_cache(maxsize=256)
def _enumerate(steps: tuple[tuple[Outcome, ...], ...], n_variables: int) -> tuple[list[Outcome], list[Indices]]:
    reached, targets = [(0,) * n_variables], []
    for moves in steps:
        sums = [[add(outcome, move) for outcome in reached] for move in moves]
        reached = sorted({outcome for row in sums for outcome in row})
        if len(reached) > MAX_OUTCOMES:
            raise InputError(f"the rivals' actions give it over {MAX_OUTCOMES:,} values. Split it into simpler terms.")
        place = {outcome: index for index, outcome in enumerate(reached)}
        targets.append(np.array([[place[outcome] for outcome in row] for row in sums], dtype=np.intp))
    return reached, targets


def add(outcome: Outcome, move: Outcome) -> Outcome:
    return tuple(a + b for a, b in zip(outcome, move, strict=True))


@dataclass(frozen=True)
class TermTable:
    """One term for one player and period: ``fields`` is ``(outcomes, z…, Ω)``, in the order of the tally."""

    term: Term
    action: int
    tally: RivalTally
    fields: Array


def tabulate(
    term: Term, actions: Sequence[str], variables: Variables, space: StateSpace, player: int, period: int
) -> TermTable:
    """Evaluate a term wherever it can be needed. This depends on no choice probability, so it is done once."""
    with located(term.key):
        used = {name: variables[name] for name in sorted(names_in(term.formula))}
        chosen = {name: variable for name, variable in used.items() if variable.kind == "action"}
        states = {name: variables.field(used[name], player, period) for name in used if name not in chosen}

        counted = [(each.index, variables.players(each, player)) for each in chosen.values()]

        def steps_of(who: int) -> tuple[Outcome, ...]:
            return tuple(tuple(int(d == index and who in whom) for index, whom in counted) for d in range(len(actions)))

        rivals = tuple(j for j in range(space.n_players) if j != player and any(map(any, steps_of(j))))
        tally = RivalTally(rivals, tuple(map(steps_of, rivals)), len(chosen))
        action = actions.index(term.action)
        size = prod(np.broadcast_shapes(space.unit_shape, *map(np.shape, states.values())))
        require_memory(24 * size * len(tally.outcomes), "this term's values", "Use fewer states, or split the term.")
        fields = []
        for outcome in tally.outcomes:
            counts = dict(zip(chosen, map(float, add(outcome, steps_of(player)[action])), strict=True))
            fields.append(evaluate(term.formula, states | counts, space))
    return TermTable(term, action, tally, np.stack(fields))
