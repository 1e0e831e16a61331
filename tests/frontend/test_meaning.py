"""What models mean. Each expected value was worked out from the language's rules, not taken from a run."""

import math
from fractions import Fraction

import pytest

import relc


def value(text, query="failure", **options):
    return pytest.approx(relc.loads(f"failure A, B\n{text}", **options).check(query).value, rel=1e-12, abs=0)


def run(statements, query="failure", declarations=""):
    return value(f"{declarations} scenario main {{ {statements} }}", query)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 0.999999999999", Fraction(1, 10**12)),
        ("4_000 + .5 + 1e-3", Fraction("4000.501")),
        ("99.9%", Fraction(999, 1000)),
        ("true + true - false", 2),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2^-2", Fraction(1, 4)),
        ("8 / 4 / 2 - 3 - 2", -4),
        ("2 * -3 + 1 < 0", 1),
        ("(1 != 1) + (2 >= 2) + (1 s == 1000 ms)", 2),
        ("1 / 200 h", Fraction(1, 720_000)),
        ("0.0057/s", Fraction("0.0057")),
        ("1.5h + 1 min + 1 year + 2 days", 5400 + 60 + 31_557_600 + 172_800),
        ("1 us + 1 µs + 1 ns", Fraction(2001, 10**9)),
        ("min(2 min, 3 min, 1 h)", 120),
        ("floor(sqrt(9)) + ceil(2.5) + max(1, 2,)", 8),
        ("sqrt(4 s * 9 s)", 6),
        ("6 of 23", Fraction(6, 23)),
        ("0.01 in [0.005, 0.02]", Fraction(1, 100)),
    ],
)
def test_values_are_exact(text, expected):
    design = relc.loads(f"param x = {text}").design
    assert design.values(design.parameters["x"][0]) == expected


def test_a_small_difference_from_one_keeps_its_digits():
    assert run("step x fails A: 1 - exp(-1e-30)") == 1e-30
    assert run("step x fails A: 1 - (1 - 1e-20)^1e5") == 1e-15


def test_keywords_and_any_script_can_be_names():
    text = """
    component component { param 次数 = 2  service call { loop 次数 { step step fails A: 0.5 } } }
    instance instance = component  scenario tested { call instance.call }  param callback = 1"""
    assert value(text) == 0.75
    assert value("param caf\u00e9 = 0.25 scenario a { step x fails A: cafe\u0301 }") == 0.25


SETTINGS = """
param p = 0.1
component C { param q = 0.1  service f { step x fails A: q } }
instance plain = C
instance given = C(q = 0.2)
scenario file: 0.25 { step x fails A: p }
scenario with: 0.25 with p = 0.2 { step x fails A: p }
scenario default: 0.25 { call plain.f }
scenario argument: 0.25 { call given.f }
variant V { p = 0.3  plain.q = 0.3  given.q = 0.3 }
variant Own { with.p = 0.35 }
"""


@pytest.mark.parametrize(
    ("variant", "params", "expected"),
    [
        (None, {}, [0.1, 0.2, 0.1, 0.2]),
        ("V", {}, [0.3, 0.3, 0.3, 0.3]),
        ("V", {"p": 0.4, "given.q": 0.4}, [0.4, 0.4, 0.3, 0.4]),
        (None, {"with.p": 0.5, "p": 0.4}, [0.4, 0.5, 0.1, 0.2]),
        (None, {"file.p": 0.5}, [0.5, 0.2, 0.1, 0.2]),
        ("Own", {}, [0.1, 0.35, 0.1, 0.2]),
        ("Own", {"p": 0.4}, [0.4, 0.4, 0.1, 0.2]),
    ],
)
def test_set_beats_the_variant_which_beats_with_and_arguments(variant, params, expected):
    names = ("file", "with", "default", "argument")
    assert [value(SETTINGS, variant=variant, params=params, scenario=name) for name in names] == expected
    assert value(SETTINGS, variant=variant, params=params) == sum(expected) / 4


def test_a_default_sees_overridden_values_in_each_scenario():
    text = """
    param p  param twice = 2 * p
    resource r { loss p }
    component C { param q = twice  service f { step x fails A: q } }
    instance c = C on r
    scenario a: 0.5 with p = 0.1 { call c.f }
    scenario b: 0.5 with p = 0.2 { call c.f }"""
    assert value(text, "failure(A)") == (0.9 * 0.2 + 0.8 * 0.4) / 2
    assert value(text, "failure(A)", params={"p": 0.25}) == 0.75 * 0.5


