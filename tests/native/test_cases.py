"""The examples against answers that were found by brute-force enumeration."""

import csv
import json
from pathlib import Path

import pytest

import relc
from tests.public import public_file

ROOT = Path(__file__).parents[2]
CASES = json.loads((ROOT / "tests/expected.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']}-{case['variant']}")
def test_example(case):
    model = relc.load(ROOT / "examples" / case["file"], variant=case["variant"])
    found = {result.query: result for result in model.check_all(case["values"]).results}
    assert {query: result.value for query, result in found.items()} == pytest.approx(
        case["values"], rel=1e-10, abs=1e-13
    )
    assert all(result.error == 0 for result in found.values())


def test_blame_in_cheungs_program():
    model = relc.load(ROOT / "examples/cheung.rel")
    assert model.check("blame(c5)").value == pytest.approx(0.0628075860, abs=1e-10)
    assert model.check("blame(c8.run.compute)").value == pytest.approx(0.0385388778, abs=1e-10)


def test_palladios_stored_results():
    model = relc.load(public_file("brs.rel"))
    rows = list(csv.DictReader(public_file("brs.csv").read_text().splitlines()))
    assert len(rows) == 12
    for row in rows:
        found = model.with_variant(row["variant"]).check("failure").value
        assert found == pytest.approx(float(row["palladio_failure"]), abs=1e-7)
