"""What can make an estimate wrong though it converged: a residual, the first stage, or a nearby equilibrium."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddgame.equilibrium.conditions import policy_values
from ddgame.equilibrium.stationary import StationarySolver
from ddgame.estimation.methods.finite_dependence import FiniteDependence
from ddgame.estimation.methods.likelihood import EfficientPseudoLikelihood, NestedFixedPoint
from ddgame.estimation.methods.two_step import TwoStep
from ddgame.estimation.problem import Fit, Problem, attempt
from ddgame.numerics.arrays import Array
from ddgame.numerics.choice_fit import fit_choice
from ddgame.numerics.parallel import map_threads
from ddgame.player.design import tail_values
from ddgame.player.residual import MAX_EXACT_SIZE
from ddgame.player.view import combine, stages_of

#: In standard errors. A bias of a quarter of one lowers a 95% interval's coverage by about one point.
_RESIDUAL_MATTERS, _FIRST_STAGE_MATTERS = 0.25, 1.0
_NEAR_BIFURCATION = 0.05


@dataclass(frozen=True)
class Checks:
    """``details`` goes into the output. The shifts are changes in ``θ``."""

    details: dict[str, Any] = field(default_factory=dict)
    residual_shift: Array | None = None
    neighbour_shift: Array | None = None

    def warnings(self, names: tuple[str, ...], errors: Array) -> list[str]:
        """What is large against these standard errors."""
        found = []
        players = self.details.get("players", [])
        if moved := _largest_move(self.residual_shift, names, errors, _RESIDUAL_MATTERS):
            found.append(
                f"finite dependence does not hold at this horizon (residual {max(p['residual'] for p in players):.2g})."
                f" Putting back the dropped term would move {moved}. Use a longer horizon, or less damping; "
                "`ddgame diagnose` compares them."
            )
        if (size := max((each["weight_size"] for each in players), default=0.0)) > MAX_EXACT_SIZE:
            found.append(
                f"weights as large as {size:.2g} magnify the first stage's noise. Use fd2 with damped weights."
            )
        if moved := _largest_move(self.neighbour_shift, names, errors, _FIRST_STAGE_MATTERS):
            found.append(
                f"the estimate is sensitive to its first stage: under {self.details['neighbour']['first_stage']} it "
                f"moves {moved}. Prefer an iterated method."
            )
        if self.details.get("bifurcation_distance", 1.0) < _NEAR_BIFURCATION:
            found.append(
                "the estimate lies near a point where equilibria split or vanish (a best-response eigenvalue is within "
                f"{self.details['bifurcation_distance']:.2g} of 1). The likelihood can have several peaks there, and "
                "its standard errors can be far too small. Compare them with those of hm or md."
            )
        return found


def run_checks(problem: Problem, fit: Fit) -> Checks:
    """The residual and sensitivity of a two-step finite-dependence fit, or how isolated a fitted equilibrium is."""
    problem, fit = fit.held or (problem, fit)
    game = problem.game
    if isinstance(fit.repeat, EfficientPseudoLikelihood | NestedFixedPoint) and game.n_players > 1:
        assert fit.policy is not None
        found = StationarySolver(game, game.parameters.coefficients(fit.theta)).eigenvalues(fit.policy[0], "LR")
        return Checks({"bifurcation_distance": float(np.abs(found - 1).min())})
    if not (isinstance(fit.repeat, TwoStep) and isinstance(fit.repeat.designer, FiniteDependence)):
        return Checks()
    names = problem.game.parameters.names
    players, residual_shift = _residual(problem, fit, fit.repeat.designer)
    details: dict[str, Any] = {"players": players, "residual_shift": problem.game.parameters.named(residual_shift)}
    neighbour, shift = problem.choices.neighbour(), None
    if neighbour is not None:
        other = attempt(fit.repeat, replace(problem, choices=neighbour, start=fit.theta))
        shift = np.full(len(names), np.nan) if other is None else other.theta - fit.theta
        details["neighbour"] = {"first_stage": neighbour.description, "shift": problem.game.parameters.named(shift)}
    return Checks(details, residual_shift, shift)


def _residual(problem: Problem, fit: Fit, designer: FiniteDependence) -> tuple[list[dict[str, Any]], Array]:
    """Each player's residual and weight size, and how ``θ`` moves when the dropped term is put back.

    The dropped ``V`` is taken to be the value of keeping to the last period's behaviour for ever. In a stationary
    game that is its Hotz-Miller estimate; otherwise it only gives the order of size.
    """
    game, sample = problem.game, problem.sample
    stages, coefficients = stages_of(game, problem.policy), game.parameters.coefficients(fit.theta)

    def examine(player: int) -> tuple[dict[str, Any], Array]:
        norms, sizes, dropped = [], [], []
        for (views, path), cells in zip(
            designer.paths(stages, player), sample.cells[: designer.periods(problem)[-1] + 1], strict=False
        ):
            norms.append(path.residual_norm())
            sizes.append(path.weight_size())
            dropped.append(np.zeros((game.n_actions - 1, len(cells))))
            if norms[-1] > 1e-9:
                last = replace(views[-1].stage, game=game.with_discount(min(game.discount, 0.9999))).view(player)
                value = policy_values(last, coefficients[player])[1]
                if kept := [each for each in tail_values(last, designer.tail) if each is not None]:
                    value = value - combine(last.layout, kept, coefficients[player])
                term = path.carry_back(value)
                dropped[-1] = game.discount ** len(views) * cells.take_columns(term)[..., 0]
        summary = {"name": game.player_names[player], "residual": max(norms), "weight_size": max(sizes)}
        return summary, np.concatenate(dropped, axis=1)

    work = 100.0 * game.n_states * game.space.block_size
    summaries, terms = zip(*map_threads(examine, range(game.n_roles), problem.jobs, work), strict=True)
    offset = np.concatenate(terms, axis=1)
    if not offset.any():
        return list(summaries), np.zeros_like(fit.theta)
    restored = fit_choice(replace(fit.data, offset=fit.data.offset + offset), fit.theta)
    return list(summaries), restored.coefficients - fit.theta


def _largest_move(shift: Array | None, names: tuple[str, ...], errors: Array, limit: float) -> str:
    if shift is None:
        return ""
    if np.isnan(shift).any():
        return "to no estimate at all"
    ratios = np.abs(shift) / np.maximum(errors[: len(shift)], 1e-12)
    worst = int(ratios.argmax())
    return f"{names[worst]} by {shift[worst]:+.3g} ({ratios[worst]:.1f} standard errors)" * bool(ratios[worst] > limit)
