"""Follow one equilibrium continuously while a game's primitives change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ddgame.equilibrium.solve import Equilibrium, nearest_equilibrium, probability_distance
from ddgame.errors import ConvergenceError
from ddgame.model.game import Game
from ddgame.model.payoffs import TermTable
from ddgame.numerics.arrays import Array

#: A step is taken back if Newton's method moves any probability this far from the prediction, since it may then
#: have jumped to another equilibrium.
_JUMP = 0.05
_SHORTEST_STEP, _MAX_STEPS = 1e-9, 400


@dataclass(frozen=True, eq=False)
class Primitives:
    """A game at given parameters. ``absent`` players stay in the state, but nobody's payoff counts them."""

    game: Game
    theta: Array
    market_type: int = 0
    fixed: dict[str, float] | None = None
    absent: frozenset[int] = frozenset()

    def tables(self, player: int, period: int, weight: float) -> list[TermTable]:
        """The player's terms, each with its coefficient, times ``weight``, fixed."""
        parameters = self.game.parameters
        own = parameters.coefficients(self.theta, self.market_type)[player]
        values = dict(zip(parameters.columns, own, strict=True)) | parameters.fixed | (self.fixed or {})
        absent = frozenset() if player in self.absent else self.absent
        return [
            replace(table, term=replace(table.term, fixed=weight * values[table.term.parameter]))
            for table in self.game.payoff_tables(player, period, absent)
        ]


def blend(start: Primitives, end: Primitives, share: float) -> Game:
    """The game whose payoffs, transitions and discount factor are ``share`` of the way from ``start`` to ``end``."""
    parts: Sequence[tuple[Primitives, float]] = [each for each in ((start, 1 - share), (end, share)) if each[1]]
    game = end.game
    tables = {
        (player, period): [table for part, weight in parts for table in part.tables(player, period, weight)]
        for player, period in np.ndindex(game.n_roles, game.n_periods)
    }
    matrices = {
        state.name: reduce(np.add, (weight * part.game.all_matrices(state) for part, weight in parts))
        for state in game.states
    }
    discount = sum(weight * part.game.discount for part, weight in parts)
    return game.with_transitions(matrices).with_discount(discount).with_payoff_tables(tables)


def follow(start: Primitives, policy: Array, end: Primitives) -> Equilibrium:
    """The equilibrium of ``end`` that lies on the same branch as ``policy``, an equilibrium of ``start``.

    Raises
    ------
    ConvergenceError
        If the branch ends on the way, as it does at a fold.
    """
    share, step, residual = 0.0, 1.0, np.inf
    slope = np.zeros_like(policy)
    for _ in range(_MAX_STEPS):
        target = min(share + step, 1.0)
        game, predicted = blend(start, end, target), policy + (target - share) * slope
        try:
            found = nearest_equilibrium(game, np.empty(0), predicted, max_iterations=8)
            residual = found.residual
            accepted = found.converged and (
                game.n_players == 1 or probability_distance(game, found.policy, predicted) < _JUMP
            )
        except (ConvergenceError, np.linalg.LinAlgError):
            accepted = False
        if accepted and target == 1.0:
            return found
        if accepted:
            slope, policy, share, step = (
                (found.policy - policy) / (target - share),
                found.policy,
                target,
                2 * (target - share),
            )
        elif (step := (target - share) / 3) < _SHORTEST_STEP:
            break
    raise ConvergenceError(
        f"The baseline equilibrium could be followed only {share:.1%} of the way; the next step left a residual of "
        f"{residual:.1e}. Its branch seems to end there, so play would have to jump to another equilibrium. Make a "
        "smaller change, or list the new game's equilibria with `ddgame solve --starts`."
    )
