"""Give each fit its covariance, in the form that was asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddgame.errors import ConvergenceError, InputError
from ddgame.estimation.inference import analytic
from ddgame.estimation.inference.bootstrap import bootstrap
from ddgame.estimation.options import Options
from ddgame.estimation.problem import Clock, Fit, Problem
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array

#: With fewer markets than this, clustered errors are too small often enough to say so.
_FEW_MARKETS = 30


@dataclass(frozen=True, eq=False)
class Errors:
    """``deviations`` has a row per market or draw, and ``deviationsᵀ deviations`` is the sampling covariance.

    Rows line up between methods, which gives the variance of a difference. A failed draw is a row of NaN.
    """

    kind: str = "none"
    covariance: Array | None = None
    deviations: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    seconds: Clock = field(default_factory=Clock)


def kind_of_errors(game: Game, options: Options) -> str:
    """Settle ``"auto"``, and refuse a form that these estimators do not have."""
    needs_draws = game.types > 1 or options.estimate_discount
    if options.se == "auto":
        return "bootstrap" if needs_draws else "analytic"
    if needs_draws and options.se not in ("bootstrap", "none"):
        raise InputError(f"se: '{options.se}' does not cover types or an estimated discount factor. Use 'bootstrap'.")
    return options.se


def standard_errors(problem: Problem, fits: Sequence[Fit], kind: str) -> list[Errors]:
    if kind == "none" or not fits:
        return [Errors()] * len(fits)
    if kind in ("analytic", "bootstrap") and problem.sample.panel.n_markets < 2:
        return [Errors(warnings=("one market gives no clustered standard errors. Try --se hessian.",))] * len(fits)
    if kind != "bootstrap":
        return [_from_equations(fit, kind) for fit in fits]
    clock = Clock()
    with clock.on("inference"):
        draws = bootstrap(problem, fits)
    return [_from_draws(each, clock) for each in draws]


def _from_draws(draws: Array, clock: Clock) -> Errors:
    good = np.isfinite(draws).all(axis=1)
    kept, failed = int(good.sum()), int((~good).sum())
    details = {"bootstrap": {"draws": len(draws), "failed": failed}}
    outcome = "may be too small" if kept > 1 else "are missing"
    warnings = (
        f"{failed} of {len(draws)} bootstrap draws failed and were left out, so the standard errors {outcome}.",
    )
    if kept < 2:
        return Errors(details=details, warnings=warnings, seconds=clock)
    deviations = (draws - draws[good].mean(axis=0)) / np.sqrt(kept - 1)
    return Errors(
        "bootstrap", deviations[good].T @ deviations[good], deviations, details, warnings * (failed > 0), clock
    )


def _from_equations(fit: Fit, kind: str) -> Errors:
    equations, clock, n = fit.equations, Clock(), len(fit.theta)
    assert equations is not None
    if kind != "analytic" and equations.data is None:
        return Errors(warnings=(f"it has no likelihood, and so no '{kind}' errors. Use 'analytic'.",))
    warnings, deviations, markets = [], None, equations.problem.sample.panel.n_markets
    try:
        with clock.on("inference"):
            if kind == "analytic":
                moves, shrinkage = analytic.influence(equations)
                deviations = moves[:, :n] * np.sqrt(markets / (markets - 1))
                covariance = deviations.T @ deviations + shrinkage[:n, :n]
            else:
                form = analytic.hessian_covariance if kind == "hessian" else analytic.outer_product_covariance
                covariance = form(equations)[:n, :n]
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        return Errors(warnings=(f"its standard errors could not be computed ({error}). Try --se bootstrap.",))
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        return Errors(warnings=("its covariance is degenerate, so there are no standard errors.",))
    if kind == "analytic" and markets < _FEW_MARKETS:
        warnings.append(f"with only {markets} markets, clustered standard errors tend to be too small.")
    if kind != "analytic" and (not equations.is_likelihood or equations.problem.transitions.tallies):
        warnings.append(f"'{kind}' errors treat the first stage as known, so they are not valid here. Use 'analytic'.")
    return Errors(kind, covariance, deviations, warnings=tuple(warnings), seconds=clock)
