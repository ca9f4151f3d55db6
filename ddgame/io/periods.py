"""Turn a column of periods into consecutive whole numbers."""

import numpy as np

from ddgame.errors import InputError
from ddgame.io.schema import DataTable
from ddgame.io.tables import Column
from ddgame.model.game import Game
from ddgame.numerics.arrays import Indices, Mask


def code_periods(column: Column, game: Game, layout: DataTable, needed: Mask) -> tuple[Indices, Mask]:
    """Each row's period, counted from 0, and whether it is known."""
    numbers, step = column.numbers, layout.period_step
    with np.errstate(invalid="ignore"):
        whole = (numbers % 1 == 0) & (np.abs(numbers) < 1e15)
    column.refuse(~whole & ~column.missing, needed, "is not a period. Use whole numbers, such as years.")
    known = whole[column.codes]
    if not (known & needed).any():
        raise InputError(f"no selected row has a period in column '{column.name}'. Check data.where and data.period.")
    ticks = np.where(whole, numbers, 0).astype(np.intp)
    used = ticks[column.codes][known & needed]
    first = _first_period(game, layout, int(used.min()), int(used.max()))
    period, remainder = np.divmod(ticks - first, step)
    column.refuse(
        whole & (remainder != 0), needed, f"is not a whole number of steps of {step}. Check data.period_step."
    )
    if not game.stationary:
        outside = whole & ((period < 0) | (period >= game.n_periods))
        remedy = "Raise model.periods, or leave such rows out with data.where."
        column.refuse(outside, needed, f"is outside the model's {game.n_periods} periods. {remedy}")
    return period[column.codes], known & (remainder == 0)[column.codes]


def _first_period(game: Game, layout: DataTable, earliest: int, latest: int) -> int:
    """The label of the model's first period."""
    if layout.first_period is not None:
        return layout.first_period
    if game.stationary or (latest - earliest) // layout.period_step + 1 >= game.n_periods or earliest == 0:
        return earliest
    if earliest >= 1 and latest <= game.n_periods and layout.period_step == 1:
        return 1
    raise InputError(
        f"the panel covers fewer periods than the model's {game.n_periods}, so it is not clear where it starts. Set "
        "data.first_period to the label of the model's first period."
    )
