"""Run the first stage once, then each method, then the checks and the standard errors."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from ddgame.errors import ConvergenceError, DdgameWarning, InputError
from ddgame.estimation.bootstrap import bootstrap
from ddgame.estimation.checks import Checks, run_checks
from ddgame.estimation.identification import check_model
from ddgame.estimation.methods import choose_methods, estimator_for
from ddgame.estimation.options import Options
from ddgame.estimation.problem import Clock, Fit, Problem
from ddgame.estimation.result import Result, Results
from ddgame.model.game import Game
from ddgame.model.panel import Panel
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.numerics.progress import task

#: Two methods disagree when a parameter differs by more than this many of the larger standard error.
_DISAGREEMENT = 3.0


@dataclass
class _Run:
    """One method on its way to a `Result`."""

    method: str
    seconds: Clock
    fit: Fit | None = None
    checks: Checks = field(default_factory=Checks)
    covariance: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return self.fit is not None and self.fit.converged

    @property
    def yardstick(self) -> Array:
        """Standard errors to judge sizes by. If none were asked for, those that take the first stage as known."""
        assert self.fit is not None
        covariance = self.covariance
        if covariance is None:
            covariance = np.linalg.pinv(self.fit.data.derivatives(self.fit.theta)[1])
        return np.sqrt(np.abs(np.diag(covariance)))[: len(self.fit.theta)]


def estimate(
    game: Game,
    panel: Panel,
    methods: Sequence[str] | str | None = None,
    options: Options | None = None,
    *,
    jobs: int | None = None,
) -> Results:
    """Estimate a game's free parameters.

    Parameters
    ----------
    methods
        Names from docs/estimators.md. The default is ``fd2`` and then its refinement.
    jobs
        Workers for the players and the bootstrap; by default one per core. The results do not depend on it.

    Returns
    -------
    Results
        A method that did not converge is marked so, and raises nothing. Every warning in the results is also
        issued as a `DdgameWarning`.

    Raises
    ------
    InputError
        If the game, the panel and the methods do not fit together, or parameters are not identified.
    """
    results = run_estimation(game, panel, methods, options or Options(), resolve_jobs(jobs))
    for message in results.warnings:
        warnings.warn(message, DdgameWarning, stacklevel=2)
    return results


@single_threaded()
def run_estimation(
    game: Game, panel: Panel, methods: Sequence[str] | str | None, options: Options, jobs: int
) -> Results:
    """`estimate`, with the warnings left in the results."""
    if options.estimate_discount and "discount" in game.parameters.names:
        raise InputError("payoff: 'discount' names the estimated discount factor. Rename this parameter.")
    if game.types > 1 and options.first_stage.ccps is not None:
        raise InputError("estimation.first_stage.ccps: each type has its own, which EM estimates. Remove this setting.")
    names, shared = choose_methods(game, methods), Clock()
    with shared.on("first_stage"), task("First stage"):
        problem = Problem.prepare(game, panel, options, jobs)
        problem.choices.policy  # noqa: B018 - evaluated here so that its time counts as the first stage's
    with shared.on("checks"):
        check_model(problem)
        sample = _describe_sample(problem)
    runs = [_run_method(name, problem, Clock(shared)) for name in names]
    if options.se == "bootstrap":
        _add_bootstrap(problem, [run for run in runs if run.converged])
    messages = _sample_warnings(problem, sample)
    for run in runs:
        if run.converged:
            run.warnings += run.checks.warnings(game.parameters.names, run.yardstick)
        messages += [f"{run.method}: {message}" for message in run.warnings]
    messages += _disagreements(game, [run for run in runs if run.converged])
    results = tuple(_result(problem, run) for run in runs)
    return Results(results=results, warnings=tuple(messages), sample=sample, first_stage=problem.choices.description)


def _run_method(name: str, problem: Problem, seconds: Clock) -> _Run:
    run = _Run(name, seconds)
    try:
        with task(f"Estimating by {name}"):
            with seconds.on("fit"):
                run.fit = estimator_for(name, problem)(problem)
            run.warnings += run.fit.warnings
            if not run.fit.converged:
                run.warnings.append(f"did not converge: {run.fit.failure}")
            elif problem.options.checks:
                with seconds.on("checks"):
                    run.checks = run_checks(problem, run.fit)
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        run.warnings.append(f"{'its checks failed' if run.converged else 'did not converge'}: {error}")
    return run


def _add_bootstrap(problem: Problem, runs: list[_Run]) -> None:
    if problem.sample.panel.n_markets < 2:
        for run in runs:
            run.warnings.append("there are no standard errors, because one market cannot be resampled.")
        return
    clock = Clock()
    with clock.on("inference"):
        all_draws = bootstrap(problem, [run.fit for run in runs if run.fit]) if runs else []
    for run, draws in zip(runs, all_draws, strict=True):
        good = draws[np.isfinite(draws).all(axis=1)]
        run.seconds |= clock
        run.details["bootstrap"] = {"draws": len(draws), "failed": len(draws) - len(good)}
        if len(good) > 1:
            run.covariance = np.atleast_2d(np.cov(good, rowvar=False))
        if len(good) < len(draws):
            run.warnings.append(
                f"{len(draws) - len(good)} of {len(draws)} bootstrap draws failed and were left out, so the standard "
                f"errors {'may be too small' if len(good) > 1 else 'are missing'}."
            )


def _describe_sample(problem: Problem) -> dict[str, Any]:
    panel = problem.sample.panel
    return {
        "markets": panel.n_markets,
        "choices": panel.n_obs,
        "dropped": panel.dropped,
        **problem.sample.coverage(problem.game),
        "separated_states": problem.choices.separated_states() if problem.options.checks else None,
        "unseen_transition_rows": problem.unseen_rows,
    }


def _sample_warnings(problem: Problem, sample: dict[str, Any]) -> list[str]:
    found = []
    if not problem.choices.converged:
        found.append("first stage: it did not converge. Lower its degree or raise its `ridge`.")
    if sample["separated_states"]:
        found.append(
            f"first stage: perfect separation in {sample['separated_states']:,} visited states. Their probabilities "
            "rest on the ridge penalty, and so do the two-step estimates."
        )
    found += [
        f"first stage: {count} rows of the transition of '{name}' have no data. They borrow from other periods or "
        "actions, or else stay put."
        for name, count in problem.unseen_rows.items()
        if count
    ]
    return found


def _disagreements(game: Game, runs: list[_Run]) -> list[str]:
    found = []
    for first, second in combinations(runs, 2):
        assert first.fit and second.fit
        ratios = np.abs(first.fit.theta - second.fit.theta) / np.maximum(first.yardstick, second.yardstick)
        if ratios[worst := int(ratios.argmax())] > _DISAGREEMENT:
            found.append(
                f"{first.method} and {second.method} disagree: {game.parameters.names[worst]} is "
                f"{first.fit.theta[worst]:.4g} against {second.fit.theta[worst]:.4g}, {ratios[worst]:.1f} standard "
                "errors apart."
            )
    return found


def _result(problem: Problem, run: _Run) -> Result:
    parameters, fit = problem.game.parameters, run.fit
    total = sum(run.seconds.values())
    seconds = {"first_stage": 0.0, "design": 0.0, "second_stage": 0.0} | run.seconds | (fit.seconds if fit else {})
    del seconds["fit"]
    result = Result(
        method=run.method,
        estimates=dict.fromkeys(parameters.names, np.nan),
        loglik=np.nan,
        n_obs=0,
        converged=False,
        iterations=0,
        residual=np.inf,
        seconds=seconds | {"total": total},
    )
    if fit is None:
        return result
    return replace(
        result,
        estimates=parameters.named(fit.theta) | fit.extras,
        covariance=run.covariance,
        loglik=fit.loglik,
        n_obs=round(fit.data.counts.sum()),
        converged=fit.converged,
        iterations=fit.iterations,
        residual=fit.residual,
        details=fit.details | run.checks.details | run.details,
    )
