"""Re-solve a game under changed primitives, and compare."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ddgame.equilibrium.continuation import Primitives, blend, follow
from ddgame.equilibrium.solve import Equilibrium, equilibrium_near, require_converged
from ddgame.equilibrium.steady_state import steady_state
from ddgame.errors import ConvergenceError, DdgameWarning, InputError, located
from ddgame.estimation.options import Options
from ddgame.estimation.problem import Problem
from ddgame.estimation.result import Result
from ddgame.estimation.sample import Sample
from ddgame.model.game import Game
from ddgame.model.panel import Panel
from ddgame.model.parameters import Values
from ddgame.numerics.arrays import Array
from ddgame.numerics.parallel import resolve_jobs, single_threaded
from ddgame.numerics.replications import map_arrays
from ddgame.player import memory
from ddgame.player.view import Stage
from ddgame.studies.changes import Change
from ddgame.studies.outcomes import Measures, Outcomes, with_rates
from ddgame.studies.thinning import thinned_law, thinned_policy

if TYPE_CHECKING:
    import pandas as pd

MAX_PERIODS = 10_000


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """Each array is ``(rows, measures)``: a row for each period of the path, then the steady state, if there is one.

    Attributes
    ----------
    periods
        The rows' labels: 1, 2, … and ``"steady state"``.
    low, high
        The 95% percentile interval of the change over draws of the estimates; NaN without them.
    start
        Where the path begins.
    """

    measures: list[str]
    periods: list[int | str]
    baseline: Array = field(repr=False)
    changed: Array = field(repr=False)
    low: Array = field(repr=False)
    high: Array = field(repr=False)
    start: str
    residual: float
    draws: int
    failed_draws: int
    warnings: tuple[str, ...]

    def records(self) -> list[dict[str, Any]]:
        columns = {"baseline": self.baseline, "counterfactual": self.changed, "change": self.changed - self.baseline}
        columns |= {"ci_low": self.low, "ci_high": self.high}
        return [
            {"period": period, "measure": measure}
            | {name: float(values[row, column]) for name, values in columns.items()}
            for row, period in enumerate(self.periods)
            for column, measure in enumerate(self.measures)
        ]

    def table(self) -> "pd.DataFrame":
        """One row per period and measure: baseline, counterfactual, change, ci_low and ci_high."""
        import pandas as pd

        return pd.DataFrame(self.records())

    def _repr_html_(self) -> str:
        table = self.table().tail(len(self.measures)).to_html(border=0, index=False)
        return table + "".join(f"<p>{escape(message)}</p>" for message in self.warnings)


def counterfactual(
    game: Game,
    baseline: Result | Equilibrium | Values,
    change: Change,
    panel: Panel | None = None,
    options: Options | None = None,
    *,
    periods: int = 20,
    jobs: int | None = None,
) -> Counterfactual:
    """Follow the baseline equilibrium continuously to the changed game, and compare the two.

    Parameters
    ----------
    baseline
        Estimates, whose covariance gives the intervals; an equilibrium from `solve`; or parameter values.
    panel
        It supplies any estimated transitions, picks the equilibrium nearest its first stage, and starts the path at
        each market's last observed state. Without it the path starts at the baseline's steady state.
    options
        Its first stage, ``draws`` and ``seed`` are used.
    periods
        The length of the path. A non-stationary game's path covers its own periods, from the first.

    Raises
    ------
    ConvergenceError
        If the baseline has no equilibrium, or its branch ends before the change is complete.
    """
    given: Any = [baseline] if isinstance(baseline, Equilibrium) else baseline
    found = compare(Baseline.build(game, given, panel, options or Options()), change, periods, resolve_jobs(jobs))
    for message in found.warnings:
        warnings.warn(message, DdgameWarning, stacklevel=2)
    return found


@dataclass(frozen=True, eq=False)
class Baseline:
    """The game with its transitions known, its values by name, and each type's equilibrium and first law."""

    game: Game
    values: dict[str, float]
    covariance: Array | None
    policies: list[Array]
    observed: Array | None
    options: Options

    @staticmethod
    @single_threaded()
    def build(
        game: Game,
        source: Result | Sequence[Equilibrium] | Values,
        panel: Panel | None,
        options: Options,
        shares: Array | None = None,
    ) -> "Baseline":
        memory.solving(game).require(game, "solving")
        layout, near, observed, covariance = game.parameters, None, None, None
        if panel is not None:
            problem = Problem.prepare(game, panel, options, 1)
            game, near, observed = problem.game, problem.choices.policy, _observed_law(game, problem.sample)
        if isinstance(source, Sequence):
            if len(source) != game.types or (shares is None and game.types > 1):
                raise InputError("baseline: with several types, give estimates or parameter values.")
            named = dict(zip(layout.share_names, [] if shares is None else shares, strict=False))
            values, policies = (
                layout.named(source[0].theta) | named,
                [each.policy for each in require_converged(list(source))],
            )
            return Baseline(game, values, None, policies, observed, options)
        if isinstance(source, Result):
            if not source.converged:
                raise InputError(f"baseline: {source.method} did not converge, so its estimates cannot be used.")
            values, covariance = dict(source.estimates), source.covariance
        else:
            with located("parameters"):
                values = layout.named(layout.vector(source)) | dict(
                    zip(layout.share_names, layout.shares(source), strict=False)
                )
        at = _primitives(game, values)
        equilibria = require_converged([equilibrium_near(at.game, at.theta, near, kind) for kind in range(game.types)])
        return Baseline(game, values, covariance, [each.policy for each in equilibria], observed, options)


