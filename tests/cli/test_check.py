"""`relc check` and the Python API, as scripts depend on them."""

import csv
import io
import json
from datetime import timedelta
from fractions import Fraction
from pathlib import Path

import pytest

import relc
from tests.running import run_relc

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = """failure A, Never
param p = 0.1
param wait = 5 ms
resource host { availability 1 }
scenario one: 0.5 with p = 0.3 { using host { step a takes wait fails A: p } }
scenario two: 0.5 { step b fails A: p }
variant Safe { p = 0 }
"""


def check(*arguments, model=MODEL):
    return run_relc("check", "-", *arguments, stdin=model.encode())


def values(*arguments):
    return [result["value"] for result in json.loads(check(*arguments, "--format", "json").out)["results"]]


def test_the_summary_has_what_can_happen():
    code, out, err = check()
    assert (code, err) == (0, "")
    assert (
        out
        == "reliability  0.8\nfailure      0.2\nfailure(A)   0.2\ntime         2.5 ms\nusage(host)  2.5 ms\n"
    )


def test_json_keeps_the_order_and_spelling_of_queries():
    assert json.loads(check("-q", "time  * 2", "-q", "failure", "--format", "json").out) == {
        "results": [
            {"query": "time  * 2", "value": pytest.approx(0.005), "error": 0, "engine": "native"},
            {"query": "failure", "value": pytest.approx(0.2), "error": 0, "engine": "native"},
        ],
        "requirements": [],
        "notes": [],
    }


def test_csv_keeps_a_query_from_becoming_a_formula():
    rows = list(csv.reader(io.StringIO(check("-q", "-failure", "--format", "csv").out)))
    assert rows[0] == ["query", "value", "error", "engine"]
    assert (rows[1][0], float(rows[1][1])) == ("'-failure", pytest.approx(-0.2))


@pytest.mark.parametrize(
    ("arguments", "failure"),
    [
        (["--scenario", "one"], 0.3),
        (["--variant", "Safe"], 0),
        (["--set", "p=50%"], 0.5),
        (["--set", "one.p=0.5"], 0.3),
        (["--variant", "Safe", "--set", "two.p = 1 of 4"], 0.125),
    ],
)
def test_choices(arguments, failure):
    assert values("-q", "failure", *arguments) == [pytest.approx(failure)]


@pytest.mark.parametrize(
    ("line", "code", "holds"), [(">= 0.8", 0, True), ("> 0.8", 1, False), (">= 0.81", 1, False)]
)
def test_requirements_set_the_exit_code(line, code, holds):
    model = f"{MODEL} require reliability {line}"
    ran = check("--format", "json", model=model)
    assert ran.code == code
    assert json.loads(ran.out)["requirements"] == [{"query": f"reliability {line}", "holds": holds}]
    assert check("-q", "failure", model=model).code == 0


def test_a_threshold_within_the_error_is_undecided():
    ran = check(
        "--engine",
        "sim",
        "--runs",
        1000,
        "--seed",
        1,
        "--format",
        "json",
        model=f"{MODEL} require failure <= 0.2",
    )
    assert (ran.code, json.loads(ran.out)["requirements"][0]["holds"]) == (3, None)


@pytest.mark.parametrize("chance", ["1e-7", "1e-17", "1e-60"])
def test_a_reliability_is_never_shown_as_one(chance):
    model = f"failure A scenario s {{ step a fails A: {chance} }} require reliability >= 1"
    ran = check(model=model)
    assert ran.out.startswith("reliability  0.9999999")
    assert ran.code == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "p=2"], "must be between 0 and 1"),
        (["--set", "wait=5"], "must be a duration"),
        (["--set", "p"], "NAME=VALUE"),
        (["--set", "wiat=1 s"], "did you mean `wait`?"),
        (["--variant", "safe"], "did you mean `Safe`?"),
        (["-q", "failure(a)"], "did you mean `A`?"),
        (["--engine", "sim", "--exact"], "bad-option"),
        (["--plot", "curves.bmp"], ".svg"),
    ],
)
def test_bad_usage(arguments, message):
    code, out, err = check(*arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_an_option_of_another_engine_is_not_ignored_in_silence():
    assert "`runs` has no effect" in check("--runs", 10).err


def test_a_misspelt_command():
    assert "Did you mean 'check'?" in run_relc("chekc").err


def test_a_bug_is_a_message_and_not_a_traceback(monkeypatch):
    monkeypatch.setattr("relc.engines.native.answer", lambda *_: 1 / 0)
    code, _, err = check()
    assert (code, err.splitlines()[0]) == (70, "error[internal]: ZeroDivisionError: division by zero")


def test_python_values_as_parameters():
    model = relc.loads(MODEL, params={"p": Fraction(1, 3), "wait": timedelta(seconds=2)})
    assert model.check("time").value == pytest.approx(1)
    assert model.with_params({"p": 1e-9}).check("failure").value == pytest.approx(1e-9)
    assert model.params == {"p": 1 / 3, "wait": 2}
    with pytest.raises(relc.ModelError) as caught:
        model.with_params({"p": float("nan")})
    assert caught.value.diagnostics[0].code == "bad-option"
