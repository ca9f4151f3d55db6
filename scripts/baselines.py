"""What the benchmark compares ddgame with."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ddgame.estimation.problem import Problem
from ddgame.player.view import Stage, side_by_side


def dense_hotz_miller(problem: Problem) -> Callable[[], object]:
    """One LU solve of ``(I − β F^P) V = rewards``. Building the matrix is left out, and no inverse is formed."""
    game = problem.game
    view = Stage(game, 0, problem.policy[0]).view(0)
    ccps = view.ccps.reshape(game.n_actions, -1)
    matrix = np.einsum("ax,axy->xy", -game.discount * ccps, view.transition.folded().blocks)
    matrix[np.diag_indices_from(matrix)] += 1
    flows = side_by_side(view.layout, view.flows, game.space.shape).mT.reshape(*ccps.shape, -1)
    rewards = np.einsum("ax,axk->xk", ccps, flows)
    return lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix, check_finite=False), rewards)
