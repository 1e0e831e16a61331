"""Campaigns against closed forms and the paper's example."""

from math import exp
from pathlib import Path

import pytest

import relc
from relc import limits

GROWTH = Path(__file__).parent.parent.parent / "examples/growth.rel"
SURELY = 2.3

CURVES = {
    "goel_okumoto(20, 0.02/s)": lambda t: 20 * (1 - exp(-0.02 * t)),
    "generalized_goel_okumoto(20, 0.02/s, 0.5)": lambda t: 20 * (1 - exp(-((0.02 * t) ** 0.5))),
    "generalized_goel_okumoto(20, 0.02/s, 2)": lambda t: 20 * (1 - exp(-((0.02 * t) ** 2))),
    "s_shaped(20, 0.05/s)": lambda t: 20 * (1 - (1 + 0.05 * t) * exp(-0.05 * t)),
    "duane(2/s, 0.5)": lambda t: (2 * t) ** 0.5,
    "log_logistic(20, 0.03/s, 3)": lambda t: 20 * (0.03 * t) ** 3 / (1 + (0.03 * t) ** 3),
    "jelinski_moranda(60, 0.02/s)": lambda t: 60 * (1 - exp(-0.02 * t)),
}


def lone(growth, body="step work takes 7 s", run="call c.run", teams="", more=""):
    return relc.loads(f"""
        failure Bug, Other
        component C {{ growth Bug: {growth}  service run {{ {body} }} }}
        {more or "instance c = C"}
        scenario s {{ {run} }}
        campaign test for 100 s {{ {teams} }}""")


def forever(instance):
    return f"loop 1e9 {{ try {{ call {instance}.run }} catch {{ }} }}"


def assert_near(source, field, truth):
    assert abs(getattr(source, field) - truth) <= SURELY * getattr(source, f"{field}_error") + 1e-9, (
        field,
        truth,
    )


