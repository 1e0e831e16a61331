import json
from pathlib import Path

import pytest

import relc
from tests.running import Ran, run_relc

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example():
    return lambda name, **choices: relc.load(EXAMPLES / f"{name}.rel", **choices)


class Finished(Ran):
    @property
    def data(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a command in a scratch folder, on an example or on a model's text from standard input."""
    monkeypatch.chdir(tmp_path)

    def run(command, model, *arguments):
        file = EXAMPLES / model if model.endswith(".rel") else "-"
        return Finished(*run_relc(command, file, *arguments, stdin=model.encode()))

    return run
