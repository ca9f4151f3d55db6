import numpy as np
import pytest

import ddgame as dg
from tests import dense
from tests.games import SCENARIOS, shipped

# Pesendorfer and Schmidt-Dengler (2008): P(active) at last actions 00, 01, 10 and 11, for each firm.
FIRST = [[0.7326, 0.6135, 0.8002, 0.7515], [0.2757, 0.4204, 0.2228, 0.2938]]
SECOND = [[0.6153, 0.3123, 0.8309, 0.6060], [0.5281, 0.8398, 0.3031, 0.5776]]
THIRD = [[0.5756, 0.3045, 0.8423, 0.5948], [0.5756, 0.8423, 0.3045, 0.5948]]


def mirror(ccps):
    return np.array(ccps)[::-1][:, [0, 2, 1, 3]]


@pytest.fixture(scope="module")
def duopoly():
    scenario = shipped("duopoly")
    return scenario, dg.solve(scenario.game, scenario.parameters, starts=100)


def test_all_five_equilibria_are_found_in_order(duopoly):
    _, found = duopoly
    expected = [FIRST, mirror(FIRST), SECOND, THIRD, mirror(SECOND)]
    np.testing.assert_allclose([each.ccps[:, 1] for each in found], expected, atol=6e-5)
    assert [each.stable for each in found] == [True, True, False, False, False]


def test_the_spectral_radius_is_that_of_dense_best_responses(duopoly):
    scenario, found = duopoly

    def respond(active):
        reference = dense.Dense(scenario.game, np.stack([1 - active, active], axis=1))
        return np.ravel(
            [dense.probabilities(scenario.game, reference.best_response(i, scenario.parameters)[0])[1] for i in (0, 1)]
        )

    point = found[2].ccps[:, 1]
    slopes = [(respond(point + step) - respond(point - step)) / 2e-5 for step in 1e-5 * np.eye(8).reshape(8, 2, 4)]
    assert found[2].spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(slopes)).max(), rel=1e-5)


@pytest.mark.parametrize("index", [0, 2, 3])
def test_epl_recovers_the_parameters_from_each_equilibrium(duopoly, index):
    scenario, found = duopoly
    panel = dg.simulate(scenario.game, scenario.parameters, 2000, 10, equilibrium=found[index])
    results = dg.estimate(scenario.game, panel, ["epl", "nfxp"])
    assert results["nfxp"].estimates == pytest.approx(results["epl"].estimates, abs=1e-6)
    # Equilibria (ii) and (iii) lie near a bifurcation, where epl's own errors can be too small, so hm's are the scale.
    scale = dg.estimate(scenario.game, panel, "hm")["hm"].std_errors
    for name, truth in scenario.parameters.items():
        assert abs(results["epl"].estimates[name] - truth) < 3 * scale[name] < 0.3
    assert any("equilibria split" in message for message in results.warnings) == (index > 0)


def test_the_commands_list_and_play_equilibria(cli, tmp_path):
    path = SCENARIOS / "duopoly.toml"
    assert [each["stable"] for each in cli.json("solve", path, "--starts", 60)["equilibria"]].count(True) == 2
    cli("simulate", path, "--equilibrium", 2, "--out", tmp_path / "panel.csv")
    rows = dg.read_panel(tmp_path / "panel.csv", shipped("duopoly").game)
    assert rows.action[:, 0].mean() < 0.35 < 0.65 < rows.action[:, 1].mean()
    cli.refuses("simulate", path, "--equilibrium", 6, "--out", tmp_path / "panel.csv", saying=["found 5"])
