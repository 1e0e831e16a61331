"""Numbers for the cells of the studies' tables."""

from relc.display import show, show_number
from relc.ir.expressions import Dimension


def with_error(text: str, error: float, dimension: Dimension = 0) -> str:
    return f"{text} ± {show(error, dimension, digits=2)}" if error else text


def signed(value: float, dimension: Dimension = 0, digits: int = 4) -> str:
    return f"{'+' if value > 0 else ''}{show(value, dimension, digits)}"


def percent(share: float) -> str:
    """Only all is 100%, and only none is 0%."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-12 else f"{show_number(round(100 * share, 1))}%"
