"""Traces drawn from a known model give its structure and its parameters back."""

import re

import pytest
from scipy.stats import beta

import relc
from tests.learn.tracing import Tracer, as_call_log, in_turn, service_text

SAFE = "service {0} {{ step s takes gamma(10 ms, 3) }}"
RISKY = "service f{0} {{ step s takes gamma(10 ms, 3) fails T: 0.25 }}"
AROUND = f"""
failure T, U
component Leaves {{ {" ".join(service.format(name) for name in "abcde" for service in (SAFE, RISKY))} }}
component Api {{ requires l: Leaves  service get {{ step own takes 1 ms  BODY }} }}
instance l = Leaves
instance api = Api(l = l)
scenario main {{ call api.get }}
"""


def known_model(body):
    return AROUND.replace("BODY", re.sub(r"\b(f?[a-e])\b", r"call l.\1", body))


def in_interval(chance, seen, trials):
    """Jeffreys' 99.9% interval, as `relc uncertainty` would give it."""
    low, high = beta.ppf([0.0005, 0.9995], seen + 0.5, trials - seen + 0.5)
    return (low if seen else 0) <= chance <= (high if seen < trials else 1)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("a b c", None),
        ("a b a", None),
        ("a if 0.3 { b } c", None),
        ("if 0.3 { a } if 0.6 { b }", None),
        ("a if 0.3 { b c } d", None),
        ("a if 0.5 { b if 0.4 { c } } d", None),
        ("if 0.7 { a b } else { b a }", None),
        ("if 0.7 { a b c } else { d b e }", None),
        ("fa branch { 0.5 { fc d } 0.2 { b } else {} } e", None),
        ("loop 3 { fa }", None),
        ("loop 3 { a if 0.3 { b } }", None),
        ("loop 3 { if 0.7 { a } else { b } }", None),
        ("loop geometric(3) { a fb } c", "loop geometric(0.75 / (1 - 0.75)) { a fb } c"),
        ("parallel { a fb }", None),
        ("a parallel { b { c d } } e", None),
        ("parallel { a if 0.5 { b } }", None),
        ("parallel { fa fa fa }", None),
        ("loop 2 { parallel { a b } }", None),
        ("retry 2 on T { fa } detect 0.8 b", None),
        ("retry 2 on T { a fb } detect 1.0 c", None),
        ("loop 3 { retry 2 on T { fa } detect 1.0 }", None),
        ("loop 3 { try { fa } detect 1.0 catch T {} }", None),
        ("try { fa } detect 0.7 catch T { fb } c", None),
        ("try { fa } detect 1.0 catch T { b } b", None),
        ("try { loop 3 { fa } } detect 1.0 catch T { b }", None),
        ("try { fa b fc } detect 0.9 catch T { d } e", None),
        ("try { parallel { fa fb } } detect 1.0 catch T { c }", None),
        ("try { retry 1 on T { fa } detect 1.0 } detect 1.0 catch T { fb }", None),
        ("parallel { retry 1 on T { fa } detect 1.0 try { fb } detect 1.0 catch T { c } }", None),
        ("a step after_a fails U: 0.1 b step finish fails T: 0.2", None),
        ("step work fails U: 0.1 if 0.5 { a } step finish fails T: 0.2", None),
        (
            "flow { state x { a } -> y: 0.7, else z  state y { fb } -> z: 0.5, x: 0.2, else end on T -> z"
            " state z { c } -> y: 0.6, else end }",
            "flow { state a { a } -> fb: 0.7, else c state fb { fb } -> c: 0.5, a: 0.2, else end on T -> c"
            " state c { c } -> fb: 0.6, else end }",
        ),
    ],
)
def test_a_known_body_comes_back(learn, body, expected):
    learned = learn(as_call_log(Tracer(known_model(body)).requests(300)))
    found, expected = service_text(learned.text, "get").replace("call l.", ""), expected or body
    assert re.sub(r"\d+ of \d+", "P", found) == re.sub(r"\d\.\d+", "P", expected)
    counts = re.findall(r"(\d+) of (\d+)", found)
    for chance, (seen, trials) in zip(re.findall(r"\d\.\d+", expected), counts, strict=True):
        assert in_interval(float(chance), int(seen), int(trials))
    assert learned.warnings == ()


SHOP = """
failure Timeout, Declined
component Database { service read { step query takes exponential(4 ms) fails Timeout: 0.08 } }
component Bank { service pay { step ask takes uniform(80 ms, 300 ms) fails Timeout: 0.2, Declined: 0.05 } }
component Shop {
  requires db: Database
  requires bank: Bank
  service browse { step render takes lognormal(3 ms, 0.5)  loop { 1: 0.5, 3: 0.3, 10: 0.2 } { call db.read } }
  service buy {
    step check takes 2 ms fails Declined: 0.03
    retry 2 on Timeout delay 100 ms backoff 2 { call bank.pay } detect 0.9
  }
}
instance db = Database
instance bank = Bank
instance shop = Shop(db = db, bank = bank)
scenario look: 0.6 { call shop.browse }
scenario pay: 0.4 { call shop.buy }
"""


