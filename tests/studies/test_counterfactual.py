from dataclasses import replace

import numpy as np
import pytest

import ddgame as dg
from tests import dense
from tests.games import SCENARIOS, random_game, shipped


def steady(found):
    return found.table().query("period == 'steady state'").set_index("measure")


@pytest.fixture(scope="module")
def oligopoly():
    scenario = shipped("oligopoly")
    return scenario.game, scenario.parameters


@pytest.mark.parametrize("name", ["oligopoly", "growing_oligopoly", "two_types", "investment"])
def test_changing_nothing_returns_the_baseline(name):
    scenario = shipped(name)
    found = dg.counterfactual(scenario.game, scenario.parameters, dg.Change())
    np.testing.assert_allclose(found.changed, found.baseline, atol=1e-9)


def test_without_rivalry_each_firm_acts_alone(oligopoly):
    game, parameters = oligopoly
    found = steady(dg.counterfactual(game, parameters, dg.Change(parameters={"rn": 0})))
    alone, firms = replace(game, players=1), 0.0
    for name, cost in zip(game.players, parameters["fc"], strict=True):
        values = parameters | {"fc": [cost]}
        (equilibrium,) = dg.solve(alone, values)
        firms += equilibrium.mean_players[1]
        _, value = dense.Dense(alone, equilibrium.ccps).best_response(0, values)
        assert found.counterfactual[f"value[{name}]"] == pytest.approx(value @ equilibrium.distribution, abs=1e-7)
    assert (found.baseline["firms"], found.counterfactual["firms"]) == (
        pytest.approx(1.9961, abs=1e-4),
        pytest.approx(firms),
    )
    assert found.counterfactual["entries"] == pytest.approx(found.counterfactual["exits"])


def test_removing_a_firm_gives_the_smaller_game():
    scenario = shipped("investment")
    found = steady(dg.counterfactual(scenario.game, scenario.parameters, dg.Change(remove=["east"])))
    (alone,) = dg.solve(replace(scenario.game, players=["west"]), scenario.parameters)
    np.testing.assert_allclose(
        [found.counterfactual[f"taking[{name}]"] for name in alone.game.actions], alone.mean_players, atol=1e-9
    )
    assert np.isnan(found.counterfactual["value[east]"])


def test_the_path_from_observed_states_matches_dense_propagation():
    game, parameters = random_game(12, 2, 2)
    panel, chain = dg.simulate(game, parameters, 300, 3), [[0.1, 0.9], [0.6, 0.4]]
    change = dg.Change(transitions={"cost": chain}, discount=0.8, scale={"scrap": 2}, shift={"level[bob]": 0.5})
    found = dg.counterfactual(game, parameters, change, panel, periods=4)
    new = replace(
        game,
        discount=0.8,
        exogenous=[game.exogenous[0], dg.Exogenous("cost", [0.5, -0.5], chain)],
        payoffs=[replace(game.payoffs[0], fixed=0.6), *game.payoffs[1:]],
    )
    ccps = dg.solve(new, parameters | {"level[bob]": parameters["level"][1] + 0.5})[0].ccps
    moves = np.einsum("ax,axy->xy", ccps[0], dense.Dense(new, ccps).transition(0))
    law = np.bincount(game.space.number(panel.exogenous, panel.own)[panel.period == 2], minlength=game.n_states) / 300
    for period in range(4):
        row = dict(zip(found.measures, found.changed[period], strict=True))
        assert (row["firms"], row["markets_with[2]"]) == pytest.approx(
            (law @ ccps[:, 1].sum(axis=0), law @ ccps[:, 1].prod(axis=0))
        )
        law = law @ moves
    assert any("normalisation" in message for message in found.warnings)


def test_an_unstable_baseline_stays_on_its_own_branch():
    scenario = shipped("duopoly")
    before, after = (
        dg.solve(scenario.game, scenario.parameters | {"monopoly": value}, starts=100) for value in (1.2, 1.25)
    )
    assert len(before) == len(after) == 5
    found = steady(dg.counterfactual(scenario.game, before[2], dg.Change(shift={"monopoly": 0.05})))
    assert found.counterfactual["firms"] == pytest.approx(after[2].mean_players[1])


def test_intervals_agree_with_the_delta_method():
    game, parameters = random_game(12, 1, 2)
    panel, change = dg.simulate(game, parameters, 2000, 5), dg.Change(shift={"level": 0.5})
    result = dg.estimate(game, panel, "npl")["npl"]
    found = dg.counterfactual(game, result, change, panel, dg.Options(draws=300), periods=1)

    def effect(theta):
        return steady(dg.counterfactual(game, game.parameters.named(theta), change, periods=1)).change["firms"]

    theta = np.array(list(result.estimates.values()))
    slope = np.array([effect(theta + step) - effect(theta - step) for step in 1e-4 * np.eye(len(theta))]) / 2e-4
    row = steady(found).loc["firms"]
    assert row.ci_high - row.ci_low == pytest.approx(2 * 1.96 * np.sqrt(slope @ result.covariance @ slope), rel=0.2)
    assert not found.warnings and found.failed_draws == 0


def test_a_branch_that_ends_exits_with_3(cli, tmp_path):
    # Two firms that gain from each other's activity: the low equilibrium folds away as the payoff rises.
    text = '[model]\nplayers = 2\nactions = ["out", "in"]\ndiscount = 0.5\n'
    text += '[payoff.in]\na = "1"\nb = "rivals_in"\n[parameters]\na = -5\nb = 8'
    (path := tmp_path / "fold.toml").write_text(text)
    message = cli("counterfactual", path, "--set", "a=-1", code=3).stderr
    assert "residual" in message and "followed only 51.6" in message  # the fold is at a = -2.934


def test_the_command(cli, write):
    document = cli.json(
        "counterfactual",
        write("duopoly", extra="[counterfactual]\nscale.entry = 2\nperiods = 3"),
        "--remove",
        2,
        "--equilibrium",
        1,
    )
    assert len(document["path"]) == 3 and document["steady_state"]["markets_with[2]"]["counterfactual"] == 0
    assert "normalisation" in document["warnings"][0]
    estimated = cli.json(
        "counterfactual",
        SCENARIOS / "duopoly.toml",
        "--baseline",
        "estimates",
        "--shift",
        "entry=0.05",
        "--draws",
        10,
        "--equilibrium",
        1,
    )
    firms = estimated["steady_state"]["firms"]
    assert firms["ci_low"] < firms["ci_high"] and estimated["baseline"] == "the epl estimates"
    cli.refuses("counterfactual", SCENARIOS / "duopoly.toml", "--set", "entri=1", saying=["Did you mean 'entry'"])
