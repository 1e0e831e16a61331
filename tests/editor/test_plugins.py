"""The entry points of pyproject.toml, through the programs that look for them."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from textx import TextXError

import relc
from relc.editor.textx_plugin import language

ROOT = Path(__file__).parents[2]
MODEL = """failure Late
param p = 0.25 // µ
scenario main { step work fails Late: p }
variant Safe { p = 0.125 }
"""


@pytest.fixture
def run(tmp_path):
    """Runs Python in `tmp_path`, with the entry points registered even if relc is not installed."""
    info = tmp_path / "site" / "relc-0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: relc\nVersion: 0\n")
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    (info / "entry_points.txt").write_text(
        "".join(f"[{group}]\n{name} = {to}\n" for group in groups for name, to in groups[group].items())
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(info.parent), str(ROOT)])}
    (tmp_path / "m.rel").write_text(MODEL, "utf-16")
    return lambda *arguments: subprocess.run(
        [sys.executable, *arguments],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=60,
    )


TEXTX = ("-c", "from textx.cli import textx; textx()")


def test_pygments_finds_the_lexer_by_file_name(run):
    result = run("-m", "pygments", "-f", "html", str(ROOT / "examples/shop.rel"))
    assert '<span class="kd">component</span>' in result.stdout


def test_textx_check_applies_all_of_relcs_rules(run, tmp_path):
    (tmp_path / "empty.rel").touch()
    (tmp_path / "bad.rel").write_text(MODEL.replace("0.25", "5 ms"))
    result = run(*TEXTX, "check", "m.rel", "empty.rel", "bad.rel")
    assert result.returncode == 1
    assert "m.rel: OK" in result.stderr and "empty.rel: OK" in result.stderr
    assert "bad.rel:3:" in result.stderr and "Traceback" not in result.stderr


def test_textx_generate_writes_what_relc_compile_does(run, tmp_path):
    result = run(*TEXTX, "generate", "m.rel", "--target", "prism", "-o", "out", "--variant", "Safe")
    assert result.returncode == 0, result.stderr
    text, properties = relc.loads(MODEL, "Safe", name="m.rel").compile_all("prism")
    assert (tmp_path / "out/m.pm").read_text() == text
    assert (tmp_path / "out/m.props").read_text() == properties

    (tmp_path / "m.props").write_text("mine")
    assert "NOT overwriting" in run(*TEXTX, "generate", "m.rel", "--target", "prism").stderr
    assert (tmp_path / "m.props").read_text() == "mine"


def test_the_metamodel_gives_textxs_tree_and_the_checked_model():
    metamodel = language.metamodel()
    model = metamodel.model_from_str(MODEL)
    assert [type(found).__name__ for found in model.declarations] == [
        "Failures",
        "Param",
        "Scenario",
        "Variant",
    ]
    assert model.checked.params["p"] == 0.25
    with pytest.raises(TextXError, match="did you mean `Late`"):
        metamodel.model_from_str(MODEL.replace("fails Late", "fails Lat"))
