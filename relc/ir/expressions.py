"""Numbers in the graph. They stay expressions over parameters, so that one graph serves a sweep, a
derivative and a PRISM constant. Durations are in seconds. Equal expressions are one object."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple, TypeVar

from relc.diagnostics import Span
from relc.ir.measures import Measure
from relc.records import by_identity

Dimension = int | Fraction
"""The power of time: 0 for a plain number, 1 for a duration, -1 for a rate."""

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@by_identity
class Const:
    value: Fraction


@by_identity
class Literal:
    """A probability or failure rate written as a number. Each instance has its own, so that it can be ranked."""

    name: str
    value: Fraction
    dimension: Dimension
    span: Span


@by_identity
class Param:
    """A numeric parameter. Several may share a name, if a scenario's `with` changes what their default sees."""

    name: str
    """As `--set` addresses it: `p`, `api.retries`, or `scenario.p` for a scenario's own setting."""
    definition: Expr
    dimension: Dimension
    span: Span
    """Where the value that won was written."""
    observed: tuple[Expr, Expr] | None = None
    """k and n, if the value is `k of n`."""
    bounds: tuple[Expr, Expr] | None = None


@by_identity
class Apply:
    """`+`, `min` and `max` take two or more operands; `- * / ^` and the comparisons two;
    `neg exp log sqrt floor ceil` one."""

    operator: str
    operands: tuple[Expr, ...]
    span: Span


Expr = Const | Literal | Param | Apply | Measure
"""A `Measure` occurs only in queries."""

ZERO = Const(Fraction(0))
ONE = Const(Fraction(1))


class Chances(NamedTuple):
    """The probabilities of alternatives that exclude each other; `Values.chances` gives their numbers.

    With `has_rest` there is one more alternative, which takes what is left. The given ones are divided by
    their sum if there is no rest, or if the sum is above 1: rounded tables may miss by 1e-5.
    """

    given: tuple[Expr, ...]
    has_rest: bool


CERTAIN = Chances((), has_rest=True)

Item = TypeVar("Item")


def parts_first(
    roots: Iterable[Item], parts: Callable[[Item], Iterable[Item]], known: Container[Item] = ()
) -> Iterator[Item]:
    """Each item below `roots` once, after its parts, without recursion. What is `known` is not entered."""
    seen: set[Item] = set()
    path: list[Item] = []
    pending = [iter(roots)]
    while pending:
        for item in pending[-1]:
            if item not in seen and item not in known:
                seen.add(item)
                path.append(item)
                pending.append(iter(parts(item)))
                break
        else:
            pending.pop()
            if path:
                yield path.pop()


def operands_of(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, Apply):
        return expr.operands
    return (expr.definition,) if isinstance(expr, Param) else ()


def expressions_in(roots: Iterable[Expr]) -> Iterator[Expr]:
    """Each expression below `roots` once, operands first, through the definitions of parameters."""
    return parts_first(roots, operands_of)