def test_a_known_system_comes_back(learn):
    learned = learn(Tracer(SHOP).requests(2500), predict=True)
    counts = {
        name: (int(k), int(n)) for name, k, n in re.findall(r"param (\w+) = (\d+) of (\d+)", learned.text)
    }
    truth = {
        "browse_share": 0.6,
        "buy_share": 0.4,
        "browse_fails_Error": 0,
        # Nearly six in ten of the long loops fail before their end, and must still count as long.
        "browse_read_x1": 0.5,
        "browse_read_x3": 0.3,
        "browse_read_x10": 0.2,
        "read_fails_Timeout": 0.08,
        "buy_fails_Declined": 0.03,
        "buy_pay_retried_Timeout": 0.9,
        "pay_fails_Timeout": 0.2,
        "pay_fails_Declined": 0.05,
    }
    assert counts.keys() == truth.keys()
    assert [name for name, chance in truth.items() if not in_interval(chance, *counts[name])] == []
    assert "retry 2 on Timeout delay buy_pay_delay backoff 2 {" in service_text(learned.text, "buy")
    for name, law in {"buy_pay_delay": "100 ms", "read_time": "exponential(", "pay_time": "uniform("}.items():
        assert f"param {name} = {law}" in learned.text
    assert "instance shop = Shop(bank = bank, db = db)" in learned.text

    known, model = relc.loads(SHOP), relc.loads(learned.text)
    for query in ("reliability", "time", "blame(db)", "visits(db.read)", "visits(bank.pay)"):
        assert model.check(query).value == pytest.approx(known.check(query).value, rel=0.1)
    assert [entry.differs for entry in (*learned.entry_points, learned.overall)] == [(), (), ()]


def test_types_with_different_handlers_get_a_catch_each(learn):
    traces = [
        in_turn("api.get", "db.read"),
        in_turn("api.get", "db.read!Down", "spare.read"),
        in_turn("api.get", "db.read!Down", "spare.read!Slow", failure="Slow"),
        in_turn("api.get", "db.read!Slow", "cache.read"),
    ]
    text = learn(traces).text
    assert "catch Down { call spare.read } detect 0 catch Slow { call cache.read }" in service_text(
        text, "get"
    )
    assert relc.loads(text).check().value == pytest.approx(3 / 4)


def test_a_flow_that_survives_only_some_failures_leaves_the_blame_where_it_began(learn):
    body = """flow {
      state x { a } -> y: 0.7, else z
      state y { try { fb } detect 0.6 catch T { raise U } } -> z: 0.5, x: 0.2, else end  on U -> x
      state z { c } -> y: 0.6, else end }"""
    learned = learn(Tracer(known_model(body)).requests(300))
    assert "flow" in service_text(learned.text, "get")
    model = relc.loads(learned.text)
    assert model.check("blame(l.fb)").value == pytest.approx(1 - learned.overall.observed.reliability)


@pytest.mark.parametrize("width", [9, 64, 75])
def test_a_wide_fan_out_makes_every_call(learn, width):
    learned = learn(Tracer(known_model(f"parallel {{ {'a ' * width} }}")).requests(2))
    assert relc.loads(learned.text).check("visits(l.a)").value == pytest.approx(width)
    assert learned.text.count("call ") < 30


def test_a_pool_of_workers_is_a_few_lanes_of_many_calls(learn):
    learned = learn(Tracer(known_model("parallel { loop 20 { a } loop 20 { a } }")).requests(10))
    assert service_text(learned.text, "get") == "parallel { call get_a_lane call get_a_lane }"
    assert relc.loads(learned.text).check("visits(l.a)").value == pytest.approx(40, rel=0.01)


def test_many_different_counts_keep_their_mean(learn):
    counts = [rounds**2 for rounds in range(1, 16)]
    learned = learn([in_turn("api.get", *["db.read"] * count) for count in counts])
    visits = relc.loads(learned.text).check("visits(db.read)").value
    assert visits == pytest.approx(sum(counts) / len(counts), rel=1e-3)


def test_a_retry_that_never_gives_up_is_not_predicted_to(learn):
    # Every fifth attempt fails, so never two in a row: one retry is all that is ever seen.
    request = in_turn("api.get", *(["db.read"] * 4 + ["db.read!Timeout"]) * 2, "db.read", "db.read")
    learned = learn([request] * 50)
    assert "_retries = 3  // at least 1" in learned.text
    model = relc.loads(learned.text)
    assert model.check().value > 0.99
    assert model.check("visits(db.read)").value == pytest.approx(12, rel=0.01)
