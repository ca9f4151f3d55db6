"""How a player's choice values respond to its rivals' choice probabilities in the same period."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddgame.model.space import CountSpace
from ddgame.numerics.arrays import Array
from ddgame.numerics.kronecker import apply_row_kronecker, expect_chains
from ddgame.player.beliefs import expected_terms
from ddgame.player.transition import expected_move, own_moves, rivals_move
from ddgame.player.view import Stage


def gaps_of(values: Array) -> Array:
    """``(N, A, …)`` choice values as ``(N, A−1, …)`` gaps."""
    return values[:, 1:] - values[:, :1]


@dataclass(frozen=True, eq=False)
class Effects:
    """``∂v_id / ∂p_gk``, of shape ``(N, A, G, A−1, z…, Ω)``.

    A group ``g`` is one rival. In an exchangeable game it is all the rivals in one own state, who read the market as
    another state of the same policy. The methods take columns ``(N, A−1, z…, K, Ω)`` of changes in the policy.
    """

    stage: Stage
    slopes: Array

    def of_probabilities(self, change: Array) -> Array:
        return self._apply(self.slopes, change)

    def of_gaps(self, change: Array) -> Array:
        return self._apply(self._gap_slopes, change)

    def settle(self, right: Array) -> Array:
        """The change in the gaps, once everyone has responded within the period to a push of ``right``."""
        roles, moves, *lead, width, n = right.shape
        if self.stage.game.exchangeable:
            # The states of one z are coupled, since each is how some firm sees another.
            units = np.eye(moves * n).reshape(-1, moves, n).swapaxes(0, 1).reshape(1, moves, *(1,) * len(lead), -1, n)
            slopes = np.moveaxis(gaps_of(self.of_gaps(units))[0], 0, -2).reshape(*lead, -1, moves * n).mT
            columns = np.moveaxis(right[0], 0, -2).reshape(*lead, width, -1).mT
            solved = np.linalg.solve(np.eye(moves * n) - slopes, columns)
            return np.moveaxis(solved.mT.reshape(*lead, width, moves, n), -2, 0)[None]
        size = roles * moves
        slopes = np.moveaxis(gaps_of(self._gap_slopes).reshape(size, size, *lead, n), (0, 1), (-2, -1))
        columns = np.moveaxis(right.reshape(size, *lead, width, n), (0, -2), (-2, -1))
        return np.moveaxis(np.linalg.solve(np.eye(size) - slopes, columns), (-2, -1), (0, -2)).reshape(right.shape)

    @cached_property
    def _gap_slopes(self) -> Array:
        game = self.stage.game
        jacobian = game.shock_law.jacobian(game.space.by_group(self.stage.gaps).swapaxes(0, 1))
        return np.einsum("idjk...,kej...->idje...", self.slopes, jacobian)

    def _apply(self, slopes: Array, change: Array) -> Array:
        return np.einsum("idje...w,je...kw->id...kw", slopes, self.stage.game.space.by_group(change))


def rival_effects(stage: Stage, coefficients: Array, following: Array) -> Effects:
    """The `Effects` at coefficients ``(N, K)``, given next period's ``V``, ``(N, z…, Ω)``.

    A choice value is linear in any one rival's probabilities, so its derivative is the change when that rival takes
    action ``k`` for certain instead of action 0.
    """
    game, n_actions = stage.game, stage.game.n_actions
    certain = np.eye(n_actions).reshape(n_actions, n_actions, *(1,) * (stage.gaps.ndim - 2))
    groups = len(game.space.by_group(stage.gaps))
    slopes = np.zeros((game.n_roles, n_actions, groups, n_actions - 1, *stage.gaps.shape[2:]))
    futures = [game.discount * expect_chains(game.chains(stage.period), each) for each in following]
    for group, (j, members, ccps, moves, mixed) in enumerate(_groups(stage)):
        for i, k in np.ndindex(game.n_roles, n_actions - 1):
            if i == j:
                continue
            slope = slopes[i, :, group, k]
            if game.dependence.block_rivals[i]:
                factors = [*mixed[:j], moves[j, k + 1] - moves[j, 0], *mixed[j + 1 :]]
                factors[i] = moves[i]
                if game.exchangeable:
                    factors[1:] = [rivals_move(game, factors[1:])]
                slope += apply_row_kronecker(factors, futures[i])
            tables = [table for table in game.payoff_tables(i, stage.period) if j in table.tally.rivals]
            changes = expected_terms(tables, [*ccps[:j], certain[k + 1] - certain[0], *ccps[j + 1 :]])
            for table, change in zip(tables, changes, strict=True):
                name, fixed = table.term.parameter, table.term.fixed
                slope[table.action] += (
                    coefficients[i, game.parameters.columns.index(name)] if fixed is None else fixed
                ) * change
            slope *= members
    return Effects(stage, slopes)


def _groups(stage: Stage) -> Iterator[tuple[int, Array | int, list[Array], Array, list[Array]]]:
    """For each group: where one member stands among the players, the group's size, and all players' behaviour."""
    game, space = stage.game, stage.game.space
    ccps, moves = list(stage.ccps), own_moves(game, stage.period)
    if not isinstance(space, CountSpace):
        mixed = list(map(expected_move, moves, ccps))
        yield from ((j, 1, ccps, moves, mixed) for j in range(game.n_players))
        return
    states, places = np.arange(space.block_size), np.arange(game.n_players)[:, None]
    for group, members in enumerate(space.counts.T):
        # Swap the group's first member, whose place differs from state to state, with the first rival.
        first = 1 + (space.own_combinations[1:] == group).argmax(axis=0)
        order = np.where(places == 1, first, np.where(places == first, 1, places))
        swapped = list(np.moveaxis(np.stack(ccps)[order, ..., states], 1, -1))
        their_moves = np.moveaxis(moves[order, ..., states, :], 1, -2)
        yield 1, members, swapped, their_moves, list(map(expected_move, their_moves, swapped))
