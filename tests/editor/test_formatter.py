import codecs
import random
import re
from pathlib import Path

import pytest

import relc
from relc.diagnostics import ModelError, Reporter, Span
from relc.syntax import tree
from relc.syntax.decode import to_source
from relc.syntax.formatter import format_file, format_text
from relc.syntax.formatter.printer import WIDTH
from relc.syntax.parse import parse
from tests.generated import seeded_models

HERE = Path(__file__).parent
FORMATTED = sorted([*HERE.glob("*.rel"), *HERE.parents[1].glob("examples/**/*.rel")])
COMMENT = re.compile(r"//[^\n]*|/\*[\s\S]*?\*/")
# Written apart from the formatter's own, so that the two do not share a mistake.
PIECE = re.compile(
    r'"[^"]*"|(?:\d[\d_]*\.?\d*|\.\d+)(?:e-?\d+)?(?: ?%| ?(?:ms|s|min|h)\b)?|\w+|->|[<>=!]=|\S', re.ASCII
)


def meaning(text):
    """The tree without its positions."""

    def bare(node):
        if isinstance(node, tree.Require):
            return bare(node.query)
        if isinstance(node, tuple):
            return (type(node).__name__, *(bare(part) for part in node if not isinstance(part, Span)))
        return node

    reporter = Reporter()
    file = parse(to_source(text, "test"), reporter)
    reporter.stop_on_errors()
    return bare(file.declarations)


def scrambled(text, dice, comments, long_names):
    """The same model, with other space between its tokens, comments anywhere and lists that end in commas."""
    pieces = PIECE.findall(COMMENT.sub("", text))
    breaks = dice.choice([0, 0.02, 0.3])
    result = []
    for number, piece in enumerate(pieces):
        if piece == "]" and dice.random() < 0.5:
            result.append(" ,")
        while dice.random() < comments:
            forms = [
                " // {} */ {{\n",
                "\n\n// {}\n",
                " /* {} // */",
                "\n/* {} */",
                " /* {}\n  more */",
                "/*{}*/\n\n",
            ]
            result.append(" " + dice.choice(forms).format(number))
        result.append(dice.choice(["\n", "\n\n\n\t"] if dice.random() < breaks else [" ", "   ", "\t"]))
        result.append(piece + "_" * long_names if piece[0].isupper() else piece)
    return "".join(result)


def check_properties(text):
    formatted = format_text(text)
    assert meaning(formatted) == meaning(text)
    assert COMMENT.findall(formatted) == COMMENT.findall(text)
    spelt = [[p for p in PIECE.findall(COMMENT.sub(" ", t)) if p != ","] for t in (formatted, text)]
    assert spelt[0] == spelt[1]
    assert format_text(formatted) == formatted
    assert "\n\n\n" not in formatted and " \n" not in formatted
    return formatted


@pytest.mark.parametrize("path", FORMATTED, ids=lambda path: path.name)
def test_the_examples_are_formatted(path):
    assert not format_file(path, check=True)


@pytest.mark.parametrize("seed", range(40))
def test_formatting_is_stable_and_keeps_meaning_and_comments(seed):
    dice = random.Random(seed)
    text = seeded_models(1, seed)[0] if seed % 4 else (HERE / "everything.rel").read_text()
    comments = dice.choice([0, 0.02, 0.3])
    formatted = check_properties(scrambled(text, dice, comments, long_names=dice.choice([0, 25])))
    if not comments:
        assert max(map(len, formatted.split("\n"))) <= WIDTH


def test_a_formatted_model_gives_the_same_numbers():
    for text in seeded_models(5, seed=1):
        assert (
            relc.loads(relc.format_text(text)).check("failure").value
            == relc.loads(text).check("failure").value
        )


