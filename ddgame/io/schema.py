"""The keys and types of a scenario's tables. `Options` and `FirstStage` describe ``[estimation]``."""

from typing import Any, Literal

from pydantic import Field

from ddgame.model.limits import MAX_POINTS
from ddgame.settings import Settings

Table = dict[str, Any]
Unknown = Literal["estimate"]
_NUMBER_OR_ESTIMATE = "a number or 'estimate'"


class ScenarioTables(Settings):
    model: Table = Field(description="a [model] table with `actions` and `discount`")
    exogenous: Table = Field(default={}, description="one [exogenous.NAME] table for each state")
    own: Table = Field(default={}, description="one [own.NAME] table for each state")
    payoff: dict[str, Table] = Field(description="one [payoff.ACTION] table for each action that pays")
    parameters: Table | None = Field(default=None, description="a [parameters] table")
    simulate: Table | None = Field(default=None, description="a [simulate] table")
    data: Table = Field(default={}, description="a [data] table")
    estimation: Table = Field(default={}, description="an [estimation] table")
    counterfactual: Table = Field(default={}, description="a [counterfactual] table")

    def binned_states(self) -> list[tuple[str, str]]:
        """The table and name of each state whose grid comes from the panel."""
        states = [(kind, name, state) for kind in ("exogenous", "own") for name, state in getattr(self, kind).items()]
        grids = [(kind, name, state.get("values")) for kind, name, state in states if isinstance(state, dict)]
        return [
            (kind, name)
            for kind, name, grid in grids
            if isinstance(grid, dict) and grid.keys() & {"quantiles", "edges"}
        ]


class ModelTable(Settings):
    players: int | list[str] = Field(default=1, description="a number of players or a list of their names")
    actions: list[str] = Field(description="a list of two or more names")
    discount: float = Field(description="a number such as 0.95")
    shocks: str = Field(default="logit", description="'logit' or 'normal'")
    periods: int | None = Field(default=None, description="a whole number")
    types: int = Field(default=1, description="a whole number")
    exchangeable: bool = Field(default=False, description="true or false")
    finite_horizon: bool = Field(default=False, description="true or false")


class StateTable(Settings):
    values: list[float] | Table | None = Field(default=None, description="a list of numbers, or a table with `points`")
    transition: str | Table = Field(description="'estimate', 'last_action' or a table such as { matrix = [[...]] }")


class EvenGrid(Settings):
    first: float = Field(alias="from", description="a number")
    to: float = Field(description="a number")
    points: int = Field(ge=1, le=MAX_POINTS, description=f"a whole number from 1 to {MAX_POINTS:,}")


class Ar1Grid(Settings):
    points: int = Field(ge=1, le=MAX_POINTS, description=f"a whole number from 1 to {MAX_POINTS:,}")
    span: float | Literal["quantile"] = Field(description="a number of standard deviations, or 'quantile'")


class BinnedGrid(Settings):
    quantiles: int | None = Field(default=None, ge=2, le=MAX_POINTS, description="a number of bins, from 2")
    edges: list[float] | None = Field(default=None, min_length=1, description="a list of the cuts between the bins")


class EstimableTable(Settings):
    estimate: bool = Field(default=False, description="true or false")
    pooled: bool = Field(default=False, description="true or false")


class MatrixTable(EstimableTable):
    matrix: list[list[float]] | Unknown = Field(description="a list of rows of finite numbers, or 'estimate'")


class CountsTable(EstimableTable):
    counts: list[list[float]] = Field(description="a list of rows of finite numbers")


class Ar1Table(EstimableTable):
    ar1: float | Unknown = Field(description=_NUMBER_OR_ESTIMATE)
    sigma: float | Unknown | None = Field(default=None, description=_NUMBER_OR_ESTIMATE)
    intercept: float | Unknown | None = Field(default=None, description=_NUMBER_OR_ESTIMATE)
    shift: dict[str, float | Unknown] = Field(default={}, description="a table such as { active = 0.5 }")


