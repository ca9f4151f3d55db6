"""Speed and memory, as ratios within one run. Name some sections to run only those; docs/speed.md has the method."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter

import baselines
from models import markdown, papers_model

import ddgame as dg
from ddgame.estimation.methods import METHODS
from ddgame.estimation.problem import Problem
from ddgame.numerics.parallel import single_threaded

Rows = list[list[object]]
BARE = dg.Options(se="none", checks=False)


def repeated(measure: Callable[[], float], seconds: float = 2.0) -> float:
    """The median of at least three measurements, and of as many more as fit in ``seconds``."""
    began, found = perf_counter(), [measure() for _ in range(3)]
    while perf_counter() - began < seconds:
        found.append(measure())
    return median(found)


def timed(work: Callable[[], object]) -> float:
    def measure() -> float:
        began = perf_counter()
        work()
        return perf_counter() - began

    return repeated(measure)


def design_seconds(problem: Problem, method: str) -> float:
    """The ``design`` time that `ddgame estimate` reports: beliefs, transitions, weights, ``H`` and ``h``."""
    return repeated(lambda: METHODS[method].estimator(problem).seconds["design"])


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


SECTIONS = {"states": states, "design": design}

if __name__ == "__main__":
    with single_threaded():
        for name in sys.argv[1:] or SECTIONS:
            print(markdown([name, "measured", "comparison"], SECTIONS[name]()), flush=True)