LONG = "a" * 40


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ""),
        (" \n\n", ""),
        ("// only\n\n\n/* these */", "// only\n\n/* these */\n"),
        ("param a=1 param b\n\n\n\nparam c", "param a = 1\nparam b\n\nparam c\n"),
        ("param a={1.50E+03:.5,4_000:50 %,}", "param a = { 1.50E+03: .5, 4_000: 50 % }\n"),
        ("param a=1.5h+2   µs- -b*(1/200 h)+3 / s", "param a = 1.5h + 2 µs - -b * (1 / 200 h) + 3/s\n"),
        ("param a = 59 / 60 + 2 ^ - 1 + b/2", "param a = 59/60 + 2^-1 + b / 2\n"),
        ("scenario s{call a . b (1,2,)loop(3){}}", "scenario s { call a.b(1, 2)  loop (3) {} }\n"),
        (
            "scenario s{\n\n call a\n\n\n call b call c\n\n}",
            "scenario s {\n  call a\n\n  call b\n  call c\n}\n",
        ),
        ("scenario s {\n}", "scenario s {}\n"),
        ("scenario s { // why\n}", "scenario s {  // why\n}\n"),
        ("scenario s {\ncall a\n// last\n}", "scenario s {\n  call a\n  // last\n}\n"),
        ("scenario s { step a fails F: 1, }", "scenario s { step a fails F: 1 }\n"),
        ("scenario call { call call.call }", "scenario call { call call.call }\n"),
        ("param a = 5 /* five */ ms", "param a = 5 /* five */ ms\n"),
        ("param a = 1 // one\nparam bcd = 2 // two", "param a = 1    // one\nparam bcd = 2  // two\n"),
        ("param 長さ // wide\nparam abcd // plain", "param 長さ  // wide\nparam abcd  // plain\n"),
        ("failure A // first\n, B", "failure A,  // first\n    B\n"),
        ('import   "a  // b.rel"', 'import "a  // b.rel"\n'),
        ("param\u00a0a\u200b=\t1", "param a = 1\n"),
        ("instance a = A(\nb = 1, c = 2) on h1", "instance a = A(\n  b = 1,\n  c = 2,\n) on h1\n"),
        (
            f"instance a = A(b = {LONG}, c = {LONG}, d = {LONG})",
            f"instance a = A(\n  b = {LONG},\n  c = {LONG},\n  d = {LONG},\n)\n",
        ),
        (f"failure {LONG}, {LONG}, {LONG}", f"failure {LONG}, {LONG},\n    {LONG}\n"),
        (f"param a = {LONG} + {LONG} + {LONG}", f"param a = {LONG} + {LONG}\n    + {LONG}\n"),
        (
            f"scenario s {{ step a takes {LONG} fails {LONG}: {LONG} }}",
            f"scenario s {{\n  step a takes {LONG}\n      fails {LONG}: {LONG}\n}}\n",
        ),
        (
            "scenario s { if a {\ncall a }\nelse if b { call b } else { call c } }",
            "scenario s {\n  if a {\n    call a\n  } else if b { call b }\n  else { call c }\n}\n",
        ),
        # On one line the `s` would become the unit of the 5.
        ("variant V { a = 5\ns = 1 }", "variant V {\n  a = 5\n  s = 1\n}\n"),
        ("campaign c for { 1 s: 1 }", "campaign c for { 1 s: 1 }\n"),
        ("\ufeffparam a=1\r\n/* b\r\n*/\r\nparam c\n", "\ufeffparam a = 1\r\n/* b\r\n*/\r\nparam c\r\n"),
    ],
)
def test_style(text, expected):
    assert format_text(text) == expected
    assert format_text(expected) == expected
    assert meaning(text) == meaning(expected)


def test_deep_nesting_and_long_sums_do_not_overflow_the_stack():
    check_properties("scenario s {" + "loop 1 {" * 98 + "}" * 99)
    check_properties("param a = 1" + " + 1" * 3000)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (b"", "cp1252"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_keeps_its_encoding_and_line_endings(tmp_path, mark, encoding, ending):
    path = tmp_path / "m.rel"
    path.write_bytes(mark + f"// Défago, 5 €{ending}param a=5µs".encode(encoding))
    assert format_file(path)
    assert path.read_bytes() == mark + f"// Défago, 5 €{ending}param a = 5µs{ending}".encode(encoding)
    assert not format_file(path)


@pytest.mark.parametrize("text", ["param a=", "param a=1;", "scenario s {", "param  a /* open", "# note"])
def test_a_file_with_a_syntax_error_is_left_untouched(tmp_path, text):
    path = tmp_path / "m.rel"
    path.write_text(text)
    with pytest.raises(ModelError, match=r"m\.rel:1:\d+"):
        format_file(path)
    assert path.read_text() == text
