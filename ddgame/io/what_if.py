"""Run a scenario's counterfactual."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ddgame.errors import ConvergenceError, InputError, located
from ddgame.estimation.advice import recommend
from ddgame.io.game_tables import read_transition
from ddgame.io.scenario import Scenario
from ddgame.io.schema import CounterfactualTable
from ddgame.numerics.parallel import resolve_jobs
from ddgame.studies.changes import Change
from ddgame.studies.counterfactual import Baseline, Counterfactual, compare


def run_counterfactual(
    scenario: Scenario, edits: Mapping[str, Any], data: Path | None, methods: Sequence[str]
) -> tuple[Counterfactual, str]:
    """The comparison, and where its baseline came from. ``edits`` add to the scenario's table."""
    table, game = _edited(scenario._counterfactual, edits), scenario.game
    with located(scenario.path), located("counterfactual."):
        change = _change(table, scenario)
    has_data = data is not None or scenario._has_data
    notes: tuple[str, ...] = ()
    if (table.baseline or ("estimates" if has_data else "parameters")) == "estimates":
        panel, options = scenario.panel(data), scenario.options
        results = scenario._estimate(data, methods, panel=panel)
        if results.recommended is None or results.recommended != recommend(game, results):
            raise ConvergenceError(" ".join(["The baseline could not be estimated.", *results.warnings]))
        source = f"the {results.recommended} estimates"
        notes = tuple(message for message in results.warnings if message.startswith(f"{results.recommended}:"))
        with located(scenario.path):
            baseline = Baseline.build(game, results[results.recommended], panel, options)
    else:
        values, source = scenario._true_values(), "[parameters]"
        if has_data:
            baseline = Baseline.build(game, values, scenario.panel(data), scenario.options)
        else:
            baseline = Baseline.build(
                game, scenario._equilibria, None, scenario._options, game.parameters.shares(values)
            )
    with located(scenario.path), located("counterfactual."):
        found = compare(baseline, change, table.periods, resolve_jobs(scenario._jobs))
    return replace(found, warnings=notes + found.warnings), source


def _edited(table: CounterfactualTable, edits: Mapping[str, Any]) -> CounterfactualTable:
    merged = {key: getattr(table, key) | edits[key] for key in ("parameters", "scale", "shift")}
    merged["remove"] = [*table.remove, *edits["remove"]]
    return table.replace(**merged | {key: edits[key] for key in ("periods", "baseline") if edits[key] is not None})


def _change(table: CounterfactualTable, scenario: Scenario) -> Change:
    """The table as a `Change`, checked before any estimation is spent on it."""
    game, transitions = scenario.game, {}
    for name, entry in table.transitions.items():
        with located(f"transitions.{name}"):
            transitions[name] = read_transition(entry, game.actions)
            if transitions[name].estimated:
                raise InputError("give the new transition's numbers.")
    change = Change(
        parameters=table.parameters,
        scale=table.scale,
        shift=table.shift,
        discount=table.discount,
        transitions=transitions,
        remove=[str(name) for name in table.remove],
    )
    replace(change, transitions={}, discount=None).primitives(
        game, game.parameters.vector(dict.fromkeys(game.parameters.names, 0))
    )
    return change
