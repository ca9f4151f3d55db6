"""Variants of the shipped scenarios, for the benchmarks and replications."""

import atexit
import re
import shutil
import tempfile
from pathlib import Path

import ddgame as dg

ROOT = Path(__file__).resolve().parent.parent
_FOLDER = Path(tempfile.mkdtemp(prefix="ddgame-"))
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


def variant(name: str, *edits: tuple[str, str], extra: str = "") -> dg.Scenario:
    """A shipped scenario with each regular expression replaced. Its file lasts until the script ends."""
    text = (ROOT / "scenarios" / f"{name}.toml").read_text()
    for pattern, replacement in edits:
        text, count = re.subn(pattern, replacement, text)
        if not count:
            raise ValueError(f"{name}.toml has no {pattern!r}")
    with tempfile.NamedTemporaryFile("w", prefix=f"{name}-", suffix=".toml", dir=_FOLDER, delete=False) as stream:
        stream.write(f"{text}\n{extra}")
    return dg.load_scenario(stream.name)


def panel_size(markets: int, periods: int) -> tuple[str, str]:
    return r"markets = \d+\nperiods = \d+", f"markets = {markets}\nperiods = {periods}"


def papers_model(
    k_z: int, k_omega: int, *edits: tuple[str, str], shift: float = 0.5, name: str = "entry_exit"
) -> dg.Scenario:
    """Hao and Kasahara's firm, with ``2 · k_z⁴ · k_omega`` states."""
    grid = [(r"points = 5, span", f"points = {k_z}, span"), (r"to = 1, points = 2", f"to = 1, points = {k_omega}")]
    return variant(name, *grid, (r"active = 0\.5", f"active = {shift}"), *edits)


def markdown(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
