"""Each rule of the language, against a value worked out by hand."""

from math import e, exp, log, pi, sqrt

import pytest

import relc

OVERLAP = """resource r { mttf 10 s }
scenario s { parallel { using r { step a takes 3 s }  using r { step b takes 5 s } } }"""
VOTE = """scenario s { vote {
  version { step a takes 1 s fails A: 0.3, B: 0.1 }
  version { step b takes 2 s fails A: 0.3, B: 0.1 }
  version { step c takes 3 s fails A: 0.3, B: 0.1 }
  incomplete { B: 1 }  agree { 2: 0.5, 3: 0.25 }  detected B  undetected C } }"""
STICKY = "scenario s { retry 3 { step a takes 1 s fails A: 0.2 persistent, B: 0.5 } }"
NESTED = """resource r { mttf 20 s }  resource q
scenario s {
  step a takes 1 s
  using r { step b takes 2 s  using r { parallel { step c takes 3 s  step d takes 4 s } } }
  if 0.25 { step e takes 5 s  using r, q { } }
  step f takes 6 s
}"""


def takes(law):
    return f"scenario s {{ step a takes {law} }}"


def rounds(law):
    return f"scenario s {{ loop {law} {{ step a takes 1 s }} }}"


CASES = [
    (OVERLAP, {"reliability": exp(-0.5), "blame(r)": 1 - exp(-0.5), "time": 5, "busy(r)": 8, "usage(r)": 5}),
    (VOTE, {"reliability": 0.648, "failure(C)": 3 * 0.09 * 0.7 * 0.5 + 0.027 * 0.25, "blame(s)": 0.352, "time": 3}),
    (STICKY, {"reliability": 0.3 * 1.875, "failure(A)": 0.2 * 1.875, "visits(s.a)": 1 + 0.7 + 0.49 + 0.343}),
    (NESTED, {"usage(r)": 8.25, "busy(r)": 9, "used(q)": 0.25, "usage(q)": 3, "P(usage(q) > 0 s)": 0.25,
              "survival(r)": 0.75 * exp(-0.35) + 0.25 * exp(-0.6)}),
    ("resource r { availability 0.7 }  scenario s { retry 5 { using r { } } }", {"reliability": 0.7}),
    ("resource r { loss 0.5 }  scenario s { retry 1 { using r { step a takes 1 s } } }",
     {"reliability": 0.75, "used(r)": 1, "time": 0.75}),
    ("resource r { mttf 4 s }  scenario s { step idle takes 2 s  using r { raise A } }",
     {"failure(A)": exp(-0.5), "blame(r)": 1 - exp(-0.5)}),
    ("scenario s { parallel { step a fails B: 0.5  step b fails B: 0.5  step c fails A: 1 } }",
     {"blame(s.a)": 0.5, "blame(s.b)": 0.25, "blame(s.c)": 0.25}),
    ("scenario s { step a takes 1 s fails A: 1/s, B: 2/s, C: 0.5 }",
     {"failure(B)": (1 - exp(-3)) * 2 / 3, "failure(C)": exp(-3) / 2, "time": (1 - exp(-3)) / 3, "time(C)": 1}),
    ("""resource slow { speed 0.5 }  component W { service f { step a takes 1 s fails A: 1/s } }
     instance w = W on slow  scenario s { call w.f }""", {"reliability": 1 / e, "time(ok)": 2}),
    ("scenario s { retry 3 delay 1 s backoff 2 { step a fails A: 0.5 } }", {"time": 0.5 + 0.25 * 2 + 0.125 * 4}),
    ("scenario s { retry 2 { step a takes 1 s } detect { ok -> A: 0.5 } }", {"reliability": 1, "time": 1.75}),
    ("scenario s { try { raise A } detect 0.9 catch A { step b fails B: 0.5 } catch B { step c fails C: 0.2 } }",
     {"failure(A)": 0.1, "failure(C)": 0.09}),
    ("scenario a: 0.25 { raise A }  scenario b: 0.75 { }", {"blame(a)": 0.25, "blame(b)": 0}),
    (takes("exponential(2 s)"), {"time": 2, "stdev(time)": 2, "quantile(time, 0.9)": 2 * log(10)}),
    (takes("uniform(1 s, 3 s)"), {"time": 2, "P(time <= 1.5 s)": 0.25}),
    (takes("gamma(2 s, 0.5)"), {"time": 2, "stdev(time)": 2 * sqrt(2), "P(time < 2 s)": 0.682689492}),
    (takes("gamma(2 s, 2)"), {"time": 2, "P(time > 3 s)": 4 * exp(-3)}),
    (takes("lognormal(2 s, 0.5)"), {"time": 2 * exp(0.125), "quantile(time, 0.5)": 2}),
    (takes("normal(0 s, 1 s)"), {"time": sqrt(2 / pi), "P(time <= 1 s)": 0.682689492}),
    (takes("{ 1 s: 0.7, 2 s: 0, 3 s: 0.2, 4 s: 0.1 }"), {"time": 1.7, "P(time < 3 s)": 0.7, "P(time >= 4 s)": 0.1}),
    (takes("normal(0 s, 0 s)"), {"time": 0}),
    (rounds("2.25"), {"time": 2.25, "P(time <= 2 s)": 0.75}),
    (rounds("{ 0.5: 0.5, 2: 0.5 }"), {"time": 1.25, "P(time < 1 s)": 0.25}),
    (rounds("geometric(3)"), {"time": 3, "P(time < 1 s)": 0.25}),
    (rounds("poisson(2)"), {"time": 2, "P(time < 1 s)": exp(-2)}),
    (rounds("poisson(60)"), {"time": 60, "stdev(time)": sqrt(60), "P(time <= 50 s)": 0.107677}),
    ("scenario s { loop 1e30 { step a takes 1 s fails A: 0.25 } }", {"time": 4}),
    ("""resource r { mttf 1 h }
     scenario s { try { retry 2000 delay 1 s backoff 2 { raise A } } catch { using r { } } }""", {"blame(r)": 1}),
]  # fmt: skip


