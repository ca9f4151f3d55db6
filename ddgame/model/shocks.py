"""The law of the private payoff shocks.

Behaviour is stored everywhere as *gaps*: ``ṽ_d = v_d − v_0`` for the actions ``d ≥ 1``, along the first axis.
Probabilities and expected shocks follow from the gaps, and stay finite where a probability would round to zero.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri

from ddgame.numerics.arrays import Array


def with_reference(gaps: Array) -> Array:
    """Put the reference action's gap, zero, in front."""
    return np.concatenate([np.zeros_like(gaps[:1]), gaps])


class Shocks(ABC):
    """All that solvers and estimators need to know about the shocks."""

    @abstractmethod
    def probabilities(self, gaps: Array) -> Array:
        """Choice probabilities ``(A, …)``."""

    @abstractmethod
    def log_probabilities(self, gaps: Array) -> Array:
        """Their logarithms."""

    @abstractmethod
    def surplus(self, gaps: Array) -> Array:
        """``ψ_0 = V − v_0``: the expected best choice, shock included, above the reference action's value."""

    @abstractmethod
    def invert(self, probabilities: Array) -> Array:
        """The gaps that give these probabilities."""

    @abstractmethod
    def jacobian(self, gaps: Array) -> Array:
        """``∂p_d / ∂ṽ_e`` for ``d, e ≥ 1``."""

    @abstractmethod
    def derivatives(self, gaps: Array, counts: Array) -> tuple[Array, Array]:
        """The gradient of ``Σ_d counts_d log p_d`` in the gaps, and minus its Hessian."""

    def corrections(self, gaps: Array) -> Array:
        """``ψ_d = V − v_d`` for every action."""
        return self.surplus(gaps) - with_reference(gaps)


class Logit(Shocks):
    """Independent type-I extreme value shocks, so that ``ψ_d = γ − log p_d`` with Euler's ``γ``."""

    def probabilities(self, gaps: Array) -> Array:
        if len(gaps) == 1:
            return expit(np.concatenate([-gaps, gaps]))
        return np.exp(self.log_probabilities(gaps))

    def log_probabilities(self, gaps: Array) -> Array:
        return with_reference(gaps) - self._log_sum(gaps)

    def surplus(self, gaps: Array) -> Array:
        return self._log_sum(gaps) + np.euler_gamma

    def invert(self, probabilities: Array) -> Array:
        return np.log(probabilities[1:]) - np.log(probabilities[0])

    def jacobian(self, gaps: Array) -> Array:
        return self._covariance(self.probabilities(gaps))

    def derivatives(self, gaps: Array, counts: Array) -> tuple[Array, Array]:
        p, total = self.probabilities(gaps), counts.sum(axis=0)
        score = counts[1:] * self._complements(p) - (total - counts[1:]) * p[1:]
        return score, total * self._covariance(p)

    @staticmethod
    def _log_sum(gaps: Array) -> Array:
        if len(gaps) == 1:
            return np.maximum(gaps[0], 0.0) + np.log1p(np.exp(-np.abs(gaps[0])))
        top = gaps.max(axis=0, initial=0.0)
        return top + np.log(np.exp(-top) + np.exp(gaps - top).sum(axis=0))

    @staticmethod
    def _complements(p: Array) -> Array:
        """``1 − p_d`` for ``d ≥ 1`` as a sum of the others, which keeps its digits when ``p_d`` rounds to 1."""
        return p[:1] if len(p) == 2 else np.tensordot(1 - np.eye(len(p))[1:], p, axes=1)

    def _covariance(self, p: Array) -> Array:
        covariance = -p[1:, None] * p[None, 1:]
        diagonal = np.arange(len(p) - 1)
        covariance[diagonal, diagonal] = p[1:] * self._complements(p)
        return covariance


class Normal(Shocks):
    """Two actions whose shocks have mean zero and a standard normal difference."""

    def probabilities(self, gaps: Array) -> Array:
        return ndtr(np.concatenate([-gaps, gaps]))

    def log_probabilities(self, gaps: Array) -> Array:
        return log_ndtr(np.concatenate([-gaps, gaps]))

    def surplus(self, gaps: Array) -> Array:
        return gaps[0] * ndtr(gaps[0]) + np.exp(self._log_density(gaps[0]))

    def invert(self, probabilities: Array) -> Array:
        return np.where(probabilities[1:] < 0.5, ndtri(probabilities[1:]), -ndtri(probabilities[:1]))

    def jacobian(self, gaps: Array) -> Array:
        return np.exp(self._log_density(gaps))[None]

    def derivatives(self, gaps: Array, counts: Array) -> tuple[Array, Array]:
        signed = np.concatenate([-gaps, gaps])
        mills = np.exp(self._log_density(signed) - log_ndtr(signed))
        curvature = (counts * np.clip(mills * (mills + signed), 0.0, 1.0)).sum(axis=0)
        return counts[1:] * mills[1:] - counts[:1] * mills[:1], curvature[None, None]

    @staticmethod
    def _log_density(x: Array) -> Array:
        return -(x**2 + np.log(2 * np.pi)) / 2


SHOCKS: dict[str, Shocks] = {"logit": Logit(), "normal": Normal()}