def _observed_law(game: Game, sample: Sample) -> Array:
    """Over each market's last usable state; in a non-stationary game, over the states of the first period."""
    panel = sample.panel
    rows = np.flatnonzero(panel.usable.any(axis=1))
    if game.stationary:
        rows = rows[np.append(np.diff(panel.market[rows]) != 0, True)]
    elif not len(rows := rows[panel.period[rows] == 0]):
        raise InputError("the path starts in the model's first period, and the panel has no usable row there.")
    states = game.space.numbers_seen(panel.exogenous[rows], panel.own[rows])
    law = np.bincount(
        states.ravel(), None if panel.weight is None else panel.weight[rows].repeat(states.shape[1]), game.n_states
    )
    return (law / law.sum()).reshape(game.space.shape)


def _primitives(game: Game, values: dict[str, float]) -> Primitives:
    """Estimates may hold the discount factor as well as ``θ``."""
    if "discount" in values and "discount" not in game.parameters.names:
        values = dict(values)
        game = game.with_discount(float(np.clip(values.pop("discount"), 0.0, 0.9999)))
    with located("baseline"):
        return Primitives(game, game.parameters.vector(values))


@single_threaded()
def compare(baseline: Baseline, change: Change, periods: int, jobs: int) -> Counterfactual:
    game = baseline.game
    if not 1 <= periods <= MAX_PERIODS:
        raise InputError(f"periods: give a whole number from 1 to {MAX_PERIODS:,}.")
    comparison = _Comparison(baseline, change, periods if game.stationary else game.n_periods)
    rows, solved = comparison.at(baseline.values)
    measures = list(rows[0][0])
    before, after = _as_array(rows, measures)
    messages, draws = change.normalisation_warnings(game), np.empty((0, *before.shape))
    if not (game.stationary or game.finite_horizon):
        messages.append("the answer assumes that the last period repeats for ever, which estimation did not need.")
    if baseline.covariance is not None:
        rng, centre = np.random.default_rng(baseline.options.seed), list(baseline.values.values())
        vectors = rng.multivariate_normal(
            centre, baseline.covariance, baseline.options.draws, method="eigh", check_valid="ignore"
        )
        task = replace(comparison, solved=[each.policy for each in solved], measures=measures).difference
        draws = np.array([each for each in map_arrays(task, list(vectors), jobs, "Intervals") if each.size])
        if failed := len(vectors) - len(draws):
            messages.append(
                f"{failed} of {len(vectors)} draws could not be solved, so the intervals may be too narrow."
            )
    low, high = np.quantile(draws, [0.025, 0.975], axis=0) if len(draws) > 1 else np.full((2, *before.shape), np.nan)
    asked = 0 if baseline.covariance is None else baseline.options.draws
    labels: list[int | str] = [*range(1, comparison.periods + 1), *["steady state"] * (not game.finite_horizon)]
    start = "the baseline's steady state" if baseline.observed is None else "the observed states"
    residual = max(each.residual for each in solved)
    return Counterfactual(
        measures, labels, before, after, low, high, start, residual, asked, asked - len(draws), tuple(messages)
    )