@pytest.mark.parametrize(("text", "expected"), CASES, ids=range(len(CASES)))
def test_hand_computed_values(text, expected):
    runs = 1000 if "2000" in text else 200_000
    for result in (
        relc.loads(f"failure A, B, C\n{text}").check_all(expected, "sim", seed=1, runs=runs).results
    ):
        truth = expected[result.query]
        assert abs(result.value - truth) <= 2 * result.error + 1e-12, result
        assert result.error <= 0.02 * max(truth, 0.2), result


def test_samples_are_drawn_evenly(tmp_path):
    (tmp_path / "times.csv").write_text("1\n2\n2\n7\n")
    (tmp_path / "m.rel").write_text(takes('samples("times.csv", 1 ms)'))
    model = relc.load(tmp_path / "m.rel")
    assert model.check("P(time <= 2 ms)", "sim", seed=1, runs=100_000).value == pytest.approx(0.75, abs=0.006)
    assert model.check("quantile(time, 0.9)", "sim", seed=1, runs=1000).value == 0.007


def layers(count, body):
    services = "\n".join(f"service f{i} {{ {body.replace('NEXT', f'call f{i + 1}')} }}" for i in range(count))
    last = f"service f{count} {{ step work takes 1 s }}"
    return relc.loads(f"component C {{ {services} {last} }}  instance c = C  scenario s {{ call c.f0 }}")


def test_calls_may_be_deeper_than_the_python_stack():
    assert layers(2000, "parallel { NEXT }").check("time", "sim", runs=10).value == 1


def test_a_shared_service_returns_to_each_caller():
    assert layers(12, "NEXT  NEXT").check("visits(c.f12)", "sim", runs=10).value == 4096


def test_a_run_that_is_too_long_is_refused():
    with pytest.raises(relc.LimitError, match="steps in one simulated run"):
        layers(60, "NEXT  NEXT").check("reliability", "sim")


def test_times_past_every_float_are_refused():
    model = relc.loads("failure A  scenario s { retry 2000 delay 1 s backoff 2 { raise A } }")
    for query in ("time", "quantile(time, 0.5)"):
        with pytest.raises(relc.Refusal, match="too long"):
            model.check(query, "sim", runs=100)
