import pytest

import ddgame as dg
from tests.games import exact_options, population, shipped, worst


@pytest.fixture(scope="module")
def paper():
    scenario = shipped("entry_exit")
    (equilibrium,) = dg.solve(scenario.game, scenario.parameters)
    panel = population(equilibrium)

    def fit(method, **settings):
        result = dg.estimate(scenario.game, panel, method, exact_options(equilibrium, **settings))[method]
        return result, worst(result, equilibrium)

    return fit


def test_afds_residual_falls_with_the_horizon_but_does_not_vanish(paper):
    fits = [paper("afd", horizon=horizon) for horizon in range(1, 6)]
    residuals = [result.details["players"][0]["residual"] for result, _ in fits]
    assert residuals == sorted(residuals, reverse=True) and residuals[-1] > 1e-6
    assert fits[-1][1] < fits[0][1] / 5


def test_the_tail_correction_removes_afds_bias_and_its_warning(paper):
    result, error = paper("afd", horizon=1, tail=300)
    assert error < 1e-8
    assert max(map(abs, result.details["residual_shift"].values())) < 1e-8


def test_state_weights_are_exact_only_under_one_period_dependence(paper, load):
    assert paper("fd-state")[1] > 0.1
    scenario = load("entry_exit", (", shift = { active = 0.5 }", ""))
    (equilibrium,) = dg.solve(scenario.game, scenario.parameters)
    results = dg.estimate(scenario.game, population(equilibrium), "fd-state", exact_options(equilibrium))
    assert worst(results["fd-state"], equilibrium) < 1e-7


def test_fd_seq_forgets_its_first_stage():
    scenario = shipped("entry_exit")
    (equilibrium,) = dg.solve(scenario.game, scenario.parameters)
    options = dg.Options(first_stage=dg.FirstStage(degree=1), se="none")
    results = dg.estimate(scenario.game, population(equilibrium), ["fd2", "fd-seq"], options)
    assert worst(results["fd-seq"], equilibrium) < 1e-6 and worst(results["fd2"], equilibrium) > 0.05
