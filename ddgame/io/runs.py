"""What each command computes from a scenario."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from ddgame.errors import ConvergenceError, InputError, located, suggest
from ddgame.estimation.advice import recommend
from ddgame.estimation.driver import run_estimation
from ddgame.estimation.inference.errors import kind_of_errors
from ddgame.estimation.methods import affordable_jobs, choose_methods
from ddgame.estimation.options import FirstStage
from ddgame.estimation.problem import Problem
from ddgame.estimation.result import Result, Results
from ddgame.io.game_tables import read_transition
from ddgame.io.hypotheses import read_hypothesis, wald_test
from ddgame.io.plan import Plan
from ddgame.io.saved import mismatches, provenance
from ddgame.io.schema import CounterfactualTable
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.studies.changes import Change
from ddgame.studies.check import summarise
from ddgame.studies.counterfactual import Baseline, Counterfactual, compare
from ddgame.studies.diagnose import Diagnosis, diagnose_policy
from ddgame.studies.montecarlo import Experiment

#: A saved report shows the residual by horizon unless a game's blocks hold more numbers than this.
_DIAGNOSED_BLOCKS = 2_000_000


def checked_methods(plan: Plan) -> list[str]:
    """The methods to run, once all that can be refused without the panel has been."""
    game, settings = plan.game, plan.settings
    with located(plan.path):
        methods = choose_methods(game, plan.methods)
        kind_of_errors(game, settings)
        affordable_jobs(game, methods, settings, 1)
        names = [*game.parameters.names, *game.parameters.share_names, *["discount"] * settings.estimate_discount]
        for hypothesis in plan.tests:
            read_hypothesis(hypothesis, names)
    return methods


def run_estimate(plan: Plan, for_saving: bool = False) -> Results:
    methods, game = checked_methods(plan), plan.game
    panel, options, untested = plan.panel, plan.options, []
    with located(plan.path):
        results = run_estimation(game, panel, methods, options, resolve_jobs(plan.jobs))
        for result in results.results if plan.tests else ():
            if result.covariance is None:
                untested.append(f"{result.method}: there are no standard errors, and so no Wald tests.")
            else:
                result.details["tests"] = [asdict(wald_test(result, hypothesis)) for hypothesis in plan.tests]
    results = replace(results, warnings=(*results.warnings, *untested), truth=None if plan.source else plan.truth)
    if not for_saving:
        return results
    if game.n_players == 1 or game.n_states * game.space.block_size <= _DIAGNOSED_BLOCKS:
        players = run_diagnose(plan, 3, from_panel=True, search=False).players
        results = replace(
            results, horizons=[{"name": p.name, "horizons": list(map(asdict, p.horizons))} for p in players]
        )
    return replace(results, provenance=provenance(plan))


def run_check(plan: Plan) -> dict[str, Any]:
    methods = checked_methods(plan)
    has_panel = plan.source is not None or plan.simulation is not None
    panel, options = (plan.panel, plan.options) if has_panel else (None, plan.settings)
    with located(plan.path):
        return {"methods": methods, "simulated": has_panel and plan.source is None} | summarise(
            plan.game, panel, options
        )


def run_diagnose(plan: Plan, horizons: int, from_panel: bool = False, search: bool = True) -> Diagnosis:
    """Rivals follow the panel's first stage if there are data, and otherwise the equilibrium."""
    game, policy = plan.game, None
    if game.dependence.block_rivals[0] or any(state.transition.estimated for state in game.states):
        if from_panel or plan.source is not None:
            panel, options = plan.panel, plan.options
            with located(plan.path), single_threaded():
                problem = Problem.prepare(game, panel, options, 1)
                game, policy = problem.game, problem.policy
        else:
            policy = plan.equilibria[0].policy
    with located(plan.path):
        return diagnose_policy(game, policy, plan.settings, horizons, resolve_jobs(plan.jobs), search)


def experiment(plan: Plan, ccps: str | None = None) -> Experiment:
    """The scenario's Monte Carlo study. ``ccps`` may force ``"true"`` or ``"estimated"`` probabilities."""
    methods, size = checked_methods(plan), plan.panel_size
    options = plan.settings if ccps == "estimated" else plan.options
    if ccps == "true":
        options = options.replace(first_stage=FirstStage(ccps=plan.equilibria[0].ccps))
    return Experiment(
        plan.equilibria, plan.shares, size.markets, size.periods, methods, options.replace(seed=size.seed), size.initial
    )


def run_counterfactual(plan: Plan, edits: Mapping[str, Any], saved: Results | None) -> tuple[Counterfactual, str]:
    """The comparison, and where its baseline came from. ``edits`` add to the scenario's table."""
    table, game = _edited(plan.counterfactual, edits), plan.game
    with located(plan.path), located("counterfactual."):
        change = _change(table, plan)
    notes: list[str] = []
    if saved is not None or (table.baseline or ("estimates" if plan.source else "parameters")) == "estimates":
        results = run_estimate(plan) if saved is None else saved
        result, drawn = _baseline_result(plan, results), results.truth is not None and plan.simulation is not None
        source, notes = (
            f"the {result.method} estimates",
            [m for m in results.warnings if m.startswith(f"{result.method}:")],
        )
        notes += [] if saved is None else mismatches(results, plan)
        panel = plan.panel if plan.source or drawn else None
        with located(plan.path):
            baseline = Baseline.build(game, result, panel, plan.options)
    elif plan.source:
        baseline, source = Baseline.build(game, plan.values, plan.panel, plan.options), "[parameters]"
    else:
        baseline, source = Baseline.build(game, plan.equilibria, None, plan.settings, plan.shares), "[parameters]"
    with located(plan.path), located("counterfactual."):
        found = compare(baseline, change, table.periods, resolve_jobs(plan.jobs))
    return replace(found, warnings=(*notes, *found.warnings)), source


def _baseline_result(plan: Plan, results: Results) -> Result:
    """The best of the methods asked for. If that one failed, a lesser one does not quietly take its place."""
    method = recommend(plan.game, [name for name in plan.methods or results if name in results])
    if method is None:
        raise InputError(f"the saved results have no '{plan.methods[0]}'. {suggest(plan.methods[0], results)}")
    if not results[method].converged:
        raise ConvergenceError(" ".join(["The baseline could not be estimated.", *results.warnings]))
    return results[method]


def _edited(table: CounterfactualTable, edits: Mapping[str, Any]) -> CounterfactualTable:
    merged = {key: getattr(table, key) | edits[key] for key in ("parameters", "scale", "shift")}
    merged["remove"] = [*table.remove, *edits["remove"]]
    return table.replace(**merged | {key: edits[key] for key in ("periods", "baseline") if edits[key] is not None})


def _change(table: CounterfactualTable, plan: Plan) -> Change:
    """The table as a `Change`, checked before any estimation is spent on it."""
    game, transitions = plan.game, {}
    for name, entry in table.transitions.items():
        with located(f"transitions.{name}"):
            transitions[name] = read_transition(entry, game.actions)
            if transitions[name].estimated:
                raise InputError("give the new transition's numbers.")
    remove = [str(name) for name in table.remove]
    change = Change(parameters=table.parameters, scale=table.scale, shift=table.shift, remove=remove)
    change.primitives(game, game.parameters.vector(dict.fromkeys(game.parameters.names, 0)))
    return replace(change, transitions=transitions, discount=table.discount)
