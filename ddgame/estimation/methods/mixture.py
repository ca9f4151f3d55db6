"""Permanent unobserved types of market, by EM around an iterated estimator.

Each round builds every type's design from its own choice probabilities, alternates posteriors and weighted second
steps on those designs, and updates the probabilities. All sums over a market's history are in log space.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from ddgame.equilibrium.solve import probability_distance
from ddgame.errors import ConvergenceError
from ddgame.estimation.methods.initial_conditions import InitialConditions
from ddgame.estimation.methods.iterated import Iterated, distance, not_converged, update_policy
from ddgame.estimation.problem import Clock, Fit, Problem
from ddgame.estimation.second_step import likelihood, maximise
from ddgame.numerics.acceleration import Anderson
from ddgame.numerics.arrays import Array, largest
from ddgame.numerics.choice_fit import ChoiceData
from ddgame.numerics.progress import task

#: Every start runs to this tolerance, and only the best goes on.
_ROUGH = 1e-3
_EM_STEPS = 30


@dataclass(frozen=True, eq=False)
class Mixture:
    """``resume`` is a state to go on from, in place of the several starts."""

    base: Iterated
    resume: "State | None" = None

    def __call__(self, problem: Problem) -> Fit:
        em, tolerance = (
            EM(problem, replace(self.base, designer=self.base.designer.settled(problem))),
            problem.options.tolerance,
        )
        rough: list[State] = []
        if self.resume is None:
            with task("Starts", problem.options.starts) as advance:
                for state in em.starts():
                    rough.append(em.run(state, max(_ROUGH, tolerance)))
                    advance(1)
            state = max(rough, key=lambda each: (not each.failure, np.nan_to_num(each.loglik, nan=-np.inf)))
        else:
            state = replace(self.resume, iterations=0)
        # The second pass runs only if the types changed places during the first.
        for attempt in range(2):
            if not state.failure and ((ordered := em.ordered(state)) is not state or not attempt):
                state = em.run(ordered, tolerance)
        assert state.data is not None
        parameters, weights = problem.game.parameters, problem.sample.market_weights
        shares = state.posterior @ weights / weights.sum()
        summary = {
            "initial_conditions": em.initial.kind,
            "start_logliks": [each.loglik for each in rough],
            "posterior": dict(zip(map(str, problem.sample.panel.market_ids), state.posterior.T.tolist(), strict=True)),
        }
        return Fit(
            state.theta,
            state.loglik,
            state.data,
            state.iterations,
            state.residual,
            Mixture(em.base, state),
            em.seconds,
            state.failure,
            extras=dict(zip(parameters.share_names, map(float, shares), strict=True)),
            details=em.base.designer.describe(problem) | {"types": summary},
            posterior=state.posterior,
            policy=state.policies,
            warnings=_warnings(problem, state, shares),
        )


@dataclass(frozen=True, eq=False)
class State:
    """``policies`` is ``(types, T, N, A−1, z…, Ω)``, and ``posterior`` is ``(types, markets)``."""

    theta: Array
    policies: Array
    posterior: Array
    loglik: float = np.nan
    data: ChoiceData | None = None
    iterations: int = 0
    residual: float = np.inf
    failure: str = ""


class EM:
    def __init__(self, problem: Problem, base: Iterated) -> None:
        self.problem, self.base, self.seconds = problem, base, Clock()
        self.initial = InitialConditions(problem)
        self.kinds = range(problem.game.types)

    def starts(self) -> list[State]:
        """Rank the markets by how they pull on the type-specific parameters of a one-type fit, and split them.

        The first start splits evenly along the strongest direction. The others add noise and cut at random.
        """
        problem, slots = self.problem, self.problem.game.parameters.slots
        data = likelihood(problem, self.base.designer(problem, problem.policy))
        shared = np.unique(slots[0])
        data = replace(data, regressors=data.regressors[..., shared])
        pooled, _ = maximise(problem, data, None, check=False)
        theta = np.empty(len(problem.game.parameters.names))
        theta[slots] = pooled.coefficients[np.searchsorted(shared, slots[0])]
        pulls = problem.sample.market_totals(data.choice_scores(pooled.coefficients))[:, ~np.isin(shared, slots[1])]
        pulls = np.nan_to_num(pulls) / np.maximum(np.nan_to_num(pulls).std(axis=0), 1e-12)
        rng, n, states = np.random.default_rng(problem.options.seed), len(self.kinds), []
        for number in range(problem.options.starts):
            index, shares = pulls @ np.linalg.svd(pulls, full_matrices=False)[2][0], np.ones(n) / n
            if number:
                direction, shares = rng.standard_normal(pulls.shape[1]), rng.dirichlet(np.full(n, 3.0))
                index = pulls @ direction / np.linalg.norm(direction) + rng.standard_normal(len(pulls))
            group = np.searchsorted(np.quantile(index, shares.cumsum()[:-1]), index)
            posterior = 0.1 / n + 0.9 * (group == np.arange(n)[:, None])
            states.append(State(theta, self._reduced_forms(posterior), posterior))
        return states

    def run(self, state: State, tolerance: float) -> State:
        options = self.problem.options
        memories: list[dict[int, Array]] = [{} for _ in self.kinds]
        mixer = Anderson(self.base.depth, options.relaxation)
        while True:
            try:
                updated = self._round(state, memories)
            except ConvergenceError as error:
                if state.data is None:
                    raise
                return replace(state, failure=str(error))
            if updated.failure or updated.residual <= tolerance:
                break
            if updated.iterations >= (options.max_iterations or self.base.max_iterations):
                remedy = "Raise `max_iterations` or `starts`, or use fewer types."
                return replace(updated, failure=not_converged(updated.iterations, updated.residual, remedy))
            state = replace(updated, policies=mixer.step(state.policies, updated.policies))
        return updated

    def ordered(self, state: State) -> State:
        order = self.problem.game.parameters.type_order(state.theta)
        if (np.diff(order) > 0).all():
            return state
        theta = self.problem.game.parameters.reordered(state.theta, order)
        return replace(state, theta=theta, policies=state.policies[order], posterior=state.posterior[order])

    def _round(self, state: State, memories: list[dict[int, Array]]) -> State:
        problem, sample, known = self.problem, self.problem.sample, self.problem.transitions.n_periods
        with self.seconds.on("design"):
            designs = [self.base.designer(problem, state.policies[k, :known], memories[k]) for k in self.kinds]
            parts = [likelihood(problem, designs[k], k) for k in self.kinds]
            evidence = self.initial.evidence(state.policies)
        regressors = np.concatenate([part.regressors for part in parts], axis=1)
        data = replace(parts[0], regressors=regressors, offset=np.hstack([part.offset for part in parts]))
        gaps = np.stack([sample.take(policy) for policy in state.policies], axis=1)
        modelled = parts[0].counts.any(axis=0).reshape(problem.game.n_roles, -1)
        theta, posterior, width = state.theta, state.posterior, modelled.shape[1]
        with self.seconds.on("second_stage"):
            for step in range(_EM_STEPS):
                counts = np.stack([sample.choices.totals(each * sample.market_weights) for each in posterior], axis=1)
                data = replace(data, counts=(counts[..., :width] * modelled).reshape(len(counts), -1))
                fit, failure = maximise(problem, data, theta, check=step == state.iterations == 0)
                theta, before = fit.coefficients, posterior
                if failure:
                    return replace(state, data=data, failure=failure)
                fitted = data.gaps(theta).reshape(*gaps.shape[:-1], width)
                gaps[..., :width] = np.where(modelled, fitted, gaps[..., :width])
                log_choices = problem.game.shock_law.log_probabilities(gaps).swapaxes(0, 1).reshape(len(posterior), -1)
                joint = self.initial.log_prior(posterior, evidence) + (sample.choices.by_market @ log_choices.T).T
                posterior = softmax(joint, axis=0)
                if largest(posterior - before) < 0.1 * min(state.residual, 0.1):
                    break
        base = state.policies if problem.game.stationary else self._reduced_forms(posterior)
        policies = np.stack([update_policy(problem, base[k], designs[k], theta, k) for k in self.kinds])
        moved = max(map(partial(probability_distance, problem.game), state.policies, policies))
        loglik = float(logsumexp(joint, axis=0) @ sample.market_weights)
        residual = max(moved, distance(state.theta, theta), largest(posterior - state.posterior))
        return State(theta, policies, posterior, loglik, data, state.iterations + 1, residual)

    def _reduced_forms(self, posterior: Array) -> Array:
        """Each type's first stage. A non-stationary model needs it throughout, for the periods with no design."""
        sample = self.problem.sample
        return np.stack(
            [self.problem.choices.refit(sample.reweighted(each * sample.market_weights)).policy for each in posterior]
        )


def _warnings(problem: Problem, state: State, shares: Array) -> tuple[str, ...]:
    slots, found = problem.game.parameters.slots, []
    if shares.min() * problem.sample.market_weights.sum() < 5:
        found.append("a type holds fewer than five markets. Use fewer types.")
    if np.abs(np.diff(state.theta[slots], axis=0)).max(axis=(1, 2)).min() < 1e-2:
        found.append("two types have the same parameters, so their shares mean nothing. Use fewer types.")
    return tuple(found)
