"""The mathematics written slowly from its definitions, with loops and full matrices, as the tests' reference.

It reads a game's description and shares no computation with the package.
"""

import inspect
from itertools import product

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


class Dense:
    """One period of a game under choice probabilities ``(N, A, X)``."""

    def __init__(self, game, ccps, period=0):
        self.game, self.ccps, self.period = game, ccps, period
        own = list(product(*(range(len(state.values)) for state in game.own)))
        exogenous = product(*(range(len(state.values)) for state in game.exogenous))
        self.states = list(product(exogenous, product(own, repeat=game.n_players)))

    def profiles(self, player, action, x):
        """Each vector of actions in which the player takes ``action``, with the rivals' probability of it."""
        for profile in product(range(self.game.n_actions), repeat=self.game.n_players):
            if profile[player] == action:
                yield profile, np.prod([self.ccps[j, d, x] for j, d in enumerate(profile) if j != player])

    def transition(self, player):
        """``(A, X, X)``."""
        game = self.game
        full = np.zeros((game.n_actions, len(self.states), len(self.states)))
        for action, (x, (z, owns)) in product(range(game.n_actions), enumerate(self.states)):
            for profile, probability in self.profiles(player, action, x):
                row = np.ones(1)
                for state, point in zip(game.exogenous, z, strict=True):
                    row = np.outer(row, game.matrices(state, self.period)[0, point]).ravel()
                for own, taken in zip(owns, profile, strict=True):
                    for state, point in zip(game.own, own, strict=True):
                        matrices = game.matrices(state, self.period)
                        row = np.outer(row, matrices[taken % len(matrices), point]).ravel()
                full[action, x] += probability * row
        return full

    def payoff(self, player, parameters):
        """``(A, X)``."""
        game = self.game
        total = np.zeros((game.n_actions, len(self.states)))
        for term in game.payoffs:
            action = game.actions.index(term.action)
            weight = parameters[term.parameter] if term.fixed is None else term.fixed
            weight = weight[player] if term.per_player else weight
            wanted = getattr(term.formula, "names", None)
            if wanted is None and callable(term.formula):
                wanted = inspect.signature(term.formula).parameters
            for x in range(len(self.states)):
                for profile, probability in self.profiles(player, action, x):
                    names = self.names(player, x, profile)
                    value = term.formula(**{n: names[n] for n in wanted}) if callable(term.formula) else term.formula
                    total[action, x] += weight * probability * value
        return total

    def names(self, player, x, profile):
        game, (z, owns) = self.game, self.states[x]
        names = {"t": self.period + 1.0}
        names |= {state.name: state.values[point] for state, point in zip(game.exogenous, z, strict=True)}
        each = {state.name: [state.values[own[k]] for own in owns] for k, state in enumerate(game.own)}
        names |= {name: values[player] for name, values in each.items()}
        each |= {name: [float(taken == d) for taken in profile] for d, name in enumerate(game.actions)}
        for name, values in each.items():
            names[f"rivals_{name}"] = sum(values) - values[player]
            names |= {f"{who}_{name}": value for who, value in zip(game.players, values, strict=True)}
        return names

    def best_response(self, player, parameters, following=None):
        """Choice values ``(A, X)`` and ``V``, against the rivals' behaviour for ever or given next period's ``V``."""
        moves, payoff, beta = self.transition(player), self.payoff(player, parameters), self.game.discount
        if following is not None:
            choices = payoff + beta * moves @ following
            return choices, expected_best(self.game, choices)
        value = np.zeros(len(self.states))
        for _ in range(100_000):
            choices = payoff + beta * moves @ value
            value, previous = expected_best(self.game, choices), value
            if np.abs(value - previous).max() < 1e-13 * max(1, np.abs(value).max() / 10):
                return choices, value
        raise AssertionError("value iteration did not converge")


def expected_best(game, choices):
    if game.shocks == "logit":
        return logsumexp(choices, axis=0) + np.euler_gamma
    gap = choices[1] - choices[0]
    return choices[0] + gap * norm.cdf(gap) + norm.pdf(gap)


def probabilities(game, choices):
    if game.shocks == "logit":
        return np.exp(choices - logsumexp(choices, axis=0))
    return norm.cdf([choices[0] - choices[1], choices[1] - choices[0]])


def stacked_difference(moves):
    return np.concatenate(moves[1:] - moves[0])


def full_weights(weights, space):
    """A `Weights` as the matrix ``M`` of shape ``(X, (A−1) X)``."""
    moves, size = len(weights.apply_transposed(np.zeros((*space.unit_shape[:-1], 1, space.block_size)))), space.n_states
    units = np.eye(moves * size).reshape(moves, *space.shape, -1).swapaxes(-1, -2)
    return weights.apply(units).swapaxes(-1, -2).reshape(size, -1)


def residual_and_weights(moves, matrices):
    """``F̃(ρ)`` and the paper's ``w̌``, from the transitions of periods ``t … t+ρ`` and the matrices ``M``."""
    carried, paper = stacked_difference(moves[0]), []
    for period, m in zip(moves[1:], matrices, strict=True):
        paper.append(carried @ m)
        carried = carried @ (period[0] + m @ stacked_difference(period))
    return carried, paper


def ridge_weights(moves, damping):
    """The ``w̌`` that minimise ``‖F̃(ρ)‖² + λ Σ ‖w̌‖²``, as one ridge regression."""
    horizon, blocks = len(moves) - 1, []
    for step in range(1, horizon + 1):
        blocks.append(
            np.linalg.multi_dot(
                [
                    np.eye(len(stacked_difference(moves[0]))),
                    stacked_difference(moves[step]),
                    *(m[0] for m in moves[step + 1 :]),
                ]
            )
        )
    free = np.linalg.multi_dot([stacked_difference(moves[0]), *(m[0] for m in moves[1:])])
    design = np.vstack(blocks)
    solved = -np.linalg.solve(design @ design.T + damping * np.eye(len(design)), design @ free.T).T
    return np.split(solved, horizon, axis=1)
