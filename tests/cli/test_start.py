import tomllib

import pytest

from ddgame.cli.start import TEMPLATES
from tests.games import real_data, shipped


@pytest.mark.parametrize("template", TEMPLATES)
def test_each_template_runs_as_it_stands(cli, tmp_path, template):
    path = tmp_path / "s.toml"
    cli("init", template, "--out", path)
    assert "are valid" in cli("check", path).stdout
    document = cli.json("estimate", path)
    best = document["results"][1]
    assert all(
        abs(best["estimates"][name] - truth) < 4 * best["std_errors"][name] for name, truth in document["truth"].items()
    )
    cli.refuses("init", "--out", path, saying=["exists already", "--force"])


def test_init_guesses_a_long_panel(cli, tmp_path):
    names = {"market": "County FIPS", "period": "Year", "player": "Firm", "action": "Status", "size": "Pop (m)"}
    rows = shipped("oligopoly").panel().to_frame().rename(columns=names).drop(columns="incumbent")
    rows.to_csv(tmp_path / "p.csv", index=False, sep=";")
    cli("init", "--data", tmp_path / "p.csv", "--out", tmp_path / "model" / "s.toml")
    (fd2,) = cli.json("estimate", tmp_path / "model" / "s.toml", "--method", "fd2")["results"]
    assert abs(fd2["estimates"]["entry_cost"] - 1) < 4 * fd2["std_errors"]["entry_cost"] and fd2["n_obs"] == 88_000


def test_init_guesses_the_club_store_panel_and_check_counts_its_moves(cli, tmp_path):
    cli("init", "--data", real_data("clubstore"), "--out", tmp_path / "s.toml")
    data = tomllib.loads((tmp_path / "s.toml").read_text())["data"]
    assert data["action"] == ["active1", "active2", "active3"] and data["states"]["incumbent"][2] == "lactive3"
    summary = cli.json("check", tmp_path / "s.toml")
    assert sum(player["exits"] for player in summary["players"]) == 109 and summary["sample"]["choices"] == 57_960