def _as_array(rows: Sequence[Sequence[Measures]], measures: list[str]) -> Array:
    """A removed firm has no value in the changed game."""
    return np.array([[[row.get(name, np.nan) for name in measures] for row in side] for side in rows])


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Both sides' measures at given values. Once ``solved`` at the estimates, a draw only has a short way to go."""

    baseline: Baseline
    change: Change
    periods: int
    solved: list[Array] | None = None
    measures: list[str] = field(default_factory=list)

    def difference(self, vector: Array) -> Array:
        """The changed side minus the baseline; empty if either cannot be solved."""
        try:
            rows, _ = self.at(dict(zip(self.baseline.values, vector, strict=True)))
        except (ConvergenceError, np.linalg.LinAlgError):
            return np.empty(0)
        return np.diff(_as_array(rows, self.measures), axis=0)[0]

    def at(self, values: dict[str, float]) -> tuple[list[list[Measures]], list[Equilibrium]]:
        game = self.baseline.game
        shares = np.array([max(values[name], 1e-9) for name in game.parameters.share_names] or [1.0])
        pairs = [self._equilibria(values, kind) for kind in range(game.types)]
        laws = [
            share * steady_state(Stage(each.game, 0, each.policy[0]))
            for share, (each, _) in zip(shares / shares.sum(), pairs, strict=True)
        ]
        if self.baseline.observed is not None:
            # Each observed state is divided among the types by Bayes's rule, under their steady states.
            odds = np.array(laws) + 1e-12 * shares.reshape(-1, *(1,) * laws[0].ndim) / game.n_states
            laws = list(self.baseline.observed * odds / odds.sum(axis=0))
        sides = []
        for side, missing in enumerate((frozenset[int](), self.change.absent(game))):
            by_type = [
                self._rows(Outcomes(pair[side], game.n_players, missing), law)
                for pair, law in zip(pairs, laws, strict=True)
            ]
            totals = [{name: sum(row[name] for row in rows) for name in rows[0]} for rows in zip(*by_type, strict=True)]
            sides.append([with_rates(row) for row in totals])
        return sides, [changed for _, changed in pairs]

    def _rows(self, outcomes: Outcomes, law: Array) -> list[Measures]:
        law = thinned_law(self.baseline.game, law, outcomes.equilibrium.game)
        rows = outcomes.path(law, self.periods)
        if not self.baseline.game.finite_horizon:
            rows.append({name: law.sum() * value for name, value in outcomes.long_run(law / law.sum()).items()})
        return rows

    def _equilibria(self, values: dict[str, float], kind: int) -> tuple[Equilibrium, Equilibrium]:
        def both(named: dict[str, float]) -> tuple[Primitives, Primitives]:
            old = replace(_primitives(self.baseline.game, named), market_type=kind)
            return old, replace(self.change.primitives(old.game, old.theta), market_type=kind)

        (centre, changed_centre), (old, new) = both(self.baseline.values), both(values)
        before = follow(centre, self.baseline.policies[kind], old)
        if self.solved is not None:
            return before, follow(self._smaller(changed_centre), self.solved[kind], self._smaller(new))
        after = follow(old, before.policy, new)
        if (smaller := self._smaller(new)) is not new:
            guess = thinned_policy(new.game, after.policy, smaller.game)
            (after,) = require_converged([equilibrium_near(blend(smaller, smaller, 1.0), np.empty(0), guess)])
        return before, after

    def _smaller(self, primitives: Primitives) -> Primitives:
        """An exchangeable game without the removed firms. Any other keeps them, as `Primitives.absent`."""
        game = primitives.game
        if not (game.exchangeable and self.change.remove):
            return primitives
        smaller = replace(game, players=[name for name in game.player_names if name not in self.change.remove])
        return replace(primitives, game=smaller.with_transitions({s.name: game.all_matrices(s) for s in game.states}))
