"""The table of estimators. A new one is a module here and a line below."""

from collections.abc import Sequence
from dataclasses import dataclass

from ddgame.errors import Faults, suggest
from ddgame.estimation.methods.discount import Profiled
from ddgame.estimation.methods.finite_dependence import FiniteDependence, StateWeighted
from ddgame.estimation.methods.hotz_miller import HotzMiller
from ddgame.estimation.methods.iterated import Iterated
from ddgame.estimation.methods.likelihood import EfficientPseudoLikelihood, NestedFixedPoint
from ddgame.estimation.methods.minimum_distance import MinimumDistance
from ddgame.estimation.methods.mixture import Mixture
from ddgame.estimation.methods.open_ended import OpenLikelihood
from ddgame.estimation.methods.two_step import TwoStep
from ddgame.estimation.problem import Estimator, Problem
from ddgame.model.game import Game
from ddgame.player.weights import WeightRule

#: Past this many states, counted once for each player, the default run leaves out the refinement.
VERY_LARGE = 200_000


@dataclass(frozen=True)
class Method:
    estimator: Estimator
    needs_stationarity: bool = False

    @property
    def handles_types(self) -> bool:
        return isinstance(self.estimator, Iterated)


METHODS = {
    "fd1": Method(TwoStep(FiniteDependence(horizon=1))),
    "fd2": Method(TwoStep(FiniteDependence(horizon=2))),
    "fd": Method(TwoStep(FiniteDependence())),
    "afd": Method(TwoStep(FiniteDependence(rule=WeightRule("sequential")))),
    "fd-state": Method(TwoStep(StateWeighted())),
    "hm": Method(TwoStep(HotzMiller()), needs_stationarity=True),
    "npl": Method(Iterated(HotzMiller()), needs_stationarity=True),
    "epl": Method(EfficientPseudoLikelihood(), needs_stationarity=True),
    "nfxp": Method(NestedFixedPoint(), needs_stationarity=True),
    "md": Method(MinimumDistance(), needs_stationarity=True),
    "open": Method(OpenLikelihood()),
    "fd-seq": Method(Iterated(FiniteDependence(default_horizon=2), max_iterations=1000, depth=10)),
}


def choose_methods(game: Game, names: Sequence[str] | str | None) -> list[str]:
    """The methods asked for, checked against the game; by default FD2 and its refinement."""
    if not names:
        if game.types > 1:
            return ["npl" if game.stationary else "fd-seq"]
        if game.stationary:
            return ["fd2", "epl"] if game.n_states * game.n_players <= VERY_LARGE else ["fd2"]
        # `open` carries every player's ending through every period, so it costs N times T as much.
        return ["fd2", "open"] if game.n_states * game.n_players**2 * game.n_periods <= 5 * VERY_LARGE else ["fd2"]
    chosen, faults = [names] if isinstance(names, str) else list(dict.fromkeys(names)), Faults()
    for name in chosen:
        if name not in METHODS:
            faults.add(f"the method '{name}' is unknown. {suggest(name, METHODS)}")
        elif METHODS[name].needs_stationarity and not game.stationary:
            faults.add(
                f"the method '{name}' needs a stationary model, since it assumes that today's behaviour lasts for "
                "ever, and `periods` makes this one non-stationary. Use fd2 or open."
            )
        elif game.types > 1 and not METHODS[name].handles_types:
            faults.add(f"the method '{name}' cannot tell unobserved types apart. Use npl or fd-seq.")
    faults.raise_any()
    return chosen


def estimator_for(name: str, problem: Problem) -> Estimator:
    """The named method, inside EM if there are types, and inside a profile if the discount factor is free."""
    estimator = METHODS[name].estimator
    if problem.game.types > 1:
        assert isinstance(estimator, Iterated)
        estimator = Mixture(estimator)
    return Profiled(estimator) if problem.options.estimate_discount else estimator
