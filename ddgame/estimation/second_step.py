"""The second step: a concave likelihood in ``θ``, from every player's design."""

from collections.abc import Sequence

import numpy as np

from ddgame.estimation.identification import check_sample, involved
from ddgame.estimation.problem import Problem
from ddgame.numerics.arrays import Array
from ddgame.numerics.choice_fit import ChoiceData, ChoiceFit, fit_choice, flat_directions
from ddgame.player.design import Design

#: For each player, the design of each period that enters the second step, from the first.
Designs = Sequence[Sequence[Design]]


def likelihood(problem: Problem, designs: Designs, market_type: int = 0) -> ChoiceData:
    """Gather the designs at the observed cells, and put each player's columns under its own parameters."""
    game, sample = problem.game, problem.sample
    n_cells, width = sample.n_cells(len(designs[0])), len(game.parameters.names)
    regressors = np.zeros((game.n_actions - 1, game.n_players, n_cells, width))
    offset = np.empty(regressors.shape[:-1])
    for player, periods in enumerate(designs):
        rows = np.concatenate([design.at(cells) for design, cells in zip(periods, sample.cells, strict=False)], axis=1)
        regressors[:, player][..., game.parameters.slots[market_type, player]] = rows[..., :-1]
        offset[:, player] = rows[..., -1]
    return cell_likelihood(problem, regressors, offset)


def cell_likelihood(problem: Problem, regressors: Array, offset: Array) -> ChoiceData:
    """From regressors ``(A−1, N, n, P)`` and an offset ``(A−1, N, n)`` over the sample's first ``n`` cells."""
    counts = problem.sample.counts[:, :, : offset.shape[-1]]
    return ChoiceData(
        problem.game.shock_law,
        regressors.reshape(len(offset), -1, regressors.shape[-1]),
        counts.reshape(len(counts), -1),
        offset.reshape(len(offset), -1),
    )


def maximise(problem: Problem, data: ChoiceData, start: Array | None, check: bool = True) -> tuple[ChoiceFit, str]:
    """Fit the second step, and say why it failed if it did.

    Raises
    ------
    IdentificationError
        With ``check``, if the sample cannot tell some parameters apart.
    """
    names = problem.game.parameters.names
    if not (np.isfinite(data.regressors).all() and np.isfinite(data.offset).all()):
        nowhere = np.full(len(names), np.nan)
        return ChoiceFit(nowhere, np.nan, np.diag(nowhere), False, 0, np.inf), "the design is not finite."
    if check:
        check_sample(data, names)
    fit = fit_choice(data, start)
    if (check or not fit.converged) and len(flat := flat_directions(data, fit.information)):
        return fit, (
            f"the choices are perfectly separated along {', '.join(involved(flat, names))}, so the likelihood has no "
            "maximum. Fix or drop a parameter, or share it between players."
        )
    return fit, "" if fit.converged else f"the second step still moved by {fit.residual:.1e} when it stopped."


def implied_policy(problem: Problem, designs: Designs, theta: Array, market_type: int = 0) -> Array:
    """``H θ + h`` at every state, as a policy for the designs' periods."""
    coefficients = problem.game.parameters.coefficients(theta, market_type)
    return np.array(
        [[design.gaps(own) for design in periods] for periods, own in zip(designs, coefficients, strict=True)]
    ).swapaxes(0, 1)
