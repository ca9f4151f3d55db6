import json
import subprocess
import sys

import pytest

from tests.games import SCENARIOS, shipped

SMALL = ("markets = 1600", "markets = 300"), ("rn = 2.0", "rn = 1.0")


def test_estimate_json(cli, write):
    document = cli.json(
        "estimate", write("oligopoly", *SMALL), "--method", "fd2", "--method", "npl", "--se", "bootstrap", "--draws", 10
    )
    assert document["schema"] == 1 and document["truth"]["fc[2]"] == -1.8
    for result, method in zip(document["results"], ["fd2", "npl"], strict=True):
        assert (result["method"], result["n_obs"], result["converged"]) == (method, 18_000, True)
        assert abs(result["estimates"]["ec"] - 1) < 4 * result["std_errors"]["ec"]
        seconds = result["seconds"]
        assert seconds["total"] >= seconds["first_stage"] + seconds["design"] + seconds["second_stage"] > 0


def test_a_simulated_file_gives_the_same_estimates(cli, write, tmp_path):
    path, flags = write("oligopoly", *SMALL), ["--method", "fd2", "--se", "none", "--seed", 5]
    cli("simulate", path, "--out", tmp_path / "panel.csv", "--seed", 5)
    assert (tmp_path / "panel.csv").read_text().startswith("market,period,player,action,size,incumbent\n")
    direct, read = (
        cli.json("estimate", path, *flags),
        cli.json("estimate", path, "--data", tmp_path / "panel.csv", *flags),
    )
    assert direct["results"][0]["estimates"] == read["results"][0]["estimates"]
    assert read["truth"] is None


def test_the_table_shows_names_as_they_are(cli, write):
    path = write(
        "duopoly",
        ("players = 2", 'players = ["bold", "/b"]'),
        ('monopoly = "1"', 'monopoly = { term = "1", per_player = true }'),
    )
    output = cli("estimate", path, "--method", "hm", "--se", "none").stdout
    assert "monopoly[bold]" in output and "monopoly[/b]" in output and "truth" in output


def test_exit_code_3_still_prints_the_other_results(cli, write):
    path = write("oligopoly", *SMALL, extra='[estimation]\nmethods = ["fd2", "npl"]\nmax_iterations = 2\nse = "none"')
    assert [each["converged"] for each in cli.json("estimate", path, code=3)["results"]] == [True, False]


def test_solve_feeds_given_probabilities(cli, write, tmp_path):
    solved = cli.json("solve", SCENARIOS / "oligopoly.toml")
    assert solved["states"][1] == {"size": 1} | {f"incumbent[{i}]": i == 5 for i in range(1, 6)}
    assert solved["equilibria"][0]["mean_players"]["active"] == pytest.approx(1.9961, abs=1e-4)
    (tmp_path / "solved.json").write_text(json.dumps(solved))
    estimates = [
        cli.json(
            "estimate",
            write("oligopoly", extra=f'[estimation]\nfirst_stage.ccps = "{source}"'),
            "--method",
            "fd2",
            "--se",
            "none",
        )["results"][0]["estimates"]
        for source in ("true", "solved.json")
    ]
    assert estimates[0] == estimates[1]


def test_diagnose(cli):
    document = cli.json("diagnose", SCENARIOS / "oligopoly.toml")
    assert document["n_states"] == 160 and len(document["players"]) == 5
    assert [each["horizon"] for each in document["players"][0]["horizons"]] == [1, 2, 3]
    assert "Renewal actions: replace" in cli("diagnose", SCENARIOS / "bus.toml").stdout


def test_missing_things_are_named(cli, write):
    cli.refuses("estimate", "absent.toml", saying=["absent.toml", "no such file"])
    cli.refuses("estimate", write("bus"), saying=["data.file", "group4.csv"])
    cli.refuses("solve", write("bus"), saying=["[parameters]", "cost, rc"])
    cli.refuses("estimate", write("duopoly"), "--method", "nlp", saying=["Did you mean 'npl'"])


def test_help_runs_as_a_module_without_loading_numpy():
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ddgame", "--help"], capture_output=True, text=True
    )
    assert "estimate" in finished.stdout and "numpy" not in finished.stderr


def test_a_three_action_duopoly_is_recovered_from_its_file(cli, tmp_path):
    path, panel = SCENARIOS / "investment.toml", tmp_path / "panel.csv"
    cli("simulate", path, "--out", panel)
    for result in cli.json("estimate", path, "--data", panel)["results"]:
        for name, truth in shipped("investment").parameters.items():
            assert abs(result["estimates"][name] - truth) < 3.5 * result["std_errors"][name] < truth / 2
