"""A scenario file: a game, and what to do with it."""

import json
import tomllib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ddgame.equilibrium.search import solve
from ddgame.equilibrium.simulate import check_panel_size, draw_panel
from ddgame.equilibrium.solve import Equilibrium, require_converged
from ddgame.errors import Faults, InputError, located
from ddgame.estimation.driver import run_estimation
from ddgame.estimation.inference.errors import kind_of_errors
from ddgame.estimation.methods import affordable_jobs, choose_methods
from ddgame.estimation.options import FirstStage, Options
from ddgame.estimation.problem import Problem
from ddgame.estimation.result import Results
from ddgame.io import schema
from ddgame.io.expressions import Expression
from ddgame.io.files import read_bytes
from ddgame.io.game_tables import build_game
from ddgame.io.hypotheses import read_hypothesis, wald_test
from ddgame.model.game import Game
from ddgame.model.panel import Panel
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.studies.montecarlo import Experiment, true_values

MAX_SCENARIO_BYTES = 16 << 20
_MAX_CCP_BYTES = 1 << 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """The contents of a scenario file. Get one from `load_scenario`.

    Attributes
    ----------
    parameters
        The ``[parameters]`` table, or ``None``.
    methods
        The methods that the file asks for; empty for the default.
    """

    path: Path
    game: Game = field(repr=False)
    parameters: dict[str, Any] | None
    methods: tuple[str, ...]
    _options: Options = field(repr=False)
    _ccps: str | None = field(repr=False)
    _simulate: schema.SimulateTable | None = field(repr=False)
    _data: schema.DataTable | None = field(repr=False)
    _tests: tuple[str, ...] = field(repr=False)
    _counterfactual: schema.CounterfactualTable = field(repr=False)
    _jobs: int | None = field(repr=False, default=None)

    @cached_property
    def options(self) -> Options:
        """The ``[estimation]`` table. If it asks for true or stored choice probabilities, they are filled in."""
        if self._ccps is None:
            return self._options
        ccps = self._equilibria[0].ccps if self._ccps == "true" else self._stored_ccps(self.path.parent / self._ccps)
        return self._options.replace(first_stage=FirstStage(ccps=ccps))

    def panel(self, data: str | Path | None = None) -> Panel:
        """The panel in ``data``; without that, the one in ``[data]``; without that, the simulated one."""
        from ddgame.io.panel import load_panel

        if data is not None:
            return load_panel(Path(data), self.game, self._data or schema.DataTable(), or_default=True)
        if self._data is not None and self._data.file is not None:
            with located(f"{self.path}: data.file"):
                return load_panel(self.path.parent / self._data.file, self.game, self._data)
        if self._simulate is None:
            raise InputError(f"{self.path}: there is no panel. Pass --data, set data.file, or add a [simulate] table.")
        return self.simulate()

    def simulate(self) -> Panel:
        """The panel that ``[simulate]`` and ``[parameters]`` describe."""
        size, shares = self._simulation(), self.game.parameters.shares(self._true_values())
        return draw_panel(self._equilibria, shares, size.markets, size.periods, np.random.default_rng(size.seed))

    @property
    def _has_data(self) -> bool:
        return self._data is not None and self._data.file is not None

    def _simulation(self) -> schema.SimulateTable:
        if self._simulate is None:
            raise InputError(f"{self.path}: simulate: missing. Add a [simulate] table with `markets` and `periods`.")
        with located(self.path):
            check_panel_size(self.game, self._simulate.markets, self._simulate.periods)
        return self._simulate

    def _true_values(self) -> dict[str, Any]:
        if self.parameters is None and self.game.parameters.names:
            names = ", ".join(self.game.parameters.columns)
            raise InputError(f"{self.path}: parameters: missing. Add a [parameters] table with values for {names}.")
        return self.parameters or {}

    @cached_property
    def _equilibria(self) -> list[Equilibrium]:
        """The equilibrium that is played in each type of market."""
        values, size = self._true_values(), self._simulate
        with located(self.path):
            if size is None or size.equilibrium is None:
                return require_converged(solve(self.game, values, jobs=self._jobs))
            found = require_converged(solve(self.game, values, starts=size.starts, jobs=self._jobs))
            by_type = [[each for each in found if each.market_type == kind] for kind in range(self.game.types)]
            if size.equilibrium > (count := min(map(len, by_type))):
                raise InputError(
                    f"simulate.equilibrium: {size.starts} starts found {count}. Pick one of those, or raise `starts`."
                )
            return [each[size.equilibrium - 1] for each in by_type]

    def _estimate(
        self, data: Path | None, methods: Sequence[str] = (), tests: Sequence[str] = (), panel: Panel | None = None
    ) -> Results:
        """What `ddgame estimate` does."""
        game, tests = self.game, tests or self._tests
        with located(self.path):
            chosen = choose_methods(game, methods or self.methods)
            kind_of_errors(game, self._options)
            affordable_jobs(game, chosen, self._options, 1)
            for hypothesis in tests:
                read_hypothesis(
                    hypothesis,
                    [
                        *game.parameters.names,
                        *game.parameters.share_names,
                        *["discount"] * self._options.estimate_discount,
                    ],
                )
        panel, options = panel or self.panel(data), self.options
        with located(self.path):
            results = run_estimation(game, panel, chosen, options, resolve_jobs(self._jobs))
            for result in results.results:
                if tests and result.covariance is not None:
                    result.details["tests"] = [asdict(wald_test(result, hypothesis)) for hypothesis in tests]
                elif tests:
                    results = replace(
                        results, warnings=(*results.warnings, f"{result.method}: no standard errors, so no Wald tests.")
                    )
        return results if data is not None or self._has_data else replace(results, truth=self._truth())

    def _truth(self) -> dict[str, float]:
        parameters, values = self.game.parameters, self._true_values()
        return true_values(self.game, parameters.vector(values), parameters.shares(values), self._options)

    def _experiment(self, methods: Sequence[str], ccps: str | None) -> Experiment:
        """The Monte Carlo study of this scenario. ``ccps`` may force ``"true"`` or ``"estimated"`` probabilities."""
        size, shares = self._simulation(), self.game.parameters.shares(self._true_values())
        with located(self.path):
            chosen = choose_methods(self.game, methods or self.methods)
        options = self._options if ccps == "estimated" else self.options
        if ccps == "true":
            options = options.replace(first_stage=FirstStage(ccps=self._equilibria[0].ccps))
        return Experiment(self._equilibria, shares, size.markets, size.periods, chosen, options.replace(seed=size.seed))

    def _behaviour(self, data: Path | None) -> tuple[Game, Array | None]:
        """The game with every transition known, and the policy that its transition blocks need, if they need one."""
        game = self.game
        estimated = any(state.transition.estimated for state in game.states)
        if not estimated and not game.dependence.block_rivals[0]:
            return game, None
        if data is None and not self._has_data:
            return game, self._equilibria[0].policy
        panel, options = self.panel(data), self.options
        with located(self.path), single_threaded():
            problem = Problem.prepare(game, panel, options, 1)
            return problem.game, problem.policy

    def _overridden(self, jobs: int | None = None, equilibrium: int | None = None, **options: Any) -> "Scenario":
        """The scenario under a command's flags. ``None`` means that a flag was not given."""
        given = {name: value for name, value in options.items() if value is not None}
        drawn = {
            name: value
            for name, value in {"seed": given.get("seed"), "equilibrium": equilibrium}.items()
            if value is not None
        }
        simulate = self._simulate and self._simulate.replace(**drawn)
        return replace(self, _options=self._options.replace(**given), _simulate=simulate, _jobs=jobs)

    def _stored_ccps(self, path: Path) -> Array:
        game = self.game
        with located(f"{self.path}: estimation.first_stage.ccps: {path}"):
            content = read_bytes(path, _MAX_CCP_BYTES)
            try:
                equilibrium = json.loads(content)["equilibria"][0]
                periods = [equilibrium["ccp"]] if game.stationary else equilibrium["ccp_by_period"]
                ccps = [[[each[i][d] for d in game.actions] for i in game.player_names] for each in periods]
                return np.array(ccps[0] if game.stationary else ccps, dtype=float)
            except (ValueError, LookupError, TypeError, RecursionError):
                raise InputError("give the output of `ddgame solve --json` for these players and actions.") from None


