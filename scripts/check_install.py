"""Install ddgame outside the checkout, from a built wheel and from the local git URL, and run its main job."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: What a new user does first. It needs the templates and the plotting library to have been installed.
FIRST_STEPS = [
    "init",
    "check scenario.toml",
    "estimate scenario.toml --out results",
    "counterfactual scenario.toml --results results --draws 10 --out results",
]


def run(*command: object, cwd: Path) -> str:
    return subprocess.run(list(map(str, command)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
        pip = [programs / "python", "-m", "pip", "--quiet"]
        run(sys.executable, "-m", "venv", "venv", cwd=folder)
        run(*pip, "wheel", "--no-deps", ROOT, cwd=folder)
        shutil.copy(ROOT / "scenarios" / "oligopoly.toml", folder)
        for source in (next(folder.glob("*.whl")), f"git+{ROOT.as_uri()}"):
            run(*pip, "install", source, cwd=folder)
            output = run(programs / "ddgame", "estimate", "oligopoly.toml", "--method", "fd2", "--json", cwd=folder)
            (result,) = json.loads(output)["results"]
            if not result["converged"] or abs(result["estimates"]["ec"] - 1) > 4 * result["std_errors"]["ec"]:
                sys.exit(f"Installed from {source}, ddgame gave {result}")
            print(f"Installed from {source}: ec = {result['estimates']['ec']:.4f}")
            for command in FIRST_STEPS if isinstance(source, Path) else ():
                run(programs / "ddgame", *command.split(), cwd=folder)
            run(*pip, "uninstall", "--yes", "ddgame", cwd=folder)


if __name__ == "__main__":
    main()
