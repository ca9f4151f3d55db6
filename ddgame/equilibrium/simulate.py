"""Draw a panel from an equilibrium."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddgame.equilibrium.search import solve
from ddgame.equilibrium.solve import Equilibrium, require_converged
from ddgame.errors import InputError, located, suggest
from ddgame.model.game import Game
from ddgame.model.panel import Panel
from ddgame.model.parameters import Values
from ddgame.model.space import Cells
from ddgame.numerics.arrays import Array, Indices
from ddgame.numerics.memory import require_memory
from ddgame.numerics.parallel import single_threaded

MAX_CHOICES = 500_000_000


def simulate(
    game: Game,
    parameters: Values,
    markets: int,
    periods: int,
    *,
    seed: int = 0,
    equilibrium: Equilibrium | None = None,
    initial: Mapping[str, float] | None = None,
) -> Panel:
    """Solve the game and draw ``markets`` independent markets over ``periods`` periods.

    Each market starts from the steady state; in a non-stationary game, from that of the first period's behaviour.
    Where there are several equilibria, pass the one from `solve` that is to be played. ``initial`` sets some
    states' first values instead, such as ``{"alive": 1}`` where exit is for ever and the steady state is empty.

    Raises
    ------
    ConvergenceError
        If no equilibrium is found.
    """
    check_panel_size(game, markets, periods)
    return draw_panel(*played(game, parameters, equilibrium), markets, periods, np.random.default_rng(seed), initial)


def played(game: Game, parameters: Values, equilibrium: Equilibrium | None) -> tuple[list[Equilibrium], Array]:
    """The equilibrium of each type of market, and the types' shares."""
    with located("parameters"):
        theta, shares = game.parameters.vector(parameters), game.parameters.shares(parameters)
    if equilibrium is None:
        return require_converged(solve(game, parameters)), shares
    if game.types > 1 or equilibrium.game is not game or not np.array_equal(equilibrium.theta, theta):
        raise InputError("equilibrium: pass one that `solve` found for this game and these parameters, with one type.")
    return require_converged([equilibrium]), shares


def check_panel_size(game: Game, markets: int, periods: int) -> None:
    if markets < 1 or periods < 1 or markets * periods * game.n_players > MAX_CHOICES:
        raise InputError(f"simulate: give at least one market and period, and at most {MAX_CHOICES:,} choices.")
    require_memory(
        8 * markets * periods * game.n_players * (12 + 2 * len(game.states)), "this panel", "Simulate fewer markets."
    )
    if not game.stationary and periods > game.n_periods:
        raise InputError(f"simulate.periods: the model has only {game.n_periods} periods. Ask for no more than that.")


@single_threaded()
def draw_panel(
    equilibria: Sequence[Equilibrium],
    shares: Array,
    markets: int,
    periods: int,
    rng: np.random.Generator,
    initial: Mapping[str, ArrayLike] | None = None,
) -> Panel:
    """Draw a panel, given one equilibrium for each type of market and the types' shares.

    ``initial`` replaces some states' first values: by one number, or one for each market (and player).
    """
    game = equilibria[0].game
    space, n = game.space, game.n_players
    kinds = rng.choice(len(shares), size=markets, p=shares)
    members = [np.flatnonzero(kinds == kind) for kind in range(len(shares))]
    first = np.empty(markets, dtype=np.intp)
    for rows, equilibrium in zip(members, equilibria, strict=True):
        first[rows] = rng.choice(space.n_states, size=len(rows), p=np.atleast_2d(equilibrium.distribution)[0])

    exogenous = np.empty((markets, periods, len(game.exogenous)), dtype=np.intp)
    own = np.empty((markets, periods, n, len(game.own)), dtype=np.intp)
    action = np.empty((markets, periods, n), dtype=np.intp)
    exogenous[:, 0], own[:, 0] = space.points(first)
    if game.exchangeable:
        own[:, 0] = np.take_along_axis(own[:, 0], rng.random((markets, n, 1)).argsort(axis=1), axis=1)
    starts = dict(
        zip((state.name for state in game.states), [*exogenous[:, 0].T, *np.moveaxis(own[:, 0], -1, 0)], strict=True)
    )
    for name, points in initial_points(game, initial or {}).items():
        starts[name][...] = points
    for t in range(periods):
        period, numbers = min(t, game.n_periods - 1), space.numbers_seen(exogenous[:, t], own[:, t])
        gaps = np.empty((game.n_actions - 1, markets, n))
        for rows, equilibrium in zip(members, equilibria, strict=True):
            columns = np.moveaxis(equilibrium.policy[period], 0, -2)
            gaps[:, rows] = Cells(space, numbers[rows].ravel()).take_columns(columns).reshape(len(gaps), len(rows), n)
        action[:, t] = _draw(np.moveaxis(game.shock_law.probabilities(gaps), 0, -1), rng)
        if t + 1 < periods:
            for k, chain in enumerate(game.chains(period)):
                exogenous[:, t + 1, k] = _draw(chain[exogenous[:, t, k]], rng)
            for k, state in enumerate(game.own):
                matrices = game.matrices(state, period)
                own[:, t + 1, :, k] = _draw(matrices[action[:, t] % len(matrices), own[:, t, :, k]], rng)

    rows_total = markets * periods
    return Panel(
        game=game,
        market_ids=np.arange(1, markets + 1),
        market=np.repeat(np.arange(markets), periods),
        period=np.tile(np.arange(periods), markets),
        exogenous=exogenous.reshape(rows_total, len(game.exogenous)),
        own=own.reshape(rows_total, n, len(game.own)),
        action=action.reshape(rows_total, n),
        selected=np.ones((rows_total, n), dtype=bool),
    )


def initial_points(game: Game, initial: Mapping[str, ArrayLike]) -> dict[str, Indices]:
    grids, found = {state.name: state.values for state in game.states}, {}
    for name, values in initial.items():
        if name not in grids:
            raise InputError(f"simulate.initial.{name}: not a state. {suggest(name, grids)}")
        matches = np.isclose(np.asarray(values)[..., None], grids[name])
        if not matches.any(axis=-1).all():
            raise InputError(f"simulate.initial.{name}: it is off the grid. Give one of the state's values.")
        found[name] = matches.argmax(axis=-1)
    return found


def _draw(probabilities: Array, rng: np.random.Generator) -> Indices:
    """One index for each row of probabilities along the last axis."""
    return (probabilities[..., :-1].cumsum(axis=-1) <= rng.random((*probabilities.shape[:-1], 1))).sum(axis=-1)
