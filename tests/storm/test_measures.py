"""The Storm engine against values worked out by hand."""

import math
from fractions import Fraction

import pytest
from scipy import integrate, stats

import relc
from relc.diagnostics import ModelError, Refusal

pytest.importorskip("stormpy")

DENSITIES = {
    "exponential(2 s)": stats.expon(scale=2),
    "uniform(1 s, 3 s)": stats.uniform(1, 2),
    "gamma(2 s, 2.5)": stats.gamma(2.5, scale=0.8),
    "lognormal(1 s, 0.7)": stats.lognorm(0.7),
    "normal(1 s, 2 s)": stats.truncnorm(-0.5, math.inf, 1, 2),
}


def check(body, query="failure", before="", **options):
    return relc.loads(f"failure A, B\n{before}\nscenario main {{ {body} }}").check(query, "storm", **options)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=0)


def mean_of(function, law):
    low, high = DENSITIES[law].support()
    density = DENSITIES[law].pdf
    return integrate.quad(
        lambda time: function(time) * density(time), low, min(high, 400), epsabs=0, epsrel=1e-11
    )[0]


@pytest.mark.parametrize("law", DENSITIES)
@pytest.mark.parametrize("rate", [1e-16, 0.5])
def test_a_rate_races_the_time(law, rate):
    found = check(f"step work takes {law} fails A: {rate}/s").value
    assert found == close(mean_of(lambda time: -math.expm1(-rate * time), law))


@pytest.mark.parametrize("law", DENSITIES)
def test_idle_hosts_age_through_the_same_draw(law):
    body = f"step idle takes {law} try {{ using a {{}} }} catch {{ using b {{}} }}"
    found = check(body, before="resource a { mttf 1e8 s } resource b { mttf 2e8 s }").value
    assert found == close(mean_of(lambda time: math.expm1(-time / 1e8) * math.expm1(-time / 2e8), law))


def test_samples_and_tables_are_mixtures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("1\n1\n1\n5\n")
    for law in ('samples("t.csv", 1 s)', "{ 1 s: 0.75, 5 s: 0.25 }"):
        found = check(f"step work takes {law} fails A: 0.1/s", "reliability").value
        assert found == close(0.75 * math.exp(-0.1) + 0.25 * math.exp(-0.5))


@pytest.mark.parametrize(
    ("body", "before", "query", "expected"),
    [
        ("step a fails A: 1 - p", "param p = 0.999999999999999", "failure", 1e-15),
        ("flow { state s { step a fails A: 1e-21 } -> end: 1e-6, else s }", "", "failure", 1e-15),
        ("loop geometric(1e12) { step a fails A: 1e-27 }", "", "failure", 1e-15),
        ("loop 2.25 { step a }", "", "visits(main.a)", 2.25),
        ("retry 3 { using r {} }", "resource r { availability 0.9 }", "failure", 0.1),
        ("retry 1 { step a fails A: 0.1 persistent, B: 0.2 }", "", "failure(A)", 0.12),
        ("retry 2 delay 1 s backoff 3 { raise A } ", "", "time", 4),
        (
            "retry 2 delay 1 s backoff 3 { using r { raise A } }",
            "resource r { mttf 8 s }",
            "failure(A)",
            math.exp(-0.5),
        ),
        ("step a takes 1 s fails A: 1/s", "", "time(A)", 1 - 1 / math.expm1(1)),
        ("parallel { step a takes 5 s  using r {} }", "resource r", "usage(r)", 0),
        (
            "using r { step a takes 1 s } parallel { step b takes 1 s  step c takes 1 s }",
            "resource r",
            "usage(r)",
            1,
        ),
        ("using r { parallel { step b takes 1 s  step c takes 2 s } }", "resource r", "busy(r)", 3),
        ("parallel { step a fails A: 0.5  step b fails A: 0.5, B: 0.1 }", "", "blame(main.a)", 0.45),
        (
            "step a takes 30 s using r {} step b takes 1 h",
            "resource r { mttf 1 s }",
            "survival(r)",
            math.exp(-30),
        ),
        ("", "", "reliability", 1),
    ],
)
def test_values(body, before, query, expected):
    found = check(body, query, before)
    assert (found.value, found.error) == (close(expected), 0)


def test_forty_hosts_in_series_need_no_combinations():
    hosts = " ".join(f"resource r{index} {{ availability 99.9% }}" for index in range(40))
    uses = " ".join(f"using r{index} {{}}" for index in range(40))
    assert check(f"loop 3 {{ {uses} }}", "reliability", hosts).value == close(0.999**40)


@pytest.mark.parametrize("stay", ["0.5", "0.99999"], ids=["by iteration", "by LU, as iterating is too slow"])
def test_a_large_cyclic_chain(stay):
    found = check(f"flow {{ state s {{ loop 2600 {{ step a fails A: 1e-15 }} }} -> s: {stay}, else end }}")
    once, again = -math.expm1(2600 * math.log1p(-1e-15)), float(stay)
    leave = float(1 - Fraction(stay))
    assert found.value == pytest.approx(once / (leave + again * once), rel=1e-9, abs=found.error)
    assert found.error <= (1e-6 * found.value if again > 0.5 else 0)


def test_a_cut_poisson_count_reports_its_error():
    found = check("loop poisson(30) { step a fails A: 0.01 }")
    assert found.value == close(-math.expm1(-0.3))
    assert 0 < found.error < 1e-30
    assert "poisson" in found.notes[0]


def test_the_error_covers_ageing_on_a_real_clock():
    body = "using r { parallel { step a takes 1 s  step b takes 1 s } }"
    found = check(body, before="resource r { mttf 100 s }")
    assert abs(found.value + math.expm1(-0.01)) <= found.error == close(-math.expm1(-0.02))
    assert "one after another" in found.notes[0]


def test_exact_results_are_fractions_only_if_nothing_was_rounded():
    assert check("retry 1 { step a fails A: 1/3 }", exact=True).exact == Fraction(1, 9)
    rounded = check("step a takes 1 s fails A: 1/s", exact=True)
    assert (rounded.exact, rounded.value) == (None, close(-math.expm1(-1)))
    assert "rounded" in rounded.notes[0]
    long = check("loop 1500 { step a fails A: 0.001 }", exact=True)
    assert (long.exact, long.value) == (None, close(1 - 0.999**1500))


@pytest.mark.parametrize(
    "query", ["time", "quantile(time, 0.5)", "P(time <= 1 s)", "usage(r)", "survival(r)"]
)
def test_what_a_chain_cannot_express_names_another_engine(query):
    with pytest.raises(Refusal, match="native"):
        check("using r { parallel { step a takes 1 s  step b takes 2 s } }", query, "resource r { mttf 1 h }")


def test_properties():
    model = relc.loads("failure A resource r scenario s { using r { step a takes 2 s fails A: 0.25 } }")
    asked = ['P=? [F "failed_A"]', 'P>0.5 [F "ok"]', 'R{"usage_r"}=? [F "done"]', "P=? [F outcome=out_A]"]
    assert [found.value for found in model.check_all(pctl=asked).results] == [0.25, 1, 2, 0.25]
    for wrong in (
        "P=? [F",
        'P=? [F "nothing"]',
        'R{"none"}=? [F "done"]',
        'filter(max, P=? [F "ok"], true)',
        "",
    ):
        with pytest.raises(ModelError):
            model.check_all(pctl=[wrong])
    with pytest.raises(Refusal, match="no finite value"):
        model.check_all(pctl=['R{"time"}=? [F "ok"]'])