def load_scenario(path: str | Path) -> Scenario:
    """Read a scenario file.

    Raises
    ------
    InputError
        With every fault that was found, each under its key.
    """
    path = Path(path)
    with located(path):
        return _build(path, _read_toml(path))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_bytes(path, MAX_SCENARIO_BYTES).decode("utf-8-sig"))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}. Correct that line.") from None


def _build(path: Path, document: dict[str, Any]) -> Scenario:
    tables, faults = schema.ScenarioTables.from_table(document), Faults()
    simulate = data = game = None
    with faults.at():
        game = build_game(tables)
    with faults.at("simulate."):
        simulate = None if tables.simulate is None else schema.SimulateTable.from_table(tables.simulate)
    with faults.at("data."):
        data = None if tables.data is None else schema.DataTable.from_table(tables.data)
    with faults.at("counterfactual."):
        counterfactual = schema.CounterfactualTable.from_table(tables.counterfactual)
    settings = dict(tables.estimation)
    methods, first_stage, ccps = settings.pop("methods", []), FirstStage(), None
    tests = settings.pop("tests", [])
    if not isinstance(tests, list) or not all(isinstance(test, str) for test in tests):
        faults.add('estimation.tests: give a list of equations in quotes, such as ["rn = 0"].')
    with faults.at("estimation.first_stage"):
        first_stage, ccps = _first_stage(settings.pop("first_stage", {}))
    with faults.at("estimation."):
        options = _options(settings).replace(first_stage=first_stage)
    if game is not None:
        with faults.at("estimation.methods"):
            methods = _methods(game, methods)
        if tables.parameters is not None:
            with faults.at("parameters"):
                game.parameters.vector(tables.parameters)
                game.parameters.shares(tables.parameters)
    faults.raise_any()
    assert game is not None
    return Scenario(
        path=path,
        game=game,
        parameters=tables.parameters,
        methods=tuple(methods),
        _options=options,
        _ccps=ccps,
        _simulate=simulate,
        _data=data,
        _tests=tuple(tests),
        _counterfactual=counterfactual,
    )


