"""Tables and progress bars in a terminal. Users' names are drawn as plain text, never as markup."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ddgame.numerics.progress import Advance, displayed
from ddgame.report.layout import Sheet


def print_sheet(sheet: Sheet) -> None:
    table = Table(box=box.HORIZONTALS)
    for place, name in enumerate(sheet.header):
        table.add_column(Text(name), justify="right" if place else "left", no_wrap=True)
    for rows in (sheet.rows, sheet.summary):
        for row in rows:
            table.add_row(*map(Text, row))
        table.add_section()
    console = Console(highlight=False)
    console.print(Text(sheet.title, style="bold"), soft_wrap=True)
    # A table that is too wide runs over the edge, because cutting it would cut digits.
    Console(width=100_000, highlight=False).print(table)
    for note in sheet.notes:
        console.print(Text(note), soft_wrap=True)


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the block's tasks on standard error, if that is a terminal."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)

    @contextmanager
    def display(label: str, total: int | None) -> Iterator[Advance]:
        identifier = bars.add_task(label, total=total)
        try:
            yield lambda steps: bars.advance(identifier, steps)
        finally:
            bars.remove_task(identifier)

    if console.is_terminal:
        with bars, displayed(display):
            yield
    else:
        yield
