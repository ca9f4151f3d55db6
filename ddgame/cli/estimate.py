"""``ddgame estimate``."""

from pathlib import Path
from typing import Any

import click

from ddgame.cli import common


@click.command()
@common.scenario_argument
@common.data_option
@common.estimation_options
@click.option(
    "--test", "tests", multiple=True, metavar="H", help="A Wald test, such as 'rn = 0'; repeat it for several."
)
@click.option("--out", type=common.FOLDER, help="A folder to save the results in.")
@common.json_option
def estimate(
    path: Path,
    data: Path | None,
    methods: tuple[str, ...],
    tests: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Estimate a game's parameters from a panel.

    With no data, the scenario's [simulate] panel is drawn and the truth is shown beside the estimates.
    """
    from ddgame.io.documents import results_document, to_json
    from ddgame.io.files import write_files
    from ddgame.io.scenario import load_scenario
    from ddgame.report.layout import estimates_sheet, fit_sheets
    from ddgame.report.terminal import progress_bars

    scenario = load_scenario(path)._overridden(**flags)
    with progress_bars():
        results = scenario._estimate(data, methods, tests)
    common.show(as_json, lambda: results_document(results), lambda: [*fit_sheets(results), estimates_sheet(results)])
    if out is not None:
        table = results.table().to_csv(index=False)
        write_files({out / "results.json": to_json(results_document(results)), out / "estimates.csv": table})
    common.finish(results.warnings, results.converged)
