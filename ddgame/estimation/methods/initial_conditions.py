"""What a market's first observed state says about its type."""

import numpy as np
from scipy.special import log_softmax

from ddgame.equilibrium.steady_state import steady_state
from ddgame.errors import InputError
from ddgame.estimation.problem import Problem
from ddgame.model.shocks import SHOCKS
from ddgame.numerics.arrays import Array
from ddgame.numerics.choice_fit import ChoiceData, fit_choice
from ddgame.player.view import Stage


class InitialConditions:
    """The probability of each type, given the first state, under one of three assumptions.

    ``steady_state``
        Markets have run long enough to start from their own type's steady state.
    ``flexible``
        The probabilities are a logit in the first state's variables.
    ``independent``
        The first state says nothing.
    """

    def __init__(self, problem: Problem) -> None:
        game, panel = problem.game, problem.sample.panel
        self._game, self._weights = game, problem.sample.market_weights
        self.kind = problem.options.initial_conditions or ("steady_state" if game.stationary else "flexible")
        if self.kind == "steady_state" and not game.stationary:
            raise InputError(
                "estimation.initial_conditions: a non-stationary model has no steady state. Use 'flexible'."
            )
        usable = np.flatnonzero(panel.usable.any(axis=1))
        self._markets, first = np.unique(panel.market[usable], return_index=True)
        rows = usable[first]
        self._states = game.space.number(panel.exogenous[rows], panel.own[rows])
        variables = [state.values[panel.exogenous[rows, k]] for k, state in enumerate(game.exogenous)]
        for k, state in enumerate(game.own):
            columns = state.values[panel.own[rows, :, k].T]
            variables += [columns.sum(axis=0)] if game.exchangeable else list(columns)
        varying = [each for each in [*variables, panel.period[rows]] if np.ptp(each) > 0]
        self._regressors = np.zeros((panel.n_markets, 1 + len(varying)))
        self._regressors[self._markets, 1:] = np.reshape([(x - x.mean()) / x.std() for x in varying], (-1, len(rows))).T
        self._regressors[:, 0] = 1.0
        self._laws: dict[int, Array] = {}

    def evidence(self, policies: Array) -> Array:
        """``(types, markets)``: the log probability of the first state under each type, where that is modelled."""
        found = np.zeros((len(policies), len(self._weights)))
        if self.kind == "steady_state":
            for kind, policy in enumerate(policies):
                self._laws[kind] = steady_state(Stage(self._game, 0, policy[0]), self._laws.get(kind))
                # The floor is above the solver's error, so a state that no type reaches favours none of them.
                floor = 1e-9 / self._game.n_states
                found[kind, self._markets] = np.log(self._laws[kind].ravel()[self._states] + floor)
        return found

    def log_prior(self, posterior: Array, evidence: Array) -> Array:
        """``(types, markets)``: the log probability of each type given the first state, fitted to the posteriors."""
        if self.kind == "flexible":
            data = ChoiceData(SHOCKS["logit"], self._regressors, posterior * self._weights)
            return data.link.log_probabilities(data.gaps(fit_choice(data, ridge=0.01).coefficients))
        return log_softmax(np.log(np.maximum(posterior @ self._weights, 1e-300))[:, None] + evidence, axis=0)
