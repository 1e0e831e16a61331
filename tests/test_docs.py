"""Every model, command and Python example in the README and the manual is run.

A `rel` block is a whole model unless it is marked `fragment`; with `file=NAME` it is saved for the page's commands.
In a `console` block, the lines below a `$ relc` command must be in its output, and `...` stands for what is left out.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import relc
from relc.cli.main import COMMANDS
from tests.running import run_relc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*) ?([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def shown(lines):
    def pattern(line):
        return (
            r"(?:.*\n)*?" if line.strip() == "..." else ".*".join(map(re.escape, line.split("..."))) + r"\n"
        )

    return re.compile("".join(pattern(line.rstrip()) for line in lines))


def run_console(block):
    for example in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, *expected = example.rstrip().split("\n")
        program, *arguments = shlex.split(command, comments=True)
        assert program == "relc", f"put `{command}` in a block marked sh"
        code, out, err = run_relc(*arguments)
        assert code in (0, 1) or expected, err
        texts = [
            "".join(line.rstrip() + "\n" for line in text.rstrip().splitlines())
            for text in (out, out + err, err + out)
        ]
        assert not expected or any(map(shown(expected).fullmatch, texts)), f"$ {command}\n{err}{out}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_on_the_page(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, marks, text in BLOCK.findall(page.read_text("utf-8")):
        if file := re.search(r"file=(\S+)", marks):
            Path(file[1]).write_text(text, "utf-8")
        if language == "rel" and "fragment" not in marks:
            relc.loads(text)
        elif language == "python":
            exec(text, names)
        elif language == "console":
            run_console(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_page_command_and_public_name_is_listed():
    readme, commands, python = (
        path.read_text("utf-8") for path in (PAGES[0], ROOT / "docs/commands.md", ROOT / "docs/python.md")
    )
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert [name for name in COMMANDS if f"relc {name}" not in commands] == []
    assert [name for name in relc.__all__ if not re.search(rf"\b{name}\b", python)] == []
