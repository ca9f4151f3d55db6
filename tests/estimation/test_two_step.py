from dataclasses import replace

import numpy as np
import pytest

import ddgame as dg
from tests.games import errors, exact_options, population, random_game, shipped, with_terms, worst

NO_SHIFT = (", shift = { active = 0.5 }", "")
QUICK = dg.Options(se="none")


def in_population(game, parameters, methods, **settings):
    (equilibrium,) = dg.solve(game, parameters)
    return dg.estimate(game, population(equilibrium), methods, exact_options(equilibrium, **settings)), equilibrium


@pytest.mark.parametrize("points", [2, 4, 7])
@pytest.mark.parametrize("edits", [[], [NO_SHIFT]], ids=["shift", "no shift"])
def test_fd2_is_exact_for_the_papers_model(load, edits, points):
    scenario = load("entry_exit", ("to = 1, points = 2", f"to = 1, points = {points}"), *edits)
    results, equilibrium = in_population(scenario.game, scenario.parameters, "fd2")
    assert worst(results["fd2"], equilibrium) < 1e-8
    assert not results.warnings


def test_fd1_is_biased_where_dependence_takes_two_periods_and_says_so():
    scenario = shipped("entry_exit")
    results, equilibrium = in_population(scenario.game, scenario.parameters, ["fd1", "fd"])
    bias = errors(results["fd1"], equilibrium)
    assert bias["fc0"] == pytest.approx(0.02 - 0.5, abs=0.03)
    assert any("finite dependence does not hold" in message for message in results.warnings)
    assert results["fd1"].details["residual_shift"]["fc0"] == pytest.approx(-bias["fc0"], rel=0.25)
    assert results["fd"].details["horizon"] == 2


def test_five_firm_error_falls_with_the_horizon():
    scenario = shipped("oligopoly")
    results, equilibrium = in_population(scenario.game, scenario.parameters, ["fd1", "fd2", "fd"], horizon=3)
    found = [worst(result, equilibrium) for result in results.values()]
    assert found == sorted(found, reverse=True)
    assert found[1] < 1e-3


def test_exact_weights_in_a_game_are_exact_and_draw_a_warning():
    scenario = shipped("oligopoly")
    results, equilibrium = in_population(scenario.game, scenario.parameters, "fd2", weights="exact")
    assert worst(results["fd2"], equilibrium) < 1e-7
    assert any("magnify" in message for message in results.warnings)


@pytest.mark.parametrize(("players", "actions", "shocks"), [(1, 3, "logit"), (2, 3, "logit"), (3, 2, "normal")])
def test_random_games_are_recovered(players, actions, shocks):
    game, parameters = random_game(2, players, actions, shocks=shocks)
    results, equilibrium = in_population(game, parameters, ["hm", "npl", "fd"], horizon=8, damping=1e-8)
    assert all(worst(result, equilibrium) < 1e-5 for result in results.values())


def test_npl_forgets_its_first_stage():
    game, parameters = random_game(2, 2, 3)
    (equilibrium,) = dg.solve(game, parameters)
    options = dg.Options(first_stage=dg.FirstStage(degree=0), se="none")
    results = dg.estimate(game, population(equilibrium), ["hm", "npl"], options)
    assert worst(results["npl"], equilibrium) < 1e-6 < worst(results["hm"], equilibrium)


def test_an_iteration_cap_is_reported():
    game, parameters = random_game(2, 2, 2)
    results = dg.estimate(
        game, dg.simulate(game, parameters, 300, 5), options=QUICK.replace(max_iterations=1), methods=["fd2", "npl"]
    )
    assert results["fd2"].converged and not results["npl"].converged
    assert any(message.startswith("npl: did not converge") for message in results.warnings)


@pytest.mark.parametrize("method", ["fd1", "fd2", "hm"])
@pytest.mark.parametrize(
    ("term", "named"),
    [
        (dg.Term("active", "twice", lambda size: 2 * size), "rs, twice not"),
        (dg.Term("out", "scrap", lambda incumbent: incumbent), r"fc\[1\].*fc\[5\], ec, scrap not"),
        (dg.Term("out", "idle", 0.0), "payoff: idle not"),
    ],
)
def test_unidentified_parameters_are_refused_by_name(method, term, named):
    scenario = shipped("oligopoly")
    panel = dg.simulate(scenario.game, scenario.parameters, 200, 5)
    with pytest.raises(dg.IdentificationError, match=named):
        dg.estimate(with_terms(scenario.game, term), panel, method, QUICK)


def test_a_parameter_that_the_sample_cannot_identify_is_refused():
    game, parameters = random_game(2, 1, 2)
    panel = dg.simulate(game, parameters, 300, 5)
    game = with_terms(game, dg.Term("work", "boom", lambda demand: demand > 1), discount=0.0)
    with pytest.raises(dg.IdentificationError, match="boom not identified at the states"):
        dg.estimate(game, replace(panel, selected=panel.selected & (panel.exogenous[:, :1] < 2)), "fd2", QUICK)


def test_a_firm_that_never_enters_gives_finite_numbers_and_no_claim_of_convergence():
    scenario = shipped("oligopoly")
    panel = dg.simulate(scenario.game, scenario.parameters | {"fc[1]": -40.0}, 300, 6)
    results = dg.estimate(scenario.game, panel, "hm", QUICK)
    assert np.isfinite(list(results["hm"].estimates.values())).all()
    assert not results.converged
    assert results.sample["unvisited_states"] >= 80 and results.sample["separated_states"] > 0
    assert any("separated along fc[1]" in message for message in results.warnings)


def test_tidy_table_and_warning_category():
    scenario = shipped("entry_exit")
    with pytest.warns(dg.DdgameWarning, match="fd1"):
        table = dg.estimate(scenario.game, scenario.panel(), ["fd1", "fd2"], QUICK).table()
    assert len(table) == 14
    assert {"method", "parameter", "estimate", "std_error"} <= set(table.columns)
