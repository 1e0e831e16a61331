"""Distributions of times and counts. A count with a fraction is a mean: 2.25 is 3 one time in four, else 2."""

from dataclasses import dataclass
from fractions import Fraction

from relc.ir.expressions import Chances, Expr


@dataclass(frozen=True, slots=True)
class Fixed:
    value: Expr


@dataclass(frozen=True, slots=True)
class Table:
    values: tuple[Expr, ...]
    chances: Chances


@dataclass(frozen=True, slots=True)
class Exponential:
    mean: Expr
    """May be 0, as may the means of the other laws: the time or count is then always 0."""


@dataclass(frozen=True, slots=True)
class Uniform:
    low: Expr
    high: Expr
    """May equal `low`."""


@dataclass(frozen=True, slots=True)
class Gamma:
    mean: Expr
    shape: Expr


@dataclass(frozen=True, slots=True)
class Lognormal:
    median: Expr
    sigma: Expr
    """May be 0."""


@dataclass(frozen=True, slots=True)
class Normal:
    """Given that it is positive; `mean` and `sd` are those before the cut. Neither is negative."""

    mean: Expr
    sd: Expr


@dataclass(frozen=True, eq=False, slots=True)
class Samples:
    """Each of `values`, times `unit`, is equally likely."""

    file: str
    values: tuple[Fraction, ...]
    unit: Expr


@dataclass(frozen=True, slots=True)
class Geometric:
    """On 0, 1, 2, …"""

    mean: Expr


@dataclass(frozen=True, slots=True)
class Poisson:
    mean: Expr


TimeLaw = Fixed | Table | Exponential | Uniform | Gamma | Lognormal | Normal | Samples
CountLaw = Fixed | Table | Geometric | Poisson
Law = TimeLaw | CountLaw


def parameters_of(law: Law) -> tuple[Expr, ...]:
    """The law's expressions, in the order of its fields."""
    if isinstance(law, Table):
        return (*law.values, *law.chances.given)
    if isinstance(law, Samples):
        return (law.unit,)
    return tuple(getattr(law, field) for field in law.__slots__)
