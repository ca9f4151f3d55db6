"""Hao and Kasahara's finite-dependence designs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any

from ddgame.errors import InputError
from ddgame.estimation.methods.two_step import Designer
from ddgame.estimation.problem import Problem
from ddgame.numerics.arrays import Array
from ddgame.player.design import Design, tail_values
from ddgame.player.residual import Path, Residual, default_rule, solve_path, windows
from ddgame.player.state_weights import solve_state_path
from ddgame.player.transition import PlayerTransition, ProductTransition
from ddgame.player.view import Stage, View, stages_of
from ddgame.player.weights import WeightRule, Weights

#: `fd` takes the shortest horizon, up to `LONGEST_SEARCH`, whose residual norm is below this for every player.
NEGLIGIBLE = 1e-3
LONGEST_SEARCH = 8
_REMEMBERED_BYTES = 64 << 20


@dataclass(frozen=True)
class FiniteDependence(Designer):
    """``horizon`` and ``rule`` come from the options, or else from the data, when they are ``None``."""

    horizon: int | None = None
    rule: WeightRule | None = None
    #: The horizon when the options give none either; ``None`` is the shortest whose residual is negligible.
    default_horizon: int | None = None
    tail: int = 0
    #: A lone player's weights do not depend on its behaviour, so iterations and bootstrap draws find them here.
    solved: dict[tuple[bytes, ...], Sequence[Weights]] = field(default_factory=dict, compare=False, repr=False)

    def settled(self, problem: Problem) -> "FiniteDependence":
        stages = stages_of(problem.game, problem.policy)
        if horizon := self.horizon or problem.options.horizon or self.default_horizon:
            return self._at(horizon, problem, stages)
        tried: list[tuple[float, int, FiniteDependence]] = []
        for horizon in range(1, LONGEST_SEARCH + 1):
            if tried and not usable_periods(problem, horizon):
                break
            designer = self._at(horizon, problem, stages)
            paths = (path for player in range(problem.game.n_roles) for _, path in designer.paths(stages, player))
            tried.append((max(path.residual_norm() for path in paths), horizon, designer))
            if tried[-1][0] <= NEGLIGIBLE:
                break
        return min(tried)[-1]

    def _at(self, horizon: int, problem: Problem, stages: Sequence[Stage]) -> "FiniteDependence":
        require_periods(problem, horizon)
        if problem.options.tail and not problem.game.stationary:
            raise InputError(
                "estimation.tail: the correction assumes stationary behaviour after the horizon. Remove it."
            )
        rule = self.rule or problem.options.weight_rule
        if self.rule is None and problem.options.weights == "auto":
            rule = default_rule(stages, horizon, rule)
        return replace(self, horizon=horizon, rule=rule, tail=problem.options.tail, solved=self.solved.copy())

    def periods(self, problem: Problem) -> list[int]:
        assert self.horizon
        return usable_periods(problem, self.horizon)

    def describe(self, problem: Problem) -> dict[str, Any]:
        details: dict[str, Any] = {"horizon": self.horizon, "weights": str(self.rule), "tail": self.tail}
        return details if problem.game.stationary else details | {"periods": [t + 1 for t in self.periods(problem)]}

    def solve(self, transitions: Sequence[PlayerTransition]) -> Residual:
        assert self.rule, "call `settled` first"
        if self.rule.folded or isinstance(transitions[0], ProductTransition):
            return solve_path(transitions, self.rule)
        key = tuple(blake2b(each.blocks.tobytes()).digest() for each in transitions[1:])
        if (weights := self.solved.get(key)) is None:
            weights = solve_path(transitions, self.rule).weights
            if (len(self.solved) + 1) * len(weights) * transitions[0].blocks.nbytes < _REMEMBERED_BYTES:
                self.solved[key] = weights
        return Path(transitions, weights)

    def paths(self, stages: Sequence[Stage], player: int) -> Iterator[tuple[list[View], Residual]]:
        """For each period with enough successors, the player's views of them all, and their weights."""
        assert self.horizon, "call `settled` first"
        views: dict[int, View] = {}
        for window in windows(stages[0].game, self.horizon, len(stages)):
            views = {t: views.get(t) or stages[t].view(player) for t in set(window)}
            yield [views[t] for t in window], self.solve([views[t].transition for t in window])

    def for_player(self, stages: Sequence[Stage], player: int, memory: dict[int, Array]) -> list[Design]:
        return [path.design(views, tail_values(views[-1], self.tail)) for views, path in self.paths(stages, player)]


@dataclass(frozen=True)
class StateWeighted(FiniteDependence):
    """Arcidiacono and Miller's weights, at horizon 1."""

    horizon: int | None = 1

    def describe(self, problem: Problem) -> dict[str, Any]:
        return super().describe(problem) | {"weights": "next-state"}

    def solve(self, transitions: Sequence[PlayerTransition]) -> Residual:
        return solve_state_path(transitions)


def usable_periods(problem: Problem, horizon: int) -> list[int]:
    """The periods that have data, as do all their ``horizon`` successors."""
    cells = problem.sample.cells
    found = windows(problem.game, horizon, problem.transitions.n_periods)
    return [window[0] for window in found if all(len(cells[t]) for t in window)]


def require_periods(problem: Problem, horizon: int) -> None:
    """Refuse a non-stationary panel in which no period has ``horizon`` successors."""
    known, seen = problem.transitions.n_periods, problem.sample.n_periods
    if not usable_periods(problem, horizon):
        reason = f", with the own states' transitions seen out of only {known}" if known < seen else ""
        seen = sum(len(cells) > 0 for cells in problem.sample.cells)
        raise InputError(
            f"the panel is too short: finite dependence at horizon {horizon} needs {horizon + 1} periods in a row, "
            f"and the panel covers {seen}{reason}. Use a longer panel or a shorter horizon."
        )
