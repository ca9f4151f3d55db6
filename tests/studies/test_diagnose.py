from dataclasses import replace

import pytest

import ddgame as dg
from tests.games import random_game, shipped


# Hao and Kasahara's "Norm" column, which is β² ‖F̃(1)‖₂ printed to three decimals.
@pytest.mark.parametrize(
    ("k_z", "k_omega", "printed"),
    [(2, 2, 0.145), (2, 3, 0.177), (2, 4, 0.195), (3, 2, 0.149), (4, 2, 0.153), (6, 6, 0.223), (6, 7, 0.232)],
)
def test_the_papers_norms(load, k_z, k_omega, printed):
    grid = [("points = 5", f"points = {k_z}"), ("to = 1, points = 2", f"to = 1, points = {k_omega}")]
    (player,) = dg.diagnose(load("entry_exit", *grid).game).players
    assert 0.95**2 * player.horizons[0].residual == pytest.approx(printed, abs=5.1e-4)
    assert player.horizons[1].residual < 1e-9
    assert player.shortest_exact.horizon == 2
    assert (player.horizons[0].damped is not None) == (player.horizons[0].weight_size > 10)
    (unshifted,) = dg.diagnose(load("entry_exit", *grid, (", shift = { active = 0.5 }", "")).game).players
    assert max(each.residual for each in unshifted.horizons) < 1e-12


def test_renewal_actions_and_absorbing_states():
    assert dg.diagnose(shipped("bus").game).renewal_actions == ["replace"]
    game, _ = random_game(1, 1, 2)
    chain = [[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]]
    found = dg.diagnose(replace(game, exogenous=[dg.Exogenous("demand", [-1, 0, 7], chain), game.exogenous[1]]))
    assert found.absorbing_states["demand"] == [-1, 7] and found.closed_classes["demand"] == 2
    assert found.renewal_actions == []


def test_a_game_needs_its_rivals_probabilities():
    scenario = shipped("oligopoly")
    with pytest.raises(dg.InputError, match="ccps"):
        dg.diagnose(scenario.game)
    first = dg.diagnose(scenario.game, dg.solve(scenario.game, scenario.parameters)[0].ccps).players[0]
    assert first.shortest_exact.horizon == 2 and first.shortest_exact.weight_size > 1000
    assert 0 < first.horizons[1].residual < 0.01 and first.horizons[1].weight_size < 1
