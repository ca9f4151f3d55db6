"""Which column to report, and what to warn about across methods."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from ddgame.estimation.inference.errors import Errors
from ddgame.estimation.problem import Fit, Problem
from ddgame.model.game import Game
from ddgame.numerics.arrays import Array

_PREFERENCE = ("nfxp", "epl", "open", "npl", "fd-seq", "md", "hm", "fd", "fd2", "afd", "fd1", "fd-state")


def recommend(game: Game, methods: Collection[str]) -> str | None:
    """The most reliable of these methods. In a stationary model `open` is only a check."""
    order = [name for name in _PREFERENCE if name != "open" or not game.stationary] + ["open"]
    return next((name for name in order if name in methods), None)


def yardstick(fit: Fit, errors: Errors) -> Array:
    """Standard errors to judge sizes by. If there are none, those that take the first stage as known."""
    covariance = errors.covariance
    if covariance is None:
        known = fit.equations.slope if fit.equations else None
        covariance = np.linalg.pinv(fit.data.derivatives(fit.theta)[1] if known is None else known)
    return np.sqrt(np.abs(np.diag(covariance)))[: len(fit.theta)]


def disagreements(game: Game, best: str, fits: Mapping[str, Fit], errors: Mapping[str, Errors]) -> list[str]:
    """Compare each method with the recommended one.

    A parameter counts if the two differ by more than one of the recommended standard errors, and the difference is
    significant at 5% over all the parameters together (Bonferroni). Its variance comes from the two methods' joint
    draws or influences; without those, the larger standard error stands in.
    """
    found, scale = [], yardstick(fits[best], errors[best])
    for name in [each for each in fits if each != best]:
        difference, n = fits[name].theta - fits[best].theta, len(scale)
        ours, theirs = errors[name].deviations, errors[best].deviations
        if ours is None or theirs is None:
            spread = np.maximum(yardstick(fits[name], errors[name]), scale)
        else:
            spread = np.sqrt(np.nansum((ours - theirs)[:, :n] ** 2, axis=0))
        ratios = np.where(np.abs(difference) > scale, np.abs(difference) / np.maximum(spread, 1e-300), 0.0)
        if ratios[worst := int(ratios.argmax())] > -ndtri(0.025 / n):
            doubt = "That speaks against stationarity." if name == "open" and game.stationary else f"Report {best}."
            found.append(
                f"{name} and {best} disagree by more than sampling error explains: {game.parameters.names[worst]} is "
                f"{fits[name].theta[worst]:.4g} against {fits[best].theta[worst]:.4g} (z = {ratios[worst]:.1f}). "
                + doubt
            )
    return found


def sample_warnings(problem: Problem, sample: dict[str, Any]) -> list[str]:
    found = [f"panel: {note}" for note in problem.sample.panel.notes]
    lost = sum(
        count for reason, count in sample["dropped"].items() if "where" not in reason and "previous" not in reason
    )
    if lost > 0.05 * (lost + sample["choices"]):
        found.append(
            f"panel: {lost:,} choices are dropped for missing cells or players. That biases the estimates if what is "
            "missing depends on the choices, as when a firm has rows only while it is active; see data.absent."
        )
    if not problem.choices.converged:
        found.append("first stage: it did not converge. Lower its degree or raise its `ridge`.")
    if sample["separated_states"]:
        found.append(
            f"first stage: perfect separation in {sample['separated_states']:,} visited states. Their probabilities "
            "rest on the ridge penalty, and so do the two-step estimates."
        )
    found += [
        f"first stage: {count} rows of the transition of '{name}' have no data. They borrow from other periods or "
        "actions, or else stay put."
        for name, count in problem.unseen_rows.items()
        if count
    ]
    return found
