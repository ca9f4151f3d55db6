from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ddgame as dg
from ddgame.estimation.methods import METHODS
from ddgame.estimation.problem import Problem
from ddgame.numerics import parallel, replications
from tests.games import random_game, with_terms


@pytest.fixture(scope="module")
def data():
    game, parameters = random_game(6, 2, 2)
    unknown = replace(game, exogenous=[dg.Exogenous("demand", [-1, 0.2, 1.5]), game.exogenous[1]])
    return unknown, dg.simulate(game, parameters, 150, 8)


def test_a_market_drawn_twice_counts_twice(data):
    game, panel = data
    weights, rows = np.random.default_rng(0).integers(3, size=150), panel.to_frame()
    copies = [
        rows[weights[rows.market - 1] > copy].assign(market=lambda f, c=copy: f.market + 1000 * c) for copy in (0, 1)
    ]
    options = dg.Options(first_stage=dg.FirstStage(degree=1, pooled=True, ridge=1e-6), se="none")
    direct = dg.estimate(game, dg.read_panel(pd.concat(copies), game), "fd2", options)["fd2"]
    weighted = METHODS["fd2"].estimator(Problem.prepare(game, panel, options, 1).reweighted(weights * 1.0))
    np.testing.assert_allclose(weighted.theta, list(direct.estimates.values()), atol=1e-6)


def test_results_do_not_depend_on_the_number_of_jobs(data, monkeypatch):
    monkeypatch.setattr(replications, "_PROCESS_SECONDS", 0.0)
    monkeypatch.setattr(parallel, "_THREAD_WORK", 0.0)
    options = dg.Options(se="bootstrap", draws=12)
    one, two = (dg.estimate(*data, ["fd2", "npl"], options, jobs=jobs).table() for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert (one.std_error > 0).all()


def test_failed_draws_are_counted():
    game, parameters = random_game(6, 1, 2)
    rows = dg.simulate(game, parameters, 40, 30).to_frame()
    rows = rows[(rows.demand < 1) | (rows.market == rows.market[rows.demand > 1].mode()[0])]
    game = with_terms(game, dg.Term("work", "boom", lambda demand: demand > 1), discount=0.0)
    results = dg.estimate(game, dg.read_panel(rows, game), "hm", dg.Options(se="bootstrap", draws=100))
    failed = results["hm"].details["bootstrap"]["failed"]
    assert 20 < failed < 55  # only one market identifies `boom`, and a draw misses it with probability 0.36
    assert any(f"{failed} of 100 bootstrap draws failed" in message for message in results.warnings)
