"""What an equilibrium means for a market: firms, entry and exit, market structure and firm values.

A firm is *active* when it takes any action but the first. Every measure here is the mean of a field over a law of the
state, so that types of market can be mixed before rates are taken.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddgame.equilibrium.solve import Equilibrium
from ddgame.equilibrium.steady_state import mover, steady_state
from ddgame.estimation.model_fit import count_law, incumbents
from ddgame.numerics.arrays import Array, weighted_sum
from ddgame.player.view import Stage, stages_of

Measures = dict[str, float]


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The measures of an equilibrium of a game with no free parameters, leaving out the ``absent`` players."""

    equilibrium: Equilibrium
    #: The largest number of active firms to report the probability of.
    most_firms: int
    absent: frozenset[int] = frozenset()

    def long_run(self, start: Array | None) -> Measures:
        """Under the steady state of the last period, which must repeat for ever."""
        return self._means(-1, steady_state(self._stages[-1], start))

    def path(self, law: Array, periods: int) -> list[Measures]:
        """Period by period, from a first law of the state."""
        last = len(self._stages) - 1
        movers, found = [mover(stage) for stage in self._stages], []
        for period in range(periods):
            found.append(self._means(min(period, last), law))
            law = movers[min(period, last)](law[..., None, :])[..., 0, :]
        return found

    def _means(self, period: int, law: Array) -> Measures:
        return {name: float((field * law).sum()) for name, field in self._fields[period].items()}

    @cached_property
    def _stages(self) -> list[Stage]:
        return stages_of(self.equilibrium.game, self.equilibrium.policy)

    @cached_property
    def _fields(self) -> list[dict[str, Array]]:
        game = self.equilibrium.game
        present = [i for i in range(game.n_players) if i not in self.absent]
        before = incumbents(game, np.moveaxis(game.space.own_points, 1, -1))
        values, found = {i: self._values(i) for i in present if i < game.n_roles}, []
        for stage in self._stages:
            ccps = np.stack([stage.ccps[i] for i in present])
            active = ccps[:, 1:].sum(axis=1)
            fields = {"firms": active.sum(axis=0)}
            if game.n_actions > 2:
                fields |= {f"taking[{name}]": ccps[:, d].sum(axis=0) for d, name in enumerate(game.actions)}
            if before is not None:
                was = before[present].reshape(len(present), *game.space.unit_shape)
                fields |= {"entries": (active * ~was).sum(axis=0), "exits": (ccps[:, 0] * was).sum(axis=0)}
                fields |= {"incumbents": was.sum(axis=0), "outsiders": (~was).sum(axis=0)}
            laws = [*count_law(active), *[np.zeros(1)] * (self.most_firms - len(present))]
            fields |= {f"markets_with[{n}]": law for n, law in enumerate(laws)}
            fields |= {
                "value" + f"[{game.player_names[i]}]" * (not game.exchangeable): each[stage.period]
                for i, each in values.items()
            }
            found.append(fields)
        return found

    def _values(self, player: int) -> list[Array]:
        """``V`` in each period, in levels, with the expected shocks included."""
        game, values = self.equilibrium.game, list[Array]()
        for stage in reversed(self._stages):
            view = stage.view(player)
            flow = view.flow(np.empty(0))
            if values:
                flow = flow + view.transition.expect(game.discount * values[-1])
            value = weighted_sum(view.ccps, flow)
            if not values and not game.finite_horizon:
                value = stage.valuation(value)
                value = value + game.discount * value.mean() / (1 - game.discount)
            values.append(value)
        return [value[..., 0, :] for value in reversed(values)]


def with_rates(measures: Measures) -> Measures:
    """Replace the counts of firms that could enter or exit by the shares of them that do."""
    shown = {name: value for name, value in measures.items() if name not in ("incumbents", "outsiders")}
    if "entries" not in measures:
        return shown
    pairs = {"entry_rate": ("entries", "outsiders"), "exit_rate": ("exits", "incumbents")}
    rates = {
        name: measures[top] / measures[base] if measures[base] > 1e-300 else np.nan
        for name, (top, base) in pairs.items()
    }
    return {name: shown[name] for name in ("firms", "entries", "exits")} | rates | shown
