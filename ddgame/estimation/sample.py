"""A panel reduced to counts. Every estimator works on these, so its cost does not grow with the rows."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ddgame.errors import InputError
from ddgame.model.game import Game
from ddgame.model.panel import Panel
from ddgame.model.space import Cells
from ddgame.numerics.arrays import Array, Indices, distinct


class Tally:
    """How often each market shows each of some events, and the totals when the markets are weighted."""

    def __init__(self, panel: Panel, rows: Indices, events: Indices, shape: tuple[int, ...]) -> None:
        weights = np.ones(len(rows)) if panel.weight is None else panel.weight[rows]
        starts = np.searchsorted(panel.market[rows], np.arange(panel.n_markets + 1))
        self.shape = shape
        #: Markets by events. An event may be stored more than once in a row, which products do not mind.
        self.by_market = csr_array((weights, events, starts), shape=(panel.n_markets, int(np.prod(shape))))

    def totals(self, market_weights: Array) -> Array:
        return (market_weights @ self.by_market).reshape(self.shape)


class Sample:
    """The observed cells, each a period and a state, with the counts of each player's actions in them.

    Attributes
    ----------
    cells
        The states seen in each period, up to the last period with data. A stationary game has one period.
    counts
        ``(A, N, n)`` over the cells of all periods in turn.
    market_weights
        How many times each market counts: 1 in the sample itself, 0, 1, 2, … in a bootstrap draw.
    """

    def __init__(self, game: Game, panel: Panel) -> None:
        panel.check_fits(game)
        self.panel, space = panel, game.space
        seen = np.flatnonzero(panel.usable.any(axis=1))
        if not len(seen):
            raise InputError("the panel has no choice whose action and state are all known. Check its columns.")
        rows = seen if len(seen) < len(panel.market) else slice(None)
        keys = space.numbers_seen(panel.exogenous[rows], panel.own[rows])
        if not game.stationary:
            keys += panel.period[seen, None] * space.n_states
        unique, cell = distinct(keys.ravel())
        self.cell_periods, numbers = np.divmod(unique, space.n_states)
        self._bounds = np.searchsorted(self.cell_periods, np.arange(self.cell_periods[-1] + 2))
        self.cells = [Cells(space, part) for part in np.split(numbers, self._bounds[1:-1])]
        #: The states of the cells of all periods in turn.
        self.all_cells = self.cells[0] if len(self.cells) == 1 else Cells(space, numbers)
        #: The cell of each row's each player; past the last cell if the row has no usable choice.
        self.row_cells = np.full(panel.action.shape, len(unique))
        self.row_cells[seen] = cell.reshape(keys.shape)
        shape, usable = (game.n_actions, game.n_roles, len(unique)), panel.usable.ravel()
        events = (panel.action * game.n_roles + space.roles) * len(unique) + self.row_cells
        self.choices = Tally(panel, np.flatnonzero(usable) // game.n_players, events.ravel()[usable], shape)
        self.market_weights = np.ones(panel.n_markets)
        self.counts = self.choices.totals(self.market_weights)

    @property
    def n_periods(self) -> int:
        return len(self.cells)

    def period_cells(self, period: int) -> slice:
        """Where one period's cells are among those of all periods."""
        return slice(int(self._bounds[period]), int(self._bounds[period + 1]))

    def reweighted(self, market_weights: Array) -> Self:
        sample = copy(self)
        sample.market_weights, sample.counts = market_weights, self.choices.totals(market_weights)
        return sample

    def take(self, fields: Array) -> Array:
        """``(T, N, L, z…, Ω)``, such as a policy, at the cells: ``(L, N, n)``."""
        parts = [cells.take_columns(np.moveaxis(each, 0, -2)) for cells, each in zip(self.cells, fields, strict=False)]
        return np.concatenate(parts, axis=1).swapaxes(1, 2)

    def market_totals(self, values: Array, players: Sequence[int] | None = None) -> Array:
        """``(markets, K)``: each market's sum of ``values`` ``(A, players · n, K)``, given at the first cells."""
        everyone = list(range(self.counts.shape[1]) if players is None else players)
        full = np.zeros((*self.counts.shape, values.shape[-1]))
        full[:, everyone, : values.shape[1] // len(everyone)] = values.reshape(
            len(values), len(everyone), -1, values.shape[-1]
        )
        return self.choices.by_market @ full.reshape(-1, values.shape[-1])

    def coverage(self, game: Game) -> dict[str, int]:
        """How thinly the panel covers the states. Each period of a non-stationary game has its own states."""
        states = game.n_states * self.n_periods
        return {
            "states": states,
            "unvisited_states": states - self.counts.shape[-1],
            "one_action_states": int(((self.counts > 0).sum(axis=0) == 1).any(axis=0).sum()),
        }
