"""Hao and Kasahara's finite-dependence designs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ddgame.errors import InputError
from ddgame.estimation.methods.two_step import Designer
from ddgame.estimation.problem import Problem
from ddgame.numerics.arrays import Array
from ddgame.player.design import Design, finite_dependence_design
from ddgame.player.residual import Path, default_rule, solve_path, windows
from ddgame.player.view import Stage, View, stages_of
from ddgame.player.weights import WeightRule

#: `fd` takes the shortest horizon, up to `LONGEST_SEARCH`, whose residual norm is below this for every player.
NEGLIGIBLE = 1e-3
LONGEST_SEARCH = 8


@dataclass(frozen=True)
class FiniteDependence(Designer):
    """``horizon`` and ``rule`` come from the options, or else from the data, when they are ``None``."""

    horizon: int | None = None
    rule: WeightRule | None = None

    def settled(self, problem: Problem) -> "FiniteDependence":
        stages = stages_of(problem.game, problem.policy)
        if horizon := self.horizon or problem.options.horizon:
            return self._at(horizon, problem, stages)
        longest = LONGEST_SEARCH if problem.game.stationary else max(min(LONGEST_SEARCH, len(stages) - 1), 1)
        tried = []
        for horizon in range(1, longest + 1):
            designer = self._at(horizon, problem, stages)
            paths = (path for player in range(problem.game.n_players) for _, path in designer.paths(stages, player))
            tried.append((max(path.residual_norm() for path in paths), horizon, designer))
            if tried[-1][0] <= NEGLIGIBLE:
                break
        return min(tried)[-1]

    def _at(self, horizon: int, problem: Problem, stages: Sequence[Stage]) -> "FiniteDependence":
        require_periods(problem, horizon)
        rule = self.rule or problem.options.weight_rule
        if self.rule is None and problem.options.weights == "auto":
            rule = default_rule(stages, horizon, rule)
        return replace(self, horizon=horizon, rule=rule)

    def describe(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "weights": str(self.rule)}

    def paths(self, stages: Sequence[Stage], player: int) -> Iterator[tuple[list[View], Path]]:
        """For each usable period, the player's views of it and its successors, and their weights."""
        assert self.horizon and self.rule, "call `settled` first"
        views: dict[int, View] = {}
        for window in windows(stages[0].game, self.horizon, len(stages)):
            views = {t: views.get(t) or stages[t].view(player) for t in set(window)}
            yield [views[t] for t in window], solve_path([views[t].transition for t in window], self.rule)

    def for_player(self, stages: Sequence[Stage], player: int, memory: dict[int, Array]) -> list[Design]:
        return [finite_dependence_design(views, path.weights) for views, path in self.paths(stages, player)]


def require_periods(problem: Problem, horizon: int) -> None:
    """Refuse a non-stationary panel in which no period has ``horizon`` successors."""
    known, seen = problem.transitions.n_periods, problem.sample.n_periods
    if not problem.game.stationary and known <= horizon:
        reason = f" and shows the own states' transitions out of only {known}" if known < seen else ""
        raise InputError(
            f"the panel is too short: finite dependence at horizon {horizon} needs {horizon + 1} periods in a row, "
            f"and the panel covers {seen}{reason}. Use a longer panel or a shorter horizon."
        )
