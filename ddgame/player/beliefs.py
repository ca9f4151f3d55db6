"""A player's expected payoffs, given the rivals' choice probabilities."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ddgame.model.game import Game
from ddgame.model.payoffs import Outcome, RivalTally, TermTable, add
from ddgame.numerics.arrays import Array

#: Each player's choice probabilities, ``(A, z…, Ω)``.
Ccps = Sequence[Array]


def outcome_probabilities(tally: RivalTally, ccps: Ccps) -> dict[Outcome, Array]:
    """The law of a term's action variables at every state, adding one independent rival at a time.

    For one count this is the Poisson-binomial recursion.
    """
    law = {(0,) * tally.n_variables: np.ones(1)}
    for rival, moves in zip(tally.rivals, tally.steps, strict=True):
        updated: dict[Outcome, Array] = {}
        for outcome, mass in law.items():
            for move, probability in zip(moves, ccps[rival], strict=True):
                reached = add(outcome, move)
                updated[reached] = updated[reached] + mass * probability if reached in updated else mass * probability
        law = updated
    return law


def expected_terms(tables: Sequence[TermTable], ccps: Ccps) -> list[Array]:
    """Each term as a field: the mean of the term over the rivals' actions, not the term at their mean."""
    laws = {tally: outcome_probabilities(tally, ccps) for tally in {table.tally for table in tables} if tally.rivals}
    return [
        reduce(np.add, (mass * table.fields[outcome] for outcome, mass in laws[table.tally].items()))
        if table.tally.rivals
        else next(iter(table.fields.values()))
        for table in tables
    ]


def expected_columns(
    game: Game, player: int, period: int, ccps: Ccps, block_shape: tuple[int, ...]
) -> tuple[tuple[tuple[int, ...], ...], list[Array]]:
    """The player's payoff features, in groups that vary along the same exogenous axes.

    A feature stays as small as the axes that it uses and those of ``block_shape``, so with one player most of
    them cost almost nothing however many states there are.

    Returns
    -------
    layout, groups
        The columns in each group, and the groups ``(A, z…, k, Ω)``. The last group is the single column of
        payoffs with fixed coefficients, numbered after the free ones.
    """
    tables, free = game.payoff_tables(player, period), game.parameters.columns
    parts: list[list[tuple[int, Array]]] = [[] for _ in range(len(free) + 1)]
    for table, values in zip(tables, expected_terms(tables, ccps), strict=True):
        if table.term.fixed is None:
            parts[free.index(table.term.parameter)].append((table.action, values))
        else:
            parts[-1].append((table.action, table.term.fixed * values))
    members: dict[tuple[tuple[int, ...], bool], list[int]] = {}
    for column, terms in enumerate(parts):
        shape = tuple(map(max, block_shape, game.space.unit_shape, *(values.shape for _, values in terms)))
        members.setdefault((shape, column == len(free)), []).append(column)
    groups = []
    for (shape, _), columns in members.items():
        group = np.zeros((game.n_actions, *shape[:-1], len(columns), shape[-1]))
        for place, column in enumerate(columns):
            for action, values in parts[column]:
                group[action, ..., place, :] += values
        groups.append(group)
    return tuple(map(tuple, members.values())), groups
