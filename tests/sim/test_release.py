"""The released model must mean just what was tested."""

import pytest

import relc
from relc.syntax.formatter import format_text
from tests.generated import STAYS_BROKEN, seeded_models

LIBRARY = """
failure Slow, Bug
component Worker {
  param size = 10  // A comment that must survive.
  param head = 5 s
  growth Bug: goel_okumoto(size, 0.01/s) tested head
  growth Slow: duane(0.01/s, 0.5) tested 1 s
  service run { step work takes samples("times.csv", 1 s) }
}
component Pair {
  param scale = 1
  instance first = Worker(size = 4 * scale)
  instance second = Worker
  service run { call first.run  if 0.3 { call second.run } }
}
component Deep { instance pair = Pair  service run { call pair.run } }
"""
MODEL = """
import "lib/parts.rel"
failure Worst
param scale = 3
param often = 0.5
param rounds = 1
resource spare { speed 2 }
instance left = Pair(scale = 2)
instance right = Deep
instance solo = Worker
scenario a: 0.4 with often = 0.9, rounds = 2 { call left.run  if often { call right.run } }
scenario b: 0.6 { loop rounds { call solo.run }  parallel { call right.run  step x fails Worst: 0.1 } }
variant Big { instance solo = Deep  instance extra = Worker  solo.pair.second.size = 2 * scale  often = 0.1 }
variant Moved { instance solo = Worker on spare }
campaign test for 300 s { team t repairs left, right.pair.first at 0.02/s }
"""


@pytest.fixture
def folder(tmp_path):
    for name in ("lib", "out"):
        (tmp_path / name).mkdir()
    (tmp_path / "lib/parts.rel").write_text(LIBRARY)
    (tmp_path / "lib/times.csv").write_text("1\n2\n")
    (tmp_path / "model.rel").write_text(MODEL)
    return tmp_path


def released(model, folder):
    result = relc.grow(model, runs=20, seed=1)
    path = folder / "out/released.rel"
    path.write_text(relc.release(model, result, path.parent))
    return result, path


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"variant": "Big"},
        {"variant": "Big", "params": {"often": "0.7 // why not", "solo.pair.second.size": 1}},
        {
            "params": {
                "b.rounds": 3,
                "rounds": 4,
                "left.scale": "1 of 2",
                "right.pair.first.head": "scale * 1 min",
            }
        },
    ],
)
def test_the_released_model_has_the_reliability_at_release(folder, choices):
    model = relc.load(folder / "model.rel", **choices)
    result, path = released(model, folder)
    again = relc.load(path)
    assert again.check().value == pytest.approx(result.reliability, rel=1e-12)
    assert result.reliability > model.check().value
    assert again.design.graph.outcomes == model.design.graph.outcomes
    assert "must survive" in path.read_text()
    assert format_text(path.read_text()) == path.read_text()


def test_a_variant_that_moves_an_instance_keeps_its_testing(folder):
    result, path = released(relc.load(folder / "model.rel"), folder)
    assert relc.load(path, "Moved").check().value == pytest.approx(result.reliability)


def test_testing_goes_on_from_a_release(folder):
    first, path = released(relc.load(folder / "model.rel"), folder)
    second, path = released(relc.load(path), folder)
    assert relc.load(path).check().value == pytest.approx(second.reliability, rel=1e-12)
    assert second.reliability > first.reliability and second.detected < first.detected


def test_the_result_of_another_model_is_refused(folder):
    model = relc.load(folder / "model.rel")
    with pytest.raises(relc.ModelError, match="another model"):
        relc.release(model.with_variant("Big"), relc.grow(model, runs=2))


def test_generated_models():
    texts = [text for text in seeded_models(60, seed=2, without=STAYS_BROKEN) if "growth" in text]
    assert len(texts) > 5
    for text in texts:
        model = relc.loads(f"{text}\ncampaign trial for 50 s")
        try:
            result = relc.grow(model, runs=2, seed=1)
        except relc.Refusal as refusal:
            assert "no time passes" in str(refusal)
            continue
        assert relc.loads(relc.release(model, result)).check().value == pytest.approx(result.reliability)