@pytest.mark.parametrize("tested", [0, 30])
@pytest.mark.parametrize("growth", CURVES)
def test_a_lone_instance_follows_its_curve(growth, tested):
    m = CURVES[growth]
    result = relc.grow(
        lone(f"{growth} tested {tested} s", "step work takes gamma(9 s, 2)"), runs=4000, seed=1
    )
    for point in result.profile:
        assert_near(point, "detected", m(tested + point.time) - m(tested))
    found, end = m(tested + 100) - m(tested), tested + 100
    variance = found * (1 - found / 60) if growth.startswith("jelinski") else found
    assert result.profile[-1].detected_stdev ** 2 == pytest.approx(variance, rel=0.1)
    assert result.repaired == result.detected
    assert result.instances[0].time == pytest.approx(100)
    assert result.instances[0].rate == pytest.approx((m(end + 1e-4) - m(end - 1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("growth", CURVES)
def test_the_rate_at_release_goes_back_to_the_repaired_faults(growth):
    m = CURVES[growth]
    result = relc.grow(lone(f"{growth} tested 30 s", teams="team t repairs c at 0.03/s"), runs=500, seed=1)
    assert m(result.instances[0].growth[0].tested) - m(30) == pytest.approx(result.repaired)
    assert result.teams[0].backlog == pytest.approx(result.detected - result.repaired)


@pytest.mark.parametrize(
    ("model", "clock"),
    [
        ({"body": "step work takes 3 s fails Other: 0.2/s, Bug: 0.5"}, 100),
        ({"run": "retry 1000 { call c.run }"}, 100),
        ({"run": f"parallel {{ {forever('c')} {forever('c')} }}"}, 200),
        ({"more": "resource slow { speed 0.5 }  instance c = C on slow"}, 50),
        ({"body": "step work takes 1 year"}, 100),
    ],
)  # fmt: skip
def test_only_the_clock_decides_what_is_found(model, clock):
    result = relc.grow(lone("goel_okumoto(20, 0.01/s)", **model), runs=3000, seed=1)
    assert result.instances[0].time == pytest.approx(clock)
    assert_near(result, "detected", 20 * (1 - exp(-0.01 * clock)))


def queue_by_its_equations(arrivals, repairs, duration):
    """Mean repairs and utilization of an M/M/1 queue that starts empty."""
    import numpy as np
    from scipy.linalg import expm

    size = 120
    rates = np.zeros((size + 1, size + 1))
    rates[:size, :size] = np.diag([arrivals] * (size - 1), 1) + np.diag([repairs] * (size - 1), -1)
    rates -= np.diag(rates.sum(axis=1))
    rates[1:size, size] = 1  # Integrates the time for which it is busy.
    busy = expm(rates * duration)[0, size]
    return repairs * busy, busy / duration


def test_a_team_is_one_queue_in_the_order_of_the_real_clock():
    run = f"parallel {{ {forever('c')} {forever('d')} }}"
    model = lone(
        "duane(0.1/s, 1)",
        run=run,
        teams="team t repairs c, d at 0.15/s",
        more="instance c = C  instance d = C",
    )
    result = relc.grow(model, runs=10_000, seed=1)
    repaired, utilization = queue_by_its_equations(0.2, 0.15, 100)
    assert_near(result.teams[0], "utilization", utilization)
    for instance in result.instances:
        assert_near(instance, "repaired", repaired / 2)


def test_two_growth_models_of_one_instance_and_an_instance_without():
    model = relc.loads("""
        failure A, B
        component C { growth A: duane(0.1/s, 1)  growth B: duane(0.3/s, 1)  service run { step a takes 1 s } }
        component Plain { service run { step a takes 1 s } }
        instance plain = Plain  instance c = C  instance idle = C
        scenario s { call plain.run  call c.run }
        campaign test for 100 s""")
    result = relc.grow(model, runs=2000, seed=1)
    plain, c, idle = result.instances
    assert (plain.rate, plain.detected, plain.profile, idle.time, idle.detected) == (0, 0, (), 0, 0)
    assert (plain.time + c.time, c.time_without_failures, c.rate) == pytest.approx((100, 50, 0.4))
    assert_near(c, "detected", 0.4 * c.time)
    assert result.reliability == pytest.approx(exp(-0.4))


@pytest.mark.parametrize(
    ("campaign", "expected"),
    [
        ("instant", {"detected": 82.74, "repaired": 82.74, "reliability": 0.6430}),
        ("shared", {"detected": 82.74, "repaired": 70.98, "reliability": 0.6093}),
        ("dedicated", {"detected": 82.74, "repaired": 50.97}),
    ],
)
def test_the_papers_example(campaign, expected):
    result = relc.grow(relc.load(GROWTH), campaign, runs=10_000, seed=1)
    for field, value in expected.items():
        known_to = 1e-4 if field == "reliability" else 0.06
        assert abs(getattr(result, field) - value) <= SURELY * getattr(result, f"{field}_error") + known_to
    first, sixth, last = (result.instances[index] for index in (0, 5, 9))
    assert (first.time, sixth.time) == pytest.approx((175.2, 29.9), abs=0.3)
    assert first.time > first.time_without_failures and last.time < last.time_without_failures
    if campaign == "shared":
        assert result.teams[0].utilization == pytest.approx(0.947, abs=0.003)


def test_the_intervals_of_a_campaign_cover_about_95_percent():
    model = lone("goel_okumoto(10, 0.02/s)", "step work takes 10 s", teams="team t repairs c at 0.05/s")
    truth = relc.grow(model, runs=100_000, seed=0)
    results = [relc.grow(model, runs=100, seed=seed, workers=1) for seed in range(1, 81)]
    for part, field in (
        (None, "detected"),
        (None, "reliability"),
        ("instances", "rate"),
        ("teams", "utilization"),
    ):
        *found, true = (getattr(result, part)[0] if part else result for result in (*results, truth))
        covered = [
            abs(getattr(f, field) - getattr(true, field)) <= getattr(f, f"{field}_error") for f in found
        ]
        assert 0.87 < sum(covered) / len(covered) < 1, field


def test_a_seed_gives_the_same_campaigns_with_any_workers():
    model = relc.load(GROWTH)
    assert relc.grow(model, "shared", runs=2000, seed=3, workers=1) == relc.grow(
        model, "shared", runs=2000, seed=3, workers=4
    )


def test_more_faults_than_fit_at_first():
    assert relc.grow(lone("duane(3000/s, 1)"), runs=2, seed=1).detected == pytest.approx(300_000, rel=0.01)


def test_an_infinite_rate_at_release_leaves_no_reliability():
    result = relc.grow(lone("duane(1/s, 0.5)", teams="team t repairs c at 0/s"), runs=10, seed=1)
    assert (result.reliability, result.instances[0].rate, result.repaired) == (None, None, 0)
    assert "infinite at release" in result.notes[-1]


def test_a_sweep_gives_what_each_point_gives_alone():
    model = relc.load(GROWTH)
    sweep = relc.grow_sweep(model, {"repairRate": "0.05/s:0.15/s:3"}, "shared", runs=200, seed=1)
    alone = relc.grow(model.with_params({"repairRate": "0.1/s"}), "shared", runs=200, seed=1)
    assert [row.values for row in sweep.rows] == [{"repairRate": rate} for rate in (0.05, 0.1, 0.15)]
    assert (sweep.rows[1].repaired, sweep.rows[1].reliability) == (alone.repaired, alone.reliability)
    assert sweep.rows[0].teams[0].utilization > sweep.rows[2].teams[0].utilization
    with pytest.raises(relc.ModelError, match="at repairRate = -1/s"):
        relc.grow_sweep(model, {"repairRate": ["1/s", "-1/s"]})


TWO_VIEWS = """failure Bug  param a = 1
component C { growth Bug: goel_okumoto(a, 1/s)  service run { step work takes 1 s } }  instance c = C
scenario x: 0.5 with a = 2 { call c.run }  scenario y: 0.5 { call c.run }  campaign test for 9 s"""


@pytest.mark.parametrize(
    ("model", "options", "complaint"),
    [
        (lambda: relc.loads("scenario s { }"), {}, "no campaign"),
        (lambda: relc.loads("campaign test for 1 s"), {}, "no scenario"),
        (lambda: relc.load(GROWTH), {"campaign": "sharde"}, "did you mean `shared`"),
        (lambda: relc.load(GROWTH), {"runs": 1}, "2 or more"),
        (lambda: relc.load(GROWTH), {"seed": -1}, "0 or more"),
        (lambda: relc.load(GROWTH), {"workers": 0}, "1 or more"),
        (lambda: relc.loads("scenario s { }  campaign test for 1 s"), {}, "no time passes"),
        (lambda: lone("duane(1/s, 1)", "step work takes 1 ns"), {}, "steps in one campaign"),
        (lambda: lone("duane(1e5/s, 1)"), {}, "faults found in one campaign"),
        (lambda: relc.loads(TWO_VIEWS), {}, "different growth models"),
    ],
)
def test_refusals(model, options, complaint, monkeypatch):
    monkeypatch.setattr(limits, "CAMPAIGN_FAULTS", limits.CAMPAIGN_FAULTS._replace(most=300_000))
    with pytest.raises(relc.RelcError, match=complaint):
        relc.grow(model(), **options)
