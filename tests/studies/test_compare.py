import pytest
from pytest import approx

import relc

MODEL = """
    failure F  param p = 0.1
    component C { service run { step x fails F: p } }
    instance a = C
    scenario main { call a.run }
    variant Better { p = 0.01 }
    variant Spare { instance b = C }
    require reliability >= 0.95"""


def test_try_catch_helps_more_than_the_retry(example):
    designs = {design.variant: design for design in relc.compare(example("reporting")).designs}
    assert list(designs) == [None, "OnlyRetry", "OnlyCatch", "Neither"]
    assert designs[None].failure < designs["OnlyCatch"].failure < designs["OnlyRetry"].failure
    assert designs["OnlyRetry"].failure < designs["Neither"].failure


def test_changes_and_requirements():
    base, better, spare = relc.compare(relc.loads(MODEL)).designs
    assert (better.failure_change, better.failure_ratio) == approx((-0.09, 0.1))
    assert (spare.failure_change, spare.failure_ratio) == (0, 1)
    assert [design.requirements[0].holds for design in (base, better, spare)] == [False, True, False]


def test_json(run):
    data = run("compare", "datacapture.rel", "-q", "reliability", "--format", "json").data
    assert data["rows"] == [
        {"variant": None, "reliability": approx(0.959148442)},
        {"variant": "RetriedStorage", "reliability": approx(0.978181693)},
    ]
    assert data["designs"][1]["failure_change"] == approx(0.959148442 - 0.978181693)


def test_text_and_csv(run):
    done = run("compare", MODEL)
    assert done.code == 0 and "-0.09 (-90%)" in done.out and "holds (0.99)" in done.out
    header, _, better, _ = run("compare", MODEL, "-q", "p", "--format", "csv").out.splitlines()
    assert header == "variant,p,failure_change,failure_ratio,require reliability >= 0.95"
    assert better.startswith("Better,0.01,-0.09") and better.endswith(",true")


def test_a_query_that_only_a_variant_can_answer():
    comparison = relc.compare(relc.loads(MODEL + " variant Never { p = 0 }"), ["blame(b)", "time(F)"])
    missing = [[found is None for found in design.results] for design in comparison.designs]
    assert missing == [[True, False], [True, False], [False, False], [True, True]]
    assert any(
        note.startswith("in the variant `Never`: no answer for `time(F)`") for note in comparison.notes
    )
    with pytest.raises(relc.ModelError, match="nobody"):
        relc.compare(relc.loads(MODEL), ["blame(nobody)"])


def test_choosing_variants():
    for comparison in (
        relc.compare(relc.loads(MODEL, "Spare")),
        relc.compare(relc.loads(MODEL), variants=["Spare"]),
    ):
        assert [design.variant for design in comparison.designs] == [None, "Spare"]


def test_a_setting_that_hides_a_variant_is_noted():
    comparison = relc.compare(relc.loads(MODEL, params={"p": 0.2}))
    assert comparison.notes == ("in the variant `Better`: `--set` overrides its `p`",)


def test_an_invalid_variant_is_named(run):
    done = run("compare", MODEL + " variant Wrong { p = 2 }")
    assert (done.code, done.out) == (2, "") and "in the variant `Wrong`" in done.err


def test_the_simulators_error_reaches_the_change():
    better = relc.compare(relc.loads(MODEL), engine="sim", runs=10_000, seed=1, workers=1).designs[1]
    assert abs(better.failure_change + 0.09) < 2 * better.failure_change_error < 0.03
