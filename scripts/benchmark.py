"""Speed and memory, as ratios within one run. Name some sections to run only those; docs/speed.md has the method."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import baselines
from models import markdown, papers_model
from timing import BARE, design_seconds, timed

import ddgame as dg
from ddgame.estimation.problem import Problem
from ddgame.numerics.parallel import single_threaded

Rows = list[list[object]]


def run_program(*arguments: object) -> tuple[dict, float]:
    """A fresh ``ddgame`` process's JSON output and its peak resident memory in MiB. Linux and macOS only."""
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen([sys.executable, "-m", "ddgame", *map(str, arguments), "--json"], stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"ddgame {arguments} failed")
        output.seek(0)
        return json.load(output), usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def design() -> Rows:
    scenario = papers_model(5, 5)
    problem = Problem.prepare(scenario.game, scenario.panel(), BARE, 1)
    ours, free = design_seconds(problem, "fd2"), design_seconds(problem, "hm")
    dense = timed(baselines.dense_hotz_miller(problem))
    return [
        ["FD2 design, 6,250 states", f"{ours * 1e3:.2f} ms", ""],
        ["one dense Hotz-Miller solve", f"{dense:.2f} s", f"{dense / ours:,.0f} times FD2's"],
        ["matrix-free Hotz-Miller design", f"{free * 1e3:.1f} ms", f"{free / ours:.0f} times FD2's"],
    ]


def states() -> Rows:
    rows: Rows = []
    for k_z, k_omega in [(15, 10)]:
        scenario = papers_model(k_z, k_omega)
        with tempfile.TemporaryDirectory() as folder:
            panel = Path(folder) / "panel.csv"
            run_program("simulate", scenario.path, "--out", panel)
            document, memory = run_program("estimate", scenario.path, "--data", panel, "--se", "none")
        seconds = document["results"][0]["seconds"]
        rows.append([f"estimate, {scenario.game.n_states:,} states", f"{seconds['total']:.2f} s", f"{memory:,.0f} MiB"])
    return rows


def other_fits() -> Rows:
    """The two fits that take the paper longest."""
    rows: Rows = []
    cases = [(papers_model(6, 6, name="two_types"), method, "650 to 4,100 s") for method in ("npl", "fd-seq")]
    cases += [(papers_model(5, 2, name="nonstationary"), "fd-state", "6,726 to 23,634 s")]
    for scenario, method, paper in cases:
        result = dg.estimate(scenario.game, scenario.panel(), method, BARE, jobs=1)[method]
        label = f"{method}, {scenario.path.stem.partition('-')[0]}, {scenario.game.n_states:,} states"
        rows.append(
            [label, f"{result.seconds['total']:.2f} s" + " (not converged)" * (not result.converged), f"paper: {paper}"]
        )
    return rows


SECTIONS = {"states": states, "design": design, "other_fits": other_fits}

if __name__ == "__main__":
    with single_threaded():
        for name in sys.argv[1:] or SECTIONS:
            print(markdown([name, "measured", "comparison"], SECTIONS[name]()), flush=True)
