"""``ddgame estimate``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ddgame.cli import common


@click.command()
@common.scenario_argument
@common.data_option
@common.estimation_options
@click.option("--out", type=common.FOLDER, help="A folder to save the results in.")
@common.json_option
def estimate(
    path: Path, data: Path | None, methods: tuple[str, ...], out: Path | None, as_json: bool, **flags: Any
) -> None:
    """Estimate a game's parameters from a panel.

    With no data, the scenario's [simulate] panel is drawn and the truth is shown beside the estimates.
    """
    from ddgame.errors import located
    from ddgame.estimation.driver import run_estimation
    from ddgame.estimation.methods import choose_methods
    from ddgame.io.documents import results_document, to_json
    from ddgame.io.files import write_files
    from ddgame.io.scenario import load_scenario
    from ddgame.numerics.parallel import resolve_jobs
    from ddgame.report.layout import estimates_sheet
    from ddgame.report.terminal import progress_bars

    scenario = load_scenario(path)._overridden(**flags)
    game = scenario.game
    with located(path):
        chosen = choose_methods(game, methods or scenario.methods)
    with progress_bars():
        panel, options = scenario.panel(data), scenario.options
        with located(path):
            results = run_estimation(game, panel, chosen, options, resolve_jobs(flags["jobs"]))
    if data is None and not scenario._has_data:
        results = replace(results, truth=scenario._truth())
    common.show(as_json, lambda: results_document(results), lambda: [estimates_sheet(results)])
    if out is not None:
        table = results.table().to_csv(index=False)
        write_files({out / "results.json": to_json(results_document(results)), out / "estimates.csv": table})
    common.finish(results.warnings, results.converged)
