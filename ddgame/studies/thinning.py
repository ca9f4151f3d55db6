"""Carry a law or a policy over to an exchangeable game with fewer firms."""

from dataclasses import replace

import numpy as np

from ddgame.model.game import Game
from ddgame.model.space import CountSpace
from ddgame.numerics.arrays import Array


def thinned_law(game: Game, law: Array, smaller: Game) -> Array:
    """The law of the state once firms drawn at random have left."""
    space = game.space
    while isinstance(space, CountSpace) and space.n_players > smaller.n_players:
        fewer = replace(space, n_players=space.n_players - 1)
        counts = fewer.counts + np.eye(space.own_size, dtype=np.intp)[:, None]
        chances = (fewer.counts.T + 1) / fewer.n_players
        law, space = (law[..., space.index(fewer.own_combinations[0], counts)] * chances).sum(axis=-2), fewer
    return law


def thinned_policy(game: Game, policy: Array, smaller: Game) -> Array:
    """Behaviour as if the missing firms were there in the first own state, as a start for the smaller game."""
    space, fewer = game.space, smaller.space
    assert isinstance(space, CountSpace) and isinstance(fewer, CountSpace)
    missing = (game.n_players - smaller.n_players) * (np.arange(space.own_size) == 0)
    return policy[..., space.index(fewer.own_combinations[0], fewer.counts + missing)]
