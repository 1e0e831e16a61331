"""Values that no fraction can hold are rounded, and the rounding must not show."""

import pytest

import relc


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("floor(log(1000) / log(10))", 3),
        ("ceil(log(1024) / log(2))", 10),
        ("ceil(sqrt(2)^2)", 2),
        ("floor(sqrt(3) * sqrt(3))", 3),
        ("exp(log(7)) == 7", 1),
        ("floor(1 - 1e-70)", 0),
        ("1 - exp(-1e-70)", 1e-70),
        ("1e-300 * 1e300", 1),
    ],
)
def test_value(expression, value):
    assert relc.loads(f"param x = {expression}").params["x"] == value
