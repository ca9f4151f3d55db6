"""The commands that estimate: ``estimate``, ``montecarlo`` and ``counterfactual``."""

from pathlib import Path
from typing import Any

import click

from ddgame.cli import common


@click.command()
@common.scenario_argument
@common.data_option
@click.option("--test", "tests", multiple=True, metavar="H", help="A Wald test, such as 'rn = 0'. May be repeated.")
@common.estimation_options
def estimate(path: Path, data: Path | None, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Estimate a game's parameters from a panel.

    With no data, the scenario's [simulate] panel is drawn and the truth is shown beside the estimates.
    """
    from ddgame.io.documents import results_document
    from ddgame.io.runs import run_estimate
    from ddgame.report.layout import estimates_sheet, fit_sheets

    with common.long_run(path, data, out, flags, "estimate") as run:
        results = run_estimate(run.plan, for_saving=out is not None)
    common.show(as_json, lambda: results_document(results), lambda: [*fit_sheets(results), estimates_sheet(results)])
    if out is not None:
        from ddgame.report.export import save_estimates

        # A failed run is saved apart, so that it cannot replace good results.
        run.saved(
            save_estimates(
                results, out if results.converged or not (out / "results.json").exists() else out / "not-converged"
            )
        )
    common.finish(results.warnings, results.converged)


@click.command()
@common.scenario_argument
@click.option("--reps", type=click.IntRange(1, 1_000_000), default=100, show_default=True, help="Replications.")
@click.option("--ccps", type=click.Choice(["true", "estimated"]), help="The first stage. [default: the scenario's]")
@common.estimation_options
def montecarlo(path: Path, reps: int, ccps: str | None, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Simulate and estimate many times: mean, bias, RMSE, coverage, failures and time for each method."""
    from ddgame.errors import located
    from ddgame.io.documents import montecarlo_document
    from ddgame.io.runs import experiment
    from ddgame.numerics.parallel import resolve_jobs
    from ddgame.report.layout import montecarlo_sheets

    with common.long_run(path, None, out, flags, ["montecarlo", ccps]) as run:
        study = experiment(run.plan, ccps)
        with located(path):
            studies = list(study.run(reps, resolve_jobs(run.plan.jobs)).values())
    document = montecarlo_document(studies)
    common.show(as_json, lambda: document, lambda: montecarlo_sheets(studies))
    if out is not None:
        from ddgame.report.export import save_montecarlo

        run.saved(save_montecarlo(studies, out, run.origin))
    common.finish(document["warnings"], all(each.failures < reps for each in studies))


def _assignments(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (each.rsplit("=", 1) for each in given)}
    except ValueError:
        raise click.BadParameter("write NAME=NUMBER, such as ec=0.5.", param=option) from None


def _assignment_option(flag: str, name: str, text: str) -> Any:
    return click.option(flag, name, multiple=True, metavar="NAME=X", callback=_assignments, help=text)


@click.command()
@common.scenario_argument
@_assignment_option("--set", "parameters", "Give a parameter a new value.")
@_assignment_option("--scale", "scale", "Multiply a parameter.")
@_assignment_option("--shift", "shift", "Add to a parameter.")
@click.option("--remove", multiple=True, metavar="PLAYER", help="Take a firm out of the market.")
@click.option("--periods", type=click.IntRange(1), metavar="N", help="The length of the path. [default: 20]")
@click.option("--baseline", type=click.Choice(["estimates", "parameters"]), help="[default: estimates, given data]")
@click.option("--results", type=click.Path(path_type=Path), help="Start from estimates that --out saved.")
@common.data_option
@common.estimation_options
def counterfactual(
    path: Path, data: Path | None, results: Path | None, out: Path | None, as_json: bool, **flags: Any
) -> None:
    """Change the primitives, follow the equilibrium, and compare.

    The flags add to the scenario's [counterfactual] table, which can also change transitions and the discount factor.
    """
    from ddgame.io.documents import counterfactual_document
    from ddgame.io.runs import run_counterfactual
    from ddgame.io.saved import load_results
    from ddgame.report.layout import counterfactual_sheets

    edits = {key: flags.pop(key) for key in ("parameters", "scale", "shift", "remove", "periods", "baseline")}
    saved = None if results is None else load_results(results)
    stored = saved and [(each.estimates, each.std_errors) for each in saved.results]
    with common.long_run(path, data, out, flags, ["counterfactual", edits, stored]) as run:
        found, source = run_counterfactual(run.plan, edits, saved)
    common.show(as_json, lambda: counterfactual_document(found, source), lambda: counterfactual_sheets(found, source))
    if out is not None:
        from ddgame.report.export import save_counterfactual

        run.saved(save_counterfactual(found, source, out, run.origin | {"flags": edits}))
    common.finish(found.warnings)
