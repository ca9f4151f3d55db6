"""How much memory the player-indexed computations need, worked out before any of it is allocated."""

from math import prod

from ddgame.model.game import Game

_DOUBLE = 8


def block_bytes(game: Game) -> int:
    """One player's transition blocks under one action."""
    return _DOUBLE * prod(game.shape_along(game.dependence.block_axes[0])) * game.space.block_size


def field_bytes(game: Game) -> int:
    return _DOUBLE * prod(game.choice_shape)


def finite_dependence_bytes(game: Game, horizon: int = 2, jobs: int = 1) -> int:
    """The peak of a two-step finite-dependence fit: the policy and designs, and each working player's temporaries."""
    actions, periods = game.n_actions, game.n_periods
    columns = 1 + len(game.parameters.columns) * bool(game.dependence.block_rivals[0])
    kept = game.n_players * periods * (actions - 1) * (2 + columns) * field_bytes(game)
    views = min(periods, horizon + 1)
    working = (views * (2 * actions - 1) + (horizon + 3) * (actions - 1) + 2) * block_bytes(game)
    working += (views + 3) * actions * columns * field_bytes(game)
    return kept + min(jobs, game.n_players) * working
