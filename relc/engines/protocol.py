"""What an engine is given and what it returns. Each engine's package has a function `answer` of this shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, Protocol

from relc.diagnostics import Diagnostic, error
from relc.ir.graph import Graph
from relc.ir.measures import Measure
from relc.ir.values import Values

Progress = Callable[[float, float], None]
"""Called now and then with the work done and the work in all."""


class Options(NamedTuple):
    tolerance: float | None = None
    """Native: the most probability that may be left out with unlikely combinations of broken things."""
    exact: bool = False
    """Storm: rational arithmetic."""
    pctl: tuple[str, ...] = ()
    """Storm: properties to check on the generated chain."""
    runs: int | None = None
    precision: float | None = None
    """Simulator: run until each interval's half-width is at most this share of its value."""
    seed: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None


class Estimate(NamedTuple):
    value: float | Fraction
    """A fraction only if it is exact."""
    error: float = 0.0
    """A bound on what an approximation left out, or the half-width of a 95% interval."""


@dataclass
class Answers:
    """Each measure that was asked is either estimated or refused."""

    estimates: dict[Measure, Estimate] = field(default_factory=dict)
    refused: dict[Measure, Diagnostic] = field(default_factory=dict)
    properties: dict[str, Estimate] = field(default_factory=dict)
    """The results of `Options.pctl`."""
    notes: list[str] = field(default_factory=list)


class Engine(Protocol):
    def __call__(
        self, graph: Graph, values: Values, measures: Sequence[Measure], options: Options
    ) -> Answers:
        """Raises `Refusal` if it can answer nothing about this model."""


def never_happens(graph: Graph, measure: Measure) -> Diagnostic:
    """The refusal of `time(outcome)` for an outcome that no run has."""
    name = graph.outcomes[measure.outcome or 0]
    hint = "times describe runs in which resources always work and `persistent` is ignored"
    hint += "; a probability below 1e-300 counts as none"
    return error("undefined", f"no run ends in `{name}`, so `time({name})` has no value", None, hint)