def _options(settings: schema.Table) -> Options:
    if "method" in settings:
        raise InputError("method: unknown key. Did you mean 'methods'?")
    return Options.from_table(settings)


def _methods(game: Game, methods: object) -> Sequence[str]:
    if not isinstance(methods, list) or not all(isinstance(name, str) for name in methods):
        raise InputError('give a list of names, such as ["fd2", "npl"].')
    return choose_methods(game, methods) if methods else []


def _first_stage(entry: object) -> tuple[FirstStage, str | None]:
    """The settings, and where given choice probabilities are to come from."""
    if isinstance(entry, str):
        entry = {"ccps": entry} if entry == "true" else {"method": entry}
    if not isinstance(entry, dict):
        raise InputError("give 'logit', 'frequency', 'true' or a table.")
    settings = dict(entry)
    ccps, terms = settings.pop("ccps", None), settings.pop("terms", [])
    if not isinstance(ccps, str | None):
        raise InputError("ccps: give 'true', in quotes, or the path of a file written by `ddgame solve --json`.")
    if not isinstance(terms, list) or not all(isinstance(term, str) for term in terms):
        raise InputError("terms: give a list of expressions in quotes.")
    with located("terms"):
        settings["terms"] = [Expression(term) for term in terms]
    return FirstStage.from_table(settings), ccps
