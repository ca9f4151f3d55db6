"""The arguments, exit codes and output that the commands share."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ddgame.report.layout import Sheet

BAD_INPUT, NOT_CONVERGED = 2, 3
FILE = click.Path(path_type=Path, dir_okay=False)
FOLDER = click.Path(path_type=Path, file_okay=False)

scenario_argument = click.argument("path", metavar="SCENARIO", type=FILE)
data_option = click.option("--data", type=FILE, help="The panel, in place of the scenario's.")
method_option = click.option("--method", "methods", multiple=True, metavar="M", help="An estimator; repeat for more.")
jobs_option = click.option("--jobs", type=click.IntRange(1, 4096), metavar="N", help="Workers. [default: all cores]")
seed_option = click.option("--seed", type=click.IntRange(0), metavar="N", help="Seed of every random draw.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document and nothing else.")


def show(as_json: bool, document: Callable[[], dict[str, Any]], sheets: Callable[[], Sequence["Sheet"]]) -> None:
    """Print the JSON document or the tables, building only the one that is wanted."""
    if as_json:
        from ddgame.io.documents import to_json

        click.echo(to_json(document()), nl=False)
    else:
        from ddgame.report.terminal import print_sheet

        for sheet in sheets():
            print_sheet(sheet)


def finish(warnings: Iterable[str], converged: bool = True) -> None:
    """Print the warnings, and exit with 3 if something did not converge."""
    for message in warnings:
        click.echo(f"Warning: {message}", err=True)
    if not converged:
        raise SystemExit(NOT_CONVERGED)
