from dataclasses import replace

import numpy as np
import pytest

import ddgame as dg
from tests import dense
from tests.games import random_game, shipped


# Aguirregabiria and Mira (2007), Table II, recomputed without simulation; the last needs damping.
@pytest.mark.parametrize(
    ("ec", "rn", "mean"),
    [(1, 0, 3.6780), (1, 1, 2.7669), (1, 2, 1.9961), (0, 1, 2.7302), (2, 1, 2.7906), (4, 1, 2.8025), (1, 4, 1.2300)],
)
def test_five_firm_steady_states(ec, rn, mean):
    scenario = shipped("oligopoly")
    (equilibrium,) = dg.solve(scenario.game, scenario.parameters | {"ec": ec, "rn": rn})
    assert equilibrium.converged
    assert equilibrium.mean_players[1] == pytest.approx(mean, abs=5.1e-5)


@pytest.mark.parametrize("shocks", ["logit", "normal"])
def test_steady_state_and_best_responses_match_the_dense_game(shocks):
    game, parameters = random_game(3, 2, 2, shocks=shocks, idle=True)
    (equilibrium,) = dg.solve(game, parameters)
    reference = dense.Dense(game, equilibrium.ccps)
    choices, _ = reference.best_response(0, parameters)
    np.testing.assert_allclose(dense.probabilities(game, choices), equilibrium.ccps[0], atol=1e-10)
    moves = np.einsum("ax,axy->xy", equilibrium.ccps[0], reference.transition(0))
    np.testing.assert_allclose(np.linalg.matrix_power(moves, 4096)[0], equilibrium.distribution, atol=1e-10)


def test_simulated_frequencies_match_the_equilibrium():
    game, parameters = random_game(5, 2, 3)
    (equilibrium,), panel = dg.solve(game, parameters), dg.simulate(game, parameters, 40_000, 3, seed=1)
    last = panel.period == 2
    states = game.space.number(panel.exogenous[last], panel.own[last])
    counts = np.bincount(panel.action[last, 1] * game.n_states + states, minlength=3 * game.n_states)
    expected = 40_000 * (equilibrium.ccps[1] * equilibrium.distribution).ravel()
    chi_square, freedom = ((counts - expected) ** 2 / expected).sum(), len(counts) - 1
    assert abs(chi_square - freedom) < 4 * np.sqrt(2 * freedom)


@pytest.mark.parametrize("players", [1, 2])
@pytest.mark.parametrize("size", [800.0, -800.0])
def test_huge_payoffs_stay_finite(players, size):
    game, parameters = random_game(1, players, 2)
    (equilibrium,) = dg.solve(game, parameters | {"level": size})
    assert equilibrium.converged
    assert equilibrium.mean_players[1] == pytest.approx(players * (size > 0))


def test_a_game_with_no_states_is_the_static_game():
    game = dg.Game(
        players=2, actions=["out", "in"], discount=0.9, payoffs=[dg.Term("in", "a", lambda rivals_in: 1 - rivals_in)]
    )
    p = dg.solve(game, {"a": 1.5})[0].ccps[:, 1, 0]
    np.testing.assert_allclose(np.log(p / (1 - p)), 1.5 * (1 - p[::-1]), atol=1e-10)


def test_with_absorbing_states_the_steady_state_is_the_limit_from_a_uniform_start():
    game, parameters = random_game(1, 1, 2)
    chain = [[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]]
    game = replace(game, exogenous=[dg.Exogenous("demand", [-1, 0, 1], chain), game.exogenous[1]])
    law = dg.solve(game, parameters)[0].distribution.reshape(3, -1).sum(axis=1)
    np.testing.assert_allclose(law, [1.25 / 3, 0, 1.75 / 3], atol=1e-10)


def test_a_model_with_permanent_exit_is_simulated_from_given_states_and_recovered():
    alive = dg.Own("alive", [0, 1], [[[1, 0], [1, 0]], [[1, 0], [0, 1]]])
    demand = dg.Exogenous("z", [0, 1], [[0.7, 0.3], [0.4, 0.6]])
    terms = [dg.Term("stay", "a", lambda z, alive: alive * (z + 1))]
    game = dg.Game(actions=["leave", "stay"], discount=0.9, exogenous=[demand], own=[alive], payoffs=terms)
    panel = dg.simulate(game, {"a": 0.2}, 2000, 6, initial={"alive": 1})
    assert panel.own[panel.period == 0].all()
    for result in dg.estimate(game, panel).values():
        assert abs(result.estimates["a"] - 0.2) < 3.5 * result.std_errors["a"] < 0.05
