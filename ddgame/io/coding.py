"""Turn a column's labels into the game's indices. A missing cell is `UNKNOWN`; a wrong one is refused by row."""

from collections.abc import Sequence

import numpy as np

from ddgame.errors import suggest
from ddgame.io.tables import Column, normal
from ddgame.model.panel import UNKNOWN
from ddgame.model.states import State
from ddgame.numerics.arrays import Array, Indices, Mask


def code_markets(column: Column) -> tuple[np.ndarray, Indices]:
    """The markets' labels in a fixed order, so that no result depends on the order of the rows."""
    names = np.array([text if isinstance(each, float) else str(each).strip() for each, text in _pairs(column)])
    present = np.flatnonzero(~column.missing)
    order = present[np.lexsort((names[present], column.numbers[present]))]
    fresh = np.append(True, names[order][1:] != names[order][:-1])[: len(order)]
    index = np.full(len(names), UNKNOWN)
    index[order] = np.cumsum(fresh) - 1
    return names[order][fresh], index[column.codes]


def code_players(column: Column, players: Sequence[str], needed: Mask) -> Indices:
    index = _by_name(column, players)
    bad = (index == UNKNOWN) & ~column.missing
    column.refuse(bad, needed, f"is not in model.players. {suggest(_first(column, bad), players)}")
    return index[column.codes]


def code_actions(column: Column, actions: Sequence[str], needed: Mask) -> Indices:
    """Names, or 0-based indices. With two actions, no and false are the first, and yes and true the second."""
    index, numbers = _by_name(column, actions), column.numbers
    numeric = np.array([text[:1] not in "tfyn" for text in column.texts]) | (len(actions) == 2)
    # Where the actions' own names are numbers, an index could be mistaken for a name.
    if (index == UNKNOWN)[~column.missing].all() or not any(name.strip().isdigit() for name in actions):
        index = np.where((index == UNKNOWN) & numeric & np.isin(numbers, range(len(actions))), numbers, index)
    bad = (index == UNKNOWN) & ~column.missing
    listing = ", ".join(f"{d} for {name}" for d, name in enumerate(actions))
    if np.isin(numbers[~column.missing], range(1, len(actions) + 1)).all():
        remedy = f"The column seems to be coded from 1, but indices count from 0: {listing}. Subtract 1."
    else:
        remedy = f"Use a name, or an index: {listing}. {suggest(_first(column, bad), actions)}"
    column.refuse(bad, needed, f"is not an action. {remedy}")
    return index.astype(np.intp)[column.codes]


def code_state(column: Column, state: State, needed: Mask) -> Indices:
    """The grid point that each value is, allowing for rounding by a spreadsheet or a 32-bit float."""
    grid, numbers = state.values, column.numbers
    order = np.argsort(grid)
    nearest = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, np.nan_to_num(numbers))]
    spacing = np.diff(grid[order]).min() if len(grid) > 1 else max(abs(grid[0]), 1.0)
    slack = np.maximum(_half_last_digit(column.texts), 2e-7 * np.abs(grid[nearest]) + 1e-9 * spacing)
    matched = np.abs(numbers - grid[nearest]) <= np.minimum(slack, 0.05 * spacing)
    shown = [f"{value:.6g}" for value in grid]
    listing = ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-2:]])
    remedy = f"Correct it, or change {state.key}.values."
    column.refuse(~matched & ~column.missing, needed, f"is off the grid of '{state.name}' ({listing}). {remedy}")
    return np.where(matched, nearest, UNKNOWN)[column.codes]


def code_numbers(column: Column, needed: Mask) -> Array:
    """Plain numbers, with NaN for a missing cell."""
    column.refuse(~np.isfinite(column.numbers) & ~column.missing, needed, "is not a number. Correct it.")
    return column.numbers[column.codes]


def _pairs(column: Column) -> list[tuple[object, str]]:
    return list(zip(column.labels, column.texts, strict=True))


def _by_name(column: Column, names: Sequence[str]) -> Indices:
    exact = {name: index for index, name in enumerate(names)}
    loose = {normal(name): index for index, name in enumerate(names)}
    return np.array(
        [
            exact.get(str(label).strip(), loose.get(text, loose.get(text.removesuffix(".0"), UNKNOWN)))
            for label, text in _pairs(column)
        ]
    )


def _first(column: Column, bad: Mask) -> str:
    return column.texts[int(bad.argmax())]


def _half_last_digit(texts: Sequence[str]) -> Array:
    """How far each number, as it is written, can be from the value that it was rounded from."""

    def half(text: str) -> float:
        digits, _, exponent = text.partition("e")
        power = int(exponent) if exponent.lstrip("+-").isdecimal() and len(exponent) < 5 else 0
        return 0.5000001 * 10.0 ** min(power - len(digits.partition(".")[2]), 300)

    return np.array([half(text) for text in texts])