def test_a_name_is_an_argument_then_the_components_then_the_files():
    text = """
    param p = 0.1  param r = 0.4
    component C {
      param p = 0.2
      service f(p) { step x fails A: p }
      service g { step x fails A: p }
      service h { step x fails A: r }
    }
    instance c = C  instance d = C(p = 3 * p)"""
    calls = {"c.f(0.5)": 0.5, "c.f(p)": 0.1, "c.g": 0.2, "c.h": 0.4, "d.g": 0.3}
    assert {call: run(f"call {call}", declarations=text) for call in calls} == calls


def test_a_bare_zero_needs_no_unit():
    text = "param pause = 1 s  scenario a { step x takes 2 * pause + 1 s }"
    assert value(text, "time", params={"pause": 0}) == 1


def test_a_distribution_can_be_named_and_passed():
    text = """
    param slow = { 1 s: 0.5, 3 s: 0.5 }
    component C { param n = poisson(3)  service f(t) { loop n { step x takes t } } }
    instance c = C"""
    assert run("call c.f(slow)", "time", text) == 6


COMPOSITE = """
resource host { loss 0.1 }  resource other { loss 0.2 }
resource inside { loss 0.3 }  resource outside { loss 0.4 }
resource rack { speed 0.5 }  resource vm on rack { speed 0.25 }
component Leaf { param p = 0  service f { step x takes 1 s fails A: p } }
component Relay { requires next: Leaf  service f { call next.f } }
component Box {
  requires out: Leaf
  param share = 0
  instance near = Leaf(p = share / 2)
  instance far = Leaf on other
  instance relay = Relay(next = out via inside) on vm
  service own { call idle }
  service idle { }
  service toNear { call near.f }
  service toFar { call far.f }
  service through { call relay.f }
}
instance leaf = Leaf on vm
instance box = Box(out = leaf via outside, share = 0.5) on host
"""


@pytest.mark.parametrize(
    ("service", "reliability"),
    [("own", 0.9), ("toNear", 0.9 * 0.9 * 0.75), ("toFar", 0.9 * 0.8), ("through", 0.9 * 0.7 * 0.6)],
)
def test_each_call_of_another_instance_uses_its_links_and_host(service, reliability):
    assert run(f"call box.{service}", "reliability", COMPOSITE) == reliability


def test_an_inner_instances_parameter_is_set_by_its_path():
    text = f"{COMPOSITE} scenario a {{ call box.toNear }}"
    assert value(text, "failure(A)", params={"box.near.p": 1}) == 0.81
    assert value(text, "failure(A)", params={"box.share": 1}) == 0.405


def test_speeds_multiply_along_the_parents_and_only_for_hosted_steps():
    assert run("call leaf.f", "time", COMPOSITE) == 8
    assert run("using vm { step x takes 1 s }", "time", COMPOSITE) == 1


def test_the_link_is_outside_the_host_and_the_parent_outside_the_child():
    text = """
    resource lan { loss 0.5 raises A }  resource rack { loss 0.5 raises B }  resource vm on rack { loss 0.5 }
    component D { service f { } }  component C { requires d: D  service f { call d.f } }
    instance d = D on vm  instance c = C(d = d via lan)"""
    assert [run("call c.f", f"failure({kind})", text) for kind in ("A", "B", "ResourceDown")] == [
        0.5,
        0.25,
        0.125,
    ]


