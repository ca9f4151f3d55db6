"""A file or DataFrame as columns of distinct labels, before the game gives them any meaning."""

import io
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ddgame.errors import InputError, suggest
from ddgame.io.files import read_bytes
from ddgame.numerics.arrays import Array, Indices, Mask

MAX_PANEL_BYTES = 2 << 30
_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"})
_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


def normal(text: object) -> str:
    """Text as it is compared: without case, and with its spaces tidied."""
    return " ".join(str(text).split()).casefold()


@dataclass(frozen=True, eq=False)
class Column:
    """``labels[codes]`` is the column. All parsing is done on the labels, so it does not grow with the rows."""

    name: str
    labels: list[object]
    codes: Indices
    rows: pd.Index

    @cached_property
    def texts(self) -> list[str]:
        return [normal(int(each) if isinstance(each, float) and each.is_integer() else each) for each in self.labels]

    @cached_property
    def missing(self) -> Mask:
        return np.array([text in _MISSING for text in self.texts], dtype=bool)

    @cached_property
    def numbers(self) -> Array:
        """Each label as a number, with yes and true as 1; NaN where it is none."""
        return np.array([float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text, np.nan) for text in self.texts])

    def refuse(self, bad_labels: Mask, needed: Mask, problem: str) -> None:
        """Raise if a row that is ``needed`` has one of the bad labels."""
        if len(found := np.flatnonzero(bad_labels[self.codes] & needed)):
            label = str(self.labels[self.codes[found[0]]]).strip()
            raise InputError(f"{name_rows(self.rows, found)}, column '{self.name}': '{label[:40]}' {problem}")


def name_rows(rows: pd.Index, found: Indices) -> str:
    return f"row {rows[found[0]]}" + f" (and {len(found) - 1:,} more)" * (len(found) > 1)


class Table:
    """Columns by name, whatever their case and spacing. The frame's index names the rows in messages."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(frame.columns):
            self._places.setdefault(normal(name), []).append(place)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return normal(name) in self._places

    def column(self, name: str, key: str) -> Column:
        """The column that the scenario's ``key`` names."""
        headers = [str(header).strip() for header in self.frame.columns]
        places = self._places.get(normal(name), [])
        places = [place for place in places if headers[place] == name] or places
        if not places:
            raise InputError(f"there is no column '{name}'. {suggest(name, headers)} The key {key} names it.")
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are called '{name}'. Rename all but one.")
        codes, labels = pd.factorize(self.frame.iloc[:, places[0]])
        return Column(name, [*labels.tolist(), ""], codes % (len(labels) + 1), self.frame.index)


def read_table(path: Path) -> Table:
    """Read a CSV file. Its rows are numbered as the file's lines, the header being line 1."""
    content = read_bytes(path, MAX_PANEL_BYTES)
    try:
        cells = pd.read_csv(io.BytesIO(content), header=None, dtype="category", na_filter=False, skip_blank_lines=False)
    except ValueError as error:
        raise InputError(f"cannot read it as CSV: {str(error).strip()}. Save it as UTF-8 with a header.") from None
    frame = cells.iloc[1:].set_axis(list(cells.iloc[0]), axis=1)
    return Table(frame.set_axis(frame.index + 1))
