import json

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import ddgame as dg
from ddgame.cli.main import main
from tests.games import scenario_text

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def write(tmp_path):
    """Write a shipped scenario, with ``(old, new)`` edits and extra text, and give its path."""

    def writer(name, *edits, extra=""):
        path = tmp_path / f"{name}.toml"
        path.write_text(scenario_text(name, *edits) + "\n" + extra, encoding="utf-8")
        return path

    return writer


@pytest.fixture
def load(write):
    return lambda *arguments, **keywords: dg.load_scenario(write(*arguments, **keywords))


class Program:
    """Runs the CLI in this process. An exception that the program does not handle fails the test."""

    def __call__(self, *arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert "Traceback" not in result.output
        return result

    def json(self, *arguments, code=0):
        return json.loads(self(*arguments, "--json", code=code).stdout)

    def refuses(self, *arguments, saying):
        message = self(*arguments, code=2).stderr
        for words in saying:
            assert words in message, message
        return message


@pytest.fixture
def cli():
    return Program()
