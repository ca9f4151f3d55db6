"""The law of the state when all players follow given behaviour."""

from functools import partial, reduce

import numpy as np

from ddgame.numerics.arrays import Array
from ddgame.numerics.linear import Operator, solve_krylov
from ddgame.player.view import Stage


def mover(stage: Stage) -> Operator:
    """The map from this period's law ``(z…, 1, Ω)`` to the next one's."""
    transition, ccps = stage.transition(0), stage.ccps[0][..., None, :]
    return lambda mass: transition.advance(ccps * mass)


def steady_state(stage: Stage, start: Array | None = None) -> Array:
    """The long-run law ``(z…, Ω)`` if this stage repeats for ever.

    Where there are several closed classes of states, this is the limit from ``start``, or from a uniform law.
    """
    space = stage.game.space
    if start is None:
        laws = [space.along(k, _chain_limit(chain)) for k, chain in enumerate(stage.game.chains(stage.period))]
        start = reduce(np.multiply, laws, space.along(-1, space.uniform()))
    return _limit(mover(stage), start[..., None, :])[..., 0, :]


def mean_players(stage: Stage, law: Array) -> Array:
    """The expected number of players who take each action."""
    return np.array([sum(float((ccps[d] * law).sum()) for ccps in stage.ccps) for d in range(stage.game.n_actions)])


def _chain_limit(chain: Array) -> Array:
    return _limit(partial(_times, chain), np.full((1, len(chain)), 1 / len(chain)))[0]


def _times(chain: Array, mass: Array) -> Array:
    return mass @ chain


def _limit(move: Operator, start: Array) -> Array:
    """Solve ``(I − Fᵀ) y = (Fᵀ − I) start``. Krylov iterates stay in the range of ``I − Fᵀ``, which picks the limit."""
    drift = move(start) - start
    relative = float(np.linalg.norm(drift) / np.linalg.norm(start))
    if relative < 1e-14:
        return start
    correction = solve_krylov(lambda y: y - move(y) + start * y.sum(), drift, tolerance=max(1e-12, 1e-14 / relative))
    law = np.maximum(start + correction, 0.0)
    return law / law.sum()
