"""Assemble a `Panel` from a table in long or wide form."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddgame.errors import Faults, InputError, located, suggest
from ddgame.io.coding import code_actions, code_markets, code_numbers, code_players, code_state
from ddgame.io.expressions import Expression
from ddgame.io.periods import code_periods
from ddgame.io.schema import DataTable
from ddgame.io.tables import Column, Table, name_rows, read_table
from ddgame.model.game import Game
from ddgame.model.panel import UNKNOWN, Panel
from ddgame.model.states import State
from ddgame.numerics.arrays import Array, Indices, Mask


def read_panel(source: pd.DataFrame | str | Path, game: Game, **layout: Any) -> Panel:
    """Read a panel from a DataFrame or a file.

    Parameters
    ----------
    **layout
        The keys of a scenario's ``[data]`` table, such as ``period="year"``, ``action=["a1", "a2"]``,
        ``states={"size": "pop"}`` or ``where="year > 2010"``.

    Raises
    ------
    InputError
        With every fault that was found, each under its row and column.
    """
    columns = DataTable.from_table(layout)
    if isinstance(source, pd.DataFrame):
        return _Assembler(Table(source), game, columns).panel()
    return load_panel(Path(source), game, columns)


def load_panel(path: Path, game: Game, layout: DataTable, or_default: bool = False) -> Panel:
    """With ``or_default``, a file that `simulate` wrote is read as such, whatever columns ``layout`` names."""
    with located(path):
        table = read_table(path)
        named = [layout.market, layout.period, *np.atleast_1d(layout.action)]
        standard = ["market", "period", "player", "action", *(state.name for state in game.states)]
        if or_default and not all(name in table for name in named) and list(table.frame.columns) == standard:
            layout = DataTable()
        return _Assembler(table, game, layout).panel()


class _Assembler:
    """Codes the columns, gathering all faults, and then lays them out with one row per market and period."""

    def __init__(self, table: Table, game: Game, layout: DataTable) -> None:
        self.table, self.game, self.layout, self.faults = table, game, layout, Faults()
        self.wide = isinstance(layout.action, list) or (game.n_players == 1 and layout.player is None)
        self.rows = table.frame.index
        if not len(table):
            raise InputError("the panel has no rows. Check the file.")
        self.selected = self._where()

    def panel(self) -> Panel:
        game, layout, faults = self.game, self.layout, self.faults
        for name in layout.states.keys() - {state.name for state in game.states}:
            faults.add(f"data.states.{name}: not a state. {suggest(name, (state.name for state in game.states))}")
        with faults.at():
            ids, market = code_markets(self.table.column(layout.market, "data.market"))
        with faults.at():
            period, dated = code_periods(self.table.column(layout.period, "data.period"), game, layout, self.selected)
        player = np.zeros(len(self.table), dtype=np.intp)
        if not self.wide:
            with faults.at():
                column = self.table.column(layout.player or "player", "data.player")
                player = code_players(column, game.player_names, self.selected)
        action = self._code(layout.action, "data.action", partial(code_actions, actions=game.actions), per_player=True)
        states = [self._state(state) for state in game.states]
        weight = self._weight()
        faults.raise_any()

        placed = (market >= 0) & dated & (player >= 0)
        grid = _Grid(self, np.flatnonzero(placed), market, period, player)
        exogenous = [grid.shared(codes[:, 0], state.name) for state, codes in zip(game.exogenous, states, strict=False)]
        own = [grid.by_player(codes) for codes in states[len(exogenous) :]]
        panel = Panel(
            game=game,
            market_ids=ids[grid.markets],
            market=grid.market,
            period=grid.period,
            exogenous=np.array(exogenous, dtype=np.intp).reshape(len(exogenous), len(grid.market)).T,
            own=np.moveaxis(np.array(own, dtype=np.intp).reshape(len(own), len(grid.market), game.n_players), 0, -1),
            action=grid.by_player(action),
            selected=grid.by_player(self.selected[:, None].astype(np.intp)) == 1,
            weight=None if weight is None else grid.shared(weight, str(layout.weight)),
        )
        underivable = self._fill_lags(panel, grid)
        faults.raise_any()
        return replace(panel, dropped=self._dropped(panel, placed, underivable))

    def _where(self) -> Mask:
        """A row is left out if the filter is false, or if a cell that the filter needs is missing."""
        selected = np.ones(len(self.table), dtype=bool)
        if self.layout.where is None:
            return selected
        with located("data.where"):
            test, values = Expression(self.layout.where, text_allowed=True), {}
            for name in test.names:
                column = self.table.column(name, "data.where")
                as_text = name in test.text_names
                values[name] = np.array(column.texts)[column.codes] if as_text else code_numbers(column, selected)
            try:
                outcome = np.nan_to_num(test(**values)) != 0
            except (TypeError, ValueError):
                raise InputError("a column is used both as text and as a number. Use it one way.") from None
            if not (selected := selected & outcome).any():
                raise InputError("it leaves no row. Correct the filter.")
        return selected

    def _code(self, names: str | list[str], key: str, coder: Callable[..., Indices], per_player: bool) -> Indices:
        """``(rows, columns)``: a column for each player in wide form, else one."""
        names, wanted = np.atleast_1d(names).tolist(), self.game.n_players if per_player and self.wide else 1
        codes = np.full((len(self.table), wanted), UNKNOWN)
        if len(names) != wanted:
            form = "a list of columns, one for each player, as in wide form" if wanted > 1 else "one column"
            self.faults.add(f"{key}: give {form}." + f" The model has {wanted} players." * (wanted > 1))
            return codes
        for place, name in enumerate(names):
            with self.faults.at():
                codes[:, place] = coder(self.table.column(name, key), needed=self.selected)
        return codes

    def _state(self, state: State) -> Indices:
        names, per_player = self.layout.states.get(state.name, state.name), state in self.game.own
        coder: Callable[..., Indices] = partial(code_state, state=state)
        if state.is_last_action:
            if state.name not in self.layout.states and state.name not in self.table:
                return np.full((len(self.table), self.game.n_players if self.wide else 1), UNKNOWN)
            if np.array_equal(state.values, np.arange(self.game.n_actions)):
                coder = partial(code_actions, actions=self.game.actions)
        return self._code(names, f"data.states.{state.name}", coder, per_player)

    def _weight(self) -> Array | None:
        if self.layout.weight is None:
            return None
        with self.faults.at():
            column: Column = self.table.column(self.layout.weight, "data.weight")
            valid = np.isfinite(column.numbers) & (column.numbers >= 0)
            column.refuse(~valid, self.selected, "is not a weight. Give a number that is not negative.")
            return np.where(valid, column.numbers, 0.0)[column.codes]
        return None

    def _fill_lags(self, panel: Panel, grid: "_Grid") -> Mask:
        """Take a ``last_action`` state from the row before where it is not given, and check it where it is."""
        rows, unknown = panel.follows, np.zeros(len(panel.market), dtype=bool)
        for index, state in enumerate(self.game.own):
            if state.is_last_action:
                lag, before = panel.own[rows, :, index], panel.action[rows - 1]
                clash = (lag >= 0) & (before >= 0) & (lag != before) & panel.selected[rows]
                if clash.any():
                    row, player = np.nonzero(clash)
                    now, then = (grid.source[rows[row] - back, player] for back in (0, 1))
                    self.faults.add(
                        f"{name_rows(self.rows, now)}: '{state.name}' of player {self.game.player_names[player[0]]} "
                        f"contradicts its action in the period before (row {self.rows[then[0]]}). Correct one, or "
                        "leave the column out to have it derived."
                    )
                panel.own[rows, :, index] = np.where(lag >= 0, lag, before)
                unknown |= (panel.own[:, :, index] < 0).any(axis=1)
        return unknown

    def _dropped(self, panel: Panel, placed: Mask, underivable: Mask) -> dict[str, int]:
        per_row = self.game.n_players if self.wide else 1
        acted = panel.selected & (panel.action >= 0)
        counts = {
            "left out by data.where": per_row * (~self.selected).sum(),
            "no market, period or player": per_row * (self.selected & ~placed).sum(),
            "no action": (panel.selected & ~acted).sum(),
            "no previous period to take the last action from": acted[underivable].sum(),
            "a state is missing": acted[~panel.state_known & ~underivable].sum(),
        }
        if not panel.usable.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items() if count)
            hint = " If periods are more than 1 apart, set data.period_step." * (not len(panel.follows))
            raise InputError(f"no choice can be used ({reasons}).{hint}")
        return {reason: int(count) for reason, count in counts.items() if count}


class _Grid:
    """The panel's rows, one per market and period, and the table row that each player's cell comes from."""

    def __init__(self, owner: _Assembler, rows: Indices, market: Indices, period: Indices, player: Indices) -> None:
        self._owner = owner
        rows = rows[np.isin(market[rows], market[rows][owner.selected[rows]])]
        if not len(rows):
            raise InputError("no selected row has a market, a period and a player. Check those columns.")
        # A selected row sorts first, so a copy that the filter leaves out gives way to it.
        rows = rows[np.lexsort((~owner.selected[rows], player[rows], period[rows], market[rows]))]
        fresh = np.append(True, (np.diff(market[rows]) != 0) | (np.diff(period[rows]) != 0))
        repeated = np.append(False, ~fresh[1:] & (np.diff(player[rows]) == 0))
        if len(twins := np.flatnonzero(repeated & owner.selected[rows])):
            owner.faults.add(
                f"{name_rows(owner.rows, rows[twins])}: a duplicate of row {owner.rows[rows[twins[0] - 1]]}, with the "
                f"same market{' and period' if owner.wide else ', period and player'}. Remove one of them."
            )
        self.markets, self.market = np.unique(market[rows[fresh]], return_inverse=True)
        self.period = period[rows[fresh]]
        self.source = np.full((len(self.market), owner.game.n_players), UNKNOWN)
        if owner.wide:
            self.source[:] = rows[fresh, None]
        else:
            self.source[(np.cumsum(fresh) - 1)[~repeated], player[rows[~repeated]]] = rows[~repeated]

    def by_player(self, codes: Indices) -> Indices:
        """``(n, N)`` from a column for each player, or from one column in long form."""
        return np.where(self.source >= 0, codes[self.source, np.arange(codes.shape[1])], UNKNOWN)

    def shared(self, values: np.ndarray, name: str) -> np.ndarray:
        """``(n,)`` from a column on which the players of one market and period must agree."""
        spread = self.by_player(values[:, None])
        common = spread.max(axis=1)
        if len(clash := np.flatnonzero(((spread >= 0) & (spread != common[:, None])).any(axis=1))):
            self._owner.faults.add(
                f"{name_rows(self._owner.rows, self.source[clash].max(axis=1))}: '{name}' differs between the players "
                "of one market and period. Correct it, or make it an own state."
            )
        return common
