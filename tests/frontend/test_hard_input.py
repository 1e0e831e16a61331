"""Input past each limit, and large input within them, in a child process whose memory and time are capped."""

import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest

import relc
from relc import limits

resource = pytest.importorskip("resource")


def lines(template, count, start=0):
    return "\n".join(template.format(i=i, j=i + 1) for i in range(start, count)) + "\n"


def run_capped(path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    # The `ir` target needs no engine, whose libraries would reserve much of the capped memory.
    command = [sys.executable, "-m", "relc", "compile", "--target", "ir", str(path)]
    return subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, timeout=200)


def doubling(levels, leaf=""):
    halves = lines("component C{i} {{ instance a = C{j}  instance b = C{j} }}", levels)
    return f"{halves} component C{levels} {{ {leaf} }} instance top = C0"


def layers(count, body, last=""):
    services = lines(f"service f{{i}}(n) {{{{ {body} }}}}", count)
    return f"component C {{ {services} service f{count}(n) {{ {last} }} }} instance c = C scenario a {{ call c.f0(1) }}"


PAST_A_LIMIT = {
    "FILE_BYTES": lambda: "// " + "x" * limits.FILE_BYTES.most,
    "WORDS": lambda: "param p = 1" + "+1" * limits.WORDS.most,
    "NAME_LENGTH": lambda: "failure " + "x" * 5_000_000,
    "NESTING of blocks": lambda: "scenario a {" + "loop 1 {" * 100_000,
    "NESTING behind stray brackets": lambda: "scenario a {" + "loop 1 { ) " * 5_000,
    "NESTING of powers": lambda: "param p = " + ("(" * 90 + "1") + (")" + "^1" * 90) * 90,
    "NESTING of composites": lambda: (
        lines("component C{i} {{ instance a = C{j} }}", 3000) + "component C3000 { } instance top = C0"
    ),
    "FAILURE_TYPES": lambda: lines("failure F{i}", 1001),
    "INSTANCES": lambda: doubling(60),
    "GRAPH_NODES": lambda: doubling(14, "service f { " + "step a " * 1000 + "}"),
    "SERVICE_ARGUMENTS": lambda: layers(60, "call f{j}(2 * n)  call f{j}(2 * n + 1)"),
    "EXPANDED_VALUES": lambda: layers(
        14,
        "call f{j}(2 * n)  call f{j}(2 * n + 1)",
        "loop 1 { } " * 2
        + "branch {"
        + "0 { } " * 30
        + "else { } }"
        + "step a takes { "
        + "0: 0.001, " * 1000
        + "}",
    ),
    "VOTE_VERSIONS": lambda: "scenario a { vote { " + "version { } " * 101 + "} }",
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(name, tmp_path):
    (tmp_path / "m.rel").write_text(PAST_A_LIMIT[name]())
    done, limit = run_capped(tmp_path / "m.rel"), getattr(limits, name.split()[0])
    assert done.returncode == 3, done.stderr[:500]
    assert f"error[limit]: more than {limit.most:,} {limit.what}" in done.stderr


WRONG = {
    "tower": (lambda: "scenario a { loop 9^9^9 { } }", "number-range"),
    "exponent": (lambda: "param p = 1e999999999", "number-range"),
    "digits": (lambda: "param p = " + "1" * 1_000_000, "number-range"),
    "squarings": (
        lambda: lines("param p{j} = p{i} * p{i}", 200) + "param p0 = 3 scenario a { loop p200 { } }",
        "number-range",
    ),
    "squared units": (lambda: lines("param p{j} = p{i} * p{i}", 200) + "param p0 = 1 s", "dimension"),
    "semicolons": (lambda: "a;" * 1_000_000, "semicolon"),
    "stray braces": (lambda: "}" * 200_000, "unopened"),
    "unknown names": (lambda: lines("param p{i} = q{i}", 20_000), "unknown-name"),
    "a mistake after a long flow": (
        lambda: "scenario a { flow {\n" + lines("state s{i} -> s{j}: 0.5, else end", 20_000) + "state } }",
        "syntax",
    ),
    "a mistake after a long sum": (lambda: "param p = 1" + " + 1" * 100_000 + " + *", "syntax"),
    "a long call cycle": (lambda: layers(3000, "call f{j}(n)", "call f0(n)"), "call-cycle"),
    "binary": (lambda: "\x7fELF\x02\x01\x01" + "\0" * 9 + "\x03\0>\0\x01" * 500, "not-text"),
}


@pytest.mark.parametrize("name", WRONG)
def test_hard_mistakes_get_a_short_message(name, tmp_path):
    text, code = WRONG[name]
    (tmp_path / "m.rel").write_text(text())
    done = run_capped(tmp_path / "m.rel")
    assert done.returncode == 2, done.stderr[:500]
    assert f"error[{code}]" in done.stderr
    assert len(done.stderr) < 30_000


def test_a_directory_and_an_endless_file_are_refused(tmp_path):
    assert "it is a directory" in run_capped(tmp_path).stderr
    assert run_capped("/dev/zero").returncode == 3
    with pytest.raises(relc.ModelError, match="not a regular file"):
        relc.loads('import "/dev/zero"')


def test_imports_are_limited_and_a_cycle_reads_each_file_once(tmp_path):
    count = limits.IMPORTS.most + 2
    for index in range(count):
        (tmp_path / f"{index}.rel").write_text(f'import "{index + 1}.rel"')
    with pytest.raises(relc.LimitError, match="imported files"):
        relc.load(tmp_path / "0.rel")
    (tmp_path / "900.rel").write_text('import "0.rel" failure F scenario a { step x fails F: 0.25 }')
    model = relc.load(tmp_path / "0.rel")
    assert [found.code for found in model.warnings] == ["import-cycle"]
    assert model.check().value == 0.75


def test_a_call_chain_3000_deep_is_ordinary():
    model = relc.loads("failure F " + layers(3000, "call f{j}(n + 1)", "step a fails F: n / 10_000"))
    assert model.check("failure").value == pytest.approx(0.3001, rel=1e-12)


def test_sixty_layers_that_each_call_the_next_twice_are_ordinary():
    model = relc.loads("param p = 1 " + layers(60, "call f{j}(n + p)  call f{j}(n + p)", "step a takes 1 s"))
    assert model.check("time").value == pytest.approx(2.0**60)


def test_long_chains_of_parameters_resources_and_arms_are_ordinary():
    model = relc.loads(
        lines("param p{i} = p{j} + 1e-4", 5000)
        + lines("resource r{i} on r{j}", 3000)
        + "failure F param p5000 = 0 resource r3000 { loss p0 } scenario a { using r0 { "
        + "if 0 { raise F } else " * 3000
        + "{ } } }"
    )
    assert model.design.values(model.design.parameters["p0"][0]) == Fraction(1, 2)
    assert model.check().value == 0.5


@pytest.mark.parametrize(
    ("opening", "inner", "closing"),
    [("retry 0 { ", "step x takes 1 s", " }"), ("flow { state a { ", "step x takes 1 s", " } -> end }")],
)
def test_blocks_may_nest_up_to_the_limit(opening, inner, closing):
    depth = (limits.NESTING.most - 1) // opening.count("{")
    assert relc.loads(f"scenario a {{ {opening * depth}{inner}{closing * depth} }}").check("time").value == 1


def test_expressions_may_nest_up_to_the_limit():
    depth = limits.NESTING.most - 1
    text = "max(1, 0 < p + p * -p^" * depth + "p" + ")" * depth
    model = relc.loads(f"param p = 1 scenario a {{ step x takes 1 s * {text} }}")
    assert model.check(f"time * {text}").value == 1


def test_the_manual_states_each_limit():
    manual = (Path(__file__).parents[2] / "docs/language.md").read_text("utf-8")
    for name in {"IMPORTS", *(case.split()[0] for case in PAST_A_LIMIT)}:
        limit = getattr(limits, name)
        assert f"| {limit.most:,} | {limit.what} |" in manual
