import numpy as np
import pytest

import ddgame as dg
from ddgame.numerics import replications
from tests.games import SCENARIOS, random_game


def test_statistics_leave_out_failures():
    estimates, errors = np.array([[1.0], [np.nan], [4.0], [1.0]]), np.array([[1.0], [np.nan], [1.0], [0.1]])
    study = dg.MonteCarlo("m", {"a": 1.0}, estimates, errors, np.ones(4))
    found = {name: values["a"] for name, values in study.statistics().items()}
    assert found == pytest.approx(
        {"mean": 2, "bias": 1, "rmse": 3**0.5, "std_dev": 3**0.5, "mean_std_error": 0.7, "coverage": 2 / 3}
    )
    assert study.failures == study.table().failures[0] == 1


def test_replications_differ_from_each_other_but_not_with_the_jobs(monkeypatch):
    monkeypatch.setattr(replications, "_PROCESS_SECONDS", 0.0)
    options = dg.Options(se="none")
    one, two = (
        dg.montecarlo(*random_game(1, 2, 2), 200, 5, reps=6, methods="fd2", options=options, jobs=jobs)["fd2"]
        for jobs in (1, 2)
    )
    np.testing.assert_array_equal(one.estimates, two.estimates)
    assert len(np.unique(one.estimates[:, 0])) == 6


def test_the_papers_means_with_true_probabilities(cli):
    flags = ["--method", "fd1", "--method", "fd2", "--ccps", "true", "--se", "none", "--reps", 30]
    fd1, fd2 = cli.json("montecarlo", SCENARIOS / "entry_exit.toml", *flags)["results"]
    # Means of 60 replications by independent code, printed to two decimals.
    for result, means in [(fd1, [0.45, 1.07, -1.07, 0.02, 0.98, 1.06, 0.99]), (fd2, [0.5, 1, -1, 0.49, 1.01, 1, 1])]:
        allowed = 3 * np.array(list(result["std_dev"].values())) * np.sqrt(1 / 30 + 1 / 60) + 0.005
        assert (np.abs(np.array(list(result["mean"].values())) - means) < allowed).all()
        assert result["failures"] == 0 and result["coverage"]["fc0"] is None
