import json
import subprocess
import sys
from pathlib import Path

import pytest

import relc

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example():
    return lambda name, **choices: relc.load(EXAMPLES / f"{name}.rel", **choices)


class Finished:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def data(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the program in this process, in a scratch folder where `m.rel` holds `model`."""
    from relc.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RELC_DEBUG", "1")

    def run(command, model, *arguments):
        path = EXAMPLES / model if model.endswith(".rel") else tmp_path / "m.rel"
        if not model.endswith(".rel"):
            path.write_text(model, "utf-8")
        monkeypatch.setattr(sys, "argv", ["relc", command, str(path), *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Finished(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def piped():
    def run(model, *arguments):
        done = subprocess.run(
            [sys.executable, "-m", "relc", *arguments], input=model, capture_output=True, text=True
        )
        return Finished(done.returncode, done.stdout, done.stderr)

    return run