class IncrementsTable(EstimableTable):
    increments: list[float] | Unknown = Field(description="a list of counts or probabilities, or 'estimate'")
    reset: str | None = Field(default=None, description="the name of an action")


class ByActionTable(Settings):
    by_action: Table = Field(description="a table with a transition for each action")


class ByPeriodTable(Settings):
    by_period: list[Any] = Field(min_length=1, description="a list with a transition for each period")


class TermTable(Settings):
    term: str | float = Field(description="an expression in quotes")
    per_player: bool = Field(default=False, description="true or false")
    per_type: bool = Field(default=False, description="true or false")
    fixed: float | None = Field(default=None, description="a number")


class SimulateTable(Settings):
    markets: int = Field(ge=1, description="a positive whole number")
    periods: int = Field(ge=1, description="a positive whole number")
    seed: int = Field(default=0, ge=0, description="a whole number that is not negative")
    initial: dict[str, float] = Field(default={}, description="a table of first values, such as { alive = 1 }")
    equilibrium: int | None = Field(
        default=None, ge=1, description="its number in the list from `ddgame solve --starts`"
    )
    starts: int = Field(default=300, ge=1, le=1_000_000, description="a whole number from 1 to 1,000,000")


class CounterfactualTable(Settings):
    parameters: Table = Field(default={}, description="a table of new values")
    scale: Table = Field(default={}, description="a table of factors")
    shift: Table = Field(default={}, description="a table of amounts to add")
    discount: float | None = Field(default=None, description="a number such as 0.9")
    transitions: Table = Field(default={}, description="a table with a new transition for each state that changes")
    remove: list[str | int] = Field(default=[], description="a list of players")
    periods: int = Field(default=20, ge=1, description="a positive whole number")
    baseline: Literal["estimates", "parameters"] | None = Field(default=None, description="'estimates' or 'parameters'")


class DataTable(Settings):
    """Where a panel is, and what its columns mean."""

    file: str | None = Field(default=None, description="a path, relative to the scenario")
    market: str = Field(default="market", description="a column's name")
    period: str = Field(default="period", description="a column's name")
    player: str | None = Field(default=None, description="a column's name")
    action: str | list[str] = Field(default="action", description="a column's name, or a list with one for each player")
    states: dict[str, str | list[str]] = Field(default={}, description="a table from states to columns")
    where: str | None = Field(default=None, description="an expression in quotes")
    weight: str | None = Field(default=None, description="a column's name")
    first_period: int | str | None = Field(default=None, description="a period, written as in the panel")
    period_step: int = Field(default=1, ge=1, le=10**9, description="a positive whole number")
    frequency: Literal["year", "half", "quarter", "month", "week", "day"] | None = Field(
        default=None, description="'year', 'half', 'quarter', 'month', 'week' or 'day'"
    )
    date_order: Literal["dmy", "mdy"] | None = Field(default=None, description="'dmy' or 'mdy'")
    bins: dict[str, list[float] | Literal["quantiles"]] = Field(
        default={}, description="a table with, for each binned state, its cuts or 'quantiles'"
    )
    absent: Literal["drop", "inactive"] | None = Field(default=None, description="'drop' or 'inactive'")
    absent_states: dict[str, float] = Field(default={}, description="a table with a value for each own state")
    encoding: str | None = Field(default=None, description="an encoding's name, such as 'cp1250'")
    delimiter: str | None = Field(default=None, min_length=1, max_length=1, description="one character")
    decimal: Literal[".", ","] | None = Field(default=None, description="'.' or ','")
    sheet: str | None = Field(default=None, description="a sheet's name")

    def columns_of(self, state: str) -> list[str]:
        return _listed(self.states.get(state, state))

    def column_names(self, states: list[str]) -> list[str]:
        """The columns that a panel of these states may have."""
        own = [name for state in states for name in self.columns_of(state)]
        return [self.market, self.period, self.player or "player", *_listed(self.action), *own]


def _listed(names: str | list[str]) -> list[str]:
    return [names] if isinstance(names, str) else names