def test_imported_failure_types_are_less_severe(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/a.rel").write_text('failure Middle  import "b.rel"')
    (tmp_path / "lib/b.rel").write_text("failure Mild")
    (tmp_path / "m.rel").write_text('failure Grave  import "lib/a.rel"  import "lib/../lib/b.rel"')
    assert relc.load(tmp_path / "m.rel").design.graph.outcomes == (
        "ok",
        "Mild",
        "Middle",
        "Grave",
        "ResourceDown",
    )


COIN = "step x fails A: 0.2, B: 0.3"


@pytest.mark.parametrize(
    ("statements", "a", "b"),
    [
        (f"try {{ {COIN} }} catch A {{ }}", 0, 0.3),
        (f"try {{ {COIN} }} detect 0.9 catch {{ }}", 0.02, 0.03),
        (f"try {{ {COIN} }} catch A {{ raise B }} catch B {{ step y fails B: 0.1 }}", 0, 0.05),
        (f"try {{ {COIN} }} catch B {{ step y fails A: 0.5 }} catch A {{ raise B }}", 0, 0.35),
        (f"try {{ {COIN} }} detect {{ A -> B: 0.25 }} catch B {{ }}", 0.15, 0),
        (f"try {{ {COIN} }} detect {{ A -> B: 1 }} catch A {{ }}", 0.2, 0.3),
        (f"try {{ {COIN} }} detect {{ A -> ok: 0.5, A -> A: 0.5 }} catch {{ }}", 0.1, 0),
        (f"try {{ {COIN} }} detect {{ ok -> A: 0.1 }} catch A {{ raise B }}", 0, 0.55),
        (f"try {{ {COIN} }} detect {{ ok -> B: 0.1 }} catch A {{ }}", 0, 0.3),
        (f"retry 1 on A {{ {COIN} }}", 0.04, 0.36),
        (f"retry 1 on A {{ {COIN} }} detect {{ ok -> A: 1 }}", 0.7 * 0.2, 0.3 + 0.7 * 0.3),
        (
            f"flow {{ state a {{ {COIN} }} -> end on A -> a on A, B -> b  state b {{ raise A }} -> end }}",
            0.375,
            0,
        ),
        ("if 0.5 { raise A } else if 0.5 { raise B }", 0.5, 0.25),
        ("branch { 0.5 { raise A } 0.5 { raise B } else { } }", 0.5, 0.5),
        ("branch { 0.333333 { raise A } 0.666666 { raise B } }", 1 / 3, 2 / 3),
        ("loop 2.25 { step x fails A: 0.5 }", 0.75 * 0.75 + 0.25 * 0.875, 0),
        ("parallel { step x fails B: 0.5  { step y  raise A } }", 0.5, 0.5),
    ],
)
def test_outcomes_are_routed_by_what_they_are_seen_as(statements, a, b):
    assert (run(statements, "failure(A)"), run(statements, "failure(B)")) == (a, b)


def test_a_type_that_a_resource_raises_gives_a_vote_no_output():
    vote = "vote {{ version {{ raise A }} {} version {{ raise A }} version {{ }} detected A undetected B }}"
    assert run(vote.format(""), "failure(B)") == 1
    assert run(vote.format(""), "failure(A)", "resource r { raises A }") == 1
    assert run(vote.format("with incomplete { A: 0.25 }"), "failure(B)") == 0.75


@pytest.mark.parametrize(
    ("model", "found"),
    [
        ("goel_okumoto(3, 0.1/s)", lambda t: 3 * (1 - math.exp(-0.1 * t))),
        ("generalized_goel_okumoto(3, 0.1/s, 0.7)", lambda t: 3 * (1 - math.exp(-((0.1 * t) ** 0.7)))),
        ("s_shaped(3, 0.1/s)", lambda t: 3 * (1 - (1 + 0.1 * t) * math.exp(-0.1 * t))),
        ("duane(0.1/s, 0.7)", lambda t: (0.1 * t) ** 0.7),
        ("log_logistic(3, 0.1/s, 2)", lambda t: 3 * (0.1 * t) ** 2 / (1 + (0.1 * t) ** 2)),
        ("jelinski_moranda(3, 0.1/s)", lambda t: 3 * (1 - math.exp(-0.1 * t))),
    ],
)
def test_a_growth_models_rate_is_the_slope_of_the_faults_found(model, found):
    design = relc.loads(f"failure F component C {{ growth F: {model} tested 20 s }} instance c = C").design
    slope = (found(20.0001) - found(19.9999)) / 0.0002
    assert float(design.values(design.graph.growths[0].rate)) == pytest.approx(slope, rel=1e-7)


HOSTS = """failure A, B
resource a { availability 0.9 }  resource b { availability 0.9 }  resource sure { availability 1 }
resource lossy { loss 0.5 }  resource ageing { mttf 1 h }
"""
ON_A, ON_B, AGAIN = "using a { }", "using b { }", "-> end on ResourceDown -> x"
TICK = "step t takes 1 s"


@pytest.mark.parametrize(
    ("statements", "trapped"),
    [
        ("flow { state x -> x }", True),
        ("flow { state x -> x: 1, end: 0 }", True),
        ("flow { state x -> end  state y -> y }", False),
        ("flow { state x -> y: 0, else end  state y -> y }", False),
        ("flow { state x { step w fails A: 1e-9 } -> x }", False),
        ("flow { state x { step w fails A: 0 } -> x }", True),
        ("flow { state x { step w fails A: 0.5 } -> x on A -> x }", True),
        ("flow { state x { raise A } -> end on A -> x }", True),
        ("raise A  flow { state x -> x }", False),
        ("if 0 { flow { state x -> x } }", False),
        ("loop 0 { flow { state x -> x } }", False),
        ("flow { state x { step w fails A: 0.5 } -> end on A -> x }", False),
        ("flow { state x { step w fails A: 0.5 persistent } -> end on A -> x }", True),
        ("flow { state x { step w fails A: 0.5 persistent } -> end on A -> x: 0.9, else end }", False),
        ("flow { state x { step w fails A: 0.5 persistent, B: 0.1 } -> x on A -> x }", True),
        (f"flow {{ state x {{ {ON_A} }} {AGAIN} }}", True),
        (f"{ON_A} flow {{ state x {{ {ON_A} }} {AGAIN} }}", False),
        (f"flow {{ state x {{ using sure, lossy {{ }} }} {AGAIN} }}", False),
        (f"flow {{ state x {{ {ON_A} }} -> x }}", True),
        (f"flow {{ state x {{ try {{ {ON_A} }} catch {{ {ON_B} }} }} {AGAIN} }}", True),
        (f"flow {{ state x {{ try {{ {ON_A} }} catch {{ raise A }} }} {AGAIN} }}", False),
        (f"flow {{ state x {{ if 0.5 {{ {ON_A} }} }} {AGAIN} }}", False),
        (f"flow {{ state x {{ {ON_A} }} -> end on ResourceDown -> y  state y {{ {ON_B} }} -> x }}", True),
        (f"flow {{ state x {{ using ageing {{ }} }} {AGAIN} }}", False),
        (f"flow {{ state x {{ using ageing {{ {TICK} }} }} {AGAIN} }}", True),
        (f"using ageing {{ {TICK} }} {TICK} flow {{ state x {{ using ageing {{ }} }} {AGAIN} }}", True),
        (f"flow {{ state x {{ using ageing {{ {TICK} }} }} -> x }}", False),
        (f"flow {{ state x {{ {TICK} using ageing {{ }} }} -> x }}", False),
        (f"{TICK} flow {{ state x {{ using ageing {{ }} }} -> x }}", True),
    ],
)
def test_a_flow_is_refused_exactly_if_a_run_can_stay_in_it(statements, trapped):
    text = f"{HOSTS} scenario main {{ {statements} }}"
    if trapped:
        with pytest.raises(relc.ModelError, match="endless-flow"):
            relc.loads(text)
    else:
        assert relc.loads(text).check("reliability + failure").value == pytest.approx(1)


def test_a_trap_that_needs_forty_broken_hosts_is_found():
    hosts = " ".join(f"resource h{i} {{ availability 0.9 }}" for i in range(40))
    failover = " catch ".join(f"{{ using h{i} {{ }} }}" for i in range(40))
    with pytest.raises(relc.ModelError, match="endless-flow"):
        relc.loads(f"{hosts} scenario main {{ flow {{ state x {{ try {failover} }} {AGAIN} }} }}")


@pytest.mark.parametrize(
    ("failure", "requirement", "holds"),
    [
        ("0.1", "reliability >= 0.9", True),
        ("0.1", "reliability > 0.9", False),
        ("0.1", "failure <= 10%", True),
        ("0.1", "failure == 0.1", True),
        ("0.1 + 1e-10", "reliability >= 0.9", False),
        ("1e-20", "reliability >= 1", False),
        ("1e-20", "reliability >= 1 - 1e-20", True),
        ("2e-20", "reliability >= 1 - 1e-20", False),
        ("0", "reliability >= 100%", True),
        ("0.1", "(0.8 < reliability) * (reliability < 0.85)", False),
    ],
)
def test_a_requirement_on_its_boundary(failure, requirement, holds):
    model = relc.loads(f"failure A scenario a {{ step x fails A: {failure} }} require {requirement}")
    assert model.check_all().requirements[0].holds is holds


@pytest.mark.parametrize(
    ("query", "low", "high"),
    [("failure <= 0.05", 0, 1), ("failure >= 0", 1, 1), ("failure <= 0.2", 1, 1), ("failure > 0.2", 0, 0)],
)
def test_a_comparison_is_undecided_only_if_the_error_could_turn_it(query, low, high):
    design = relc.loads("scenario a { }").design
    asked = design.query(query)
    found = asked.evaluate(design.values, {asked.measures[0]: (0.0625, 0.125)})
    assert (found.low, found.high) == (low, high)


def test_a_query_that_failed_fails_again_with_its_reason():
    model = relc.loads(
        "param p = 1 s  param q = p + 1  scenario a: .5 with p = 1 { } scenario b: .5 with p = 2 { }"
    )
    for _ in range(2):
        with pytest.raises(relc.ModelError, match="dimension"):
            model.check("q")


@pytest.mark.parametrize(
    "text",
    [
        "param p = 1  resource r { mttf 1 h  speed 2 }",
        "param p = 0  failure A  scenario a { retry 1 on A { step x fails A: p } }",
        "failure A  scenario a { try { } detect { ok -> A: 0.1 } catch A { } }",
        "failure A  scenario a { try { raise A } catch A { step x fails A: 0.1 } catch A { } }",
        """resource r { loss 0.1 }  component D { service f { } }
        component C { requires d: D  service f { retry 1 on ResourceDown { call d.f } } }
        instance d = D  instance near = C(d = d)  instance far = C(d = d via r)
        scenario a { call near.f  call far.f }""",
    ],
)
def test_sound_models_get_no_warning(text):
    assert relc.loads(text).warnings == ()
