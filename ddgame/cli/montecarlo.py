"""``ddgame montecarlo``."""

from pathlib import Path
from typing import Any

import click

from ddgame.cli import common


@click.command()
@common.scenario_argument
@click.option("--reps", type=click.IntRange(1, 1_000_000), default=100, show_default=True, help="Replications.")
@click.option("--ccps", type=click.Choice(["true", "estimated"]), help="The first stage. [default: the scenario's]")
@common.estimation_options
@common.json_option
def montecarlo(path: Path, reps: int, ccps: str | None, methods: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Simulate and estimate many times: mean, bias, RMSE, coverage, failures and time for each method."""
    from ddgame.errors import located
    from ddgame.io.documents import montecarlo_document
    from ddgame.io.scenario import load_scenario
    from ddgame.numerics.parallel import resolve_jobs
    from ddgame.report.layout import montecarlo_sheets
    from ddgame.report.terminal import progress_bars

    scenario = load_scenario(path)._overridden(**flags)
    with progress_bars():
        experiment = scenario._experiment(methods, ccps)
        with located(path):
            studies = list(experiment.run(reps, resolve_jobs(flags["jobs"])).values())
    failures = [
        f"{each.method}: {each.failures} of {reps} replications failed and are left out."
        for each in studies
        if each.failures
    ]
    common.show(
        as_json, lambda: {"warnings": failures} | montecarlo_document(studies), lambda: montecarlo_sheets(studies)
    )
    common.finish(failures, all(each.failures < reps for each in studies))
