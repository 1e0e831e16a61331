"""Summing up runs where they are played, so that only a few numbers travel."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relc.engines.sim.code import Floats, Program
from relc.engines.sim.intervals import Moments
from relc.engines.sim.quantiles import ROUNDING, Histogram, Window
from relc.engines.sim.trials import Block, blocks

# A time within rounding of the threshold counts as equal to it.
_COMPARISONS = {
    "<=": (operator.le, 1 + ROUNDING),
    ">": (operator.gt, 1 + ROUNDING),
    "<": (operator.lt, 1 - ROUNDING),
    ">=": (operator.ge, 1 - ROUNDING),
}


class Series(NamedTuple):
    """A number for each run."""

    column: int
    outcome: int | None = None
    """Only of the runs that end so."""
    as_chance: bool = False
    """The column has a resource's wear, and the number is the chance that this breaks it."""

    def of(self, block: Block) -> Floats:
        numbers: Floats = block.seen[self.column]
        if self.outcome is not None:
            numbers = numbers[block.endings["outcome"] == self.outcome]
        return -np.expm1(-numbers) if self.as_chance else numbers


class Test(NamedTuple):
    series: Series
    comparison: str
    threshold: float


class Wanted(NamedTuple):
    outcomes: int
    origins: int
    moments: frozenset[Series] = frozenset()
    tests: frozenset[Test] = frozenset()
    histograms: frozenset[tuple[Series, Window]] = frozenset()


@dataclass
class Tally:
    outcomes: NDArray[np.int64]
    origins: NDArray[np.int64]
    moments: dict[Series, Moments] = field(default_factory=dict)
    hits: dict[Test, int] = field(default_factory=dict)
    histograms: dict[tuple[Series, Window], Histogram] = field(default_factory=dict)

    @staticmethod
    def empty(wanted: Wanted) -> Tally:
        return Tally(np.zeros(wanted.outcomes, np.int64), np.zeros(wanted.origins + 1, np.int64))

    def runs(self, outcome: int | None = None) -> int:
        return int(self.outcomes.sum() if outcome is None else self.outcomes[outcome])

    def add(self, other: Tally) -> None:
        self.outcomes += other.outcomes
        self.origins += other.origins
        for series, moments in other.moments.items():
            self.moments[series] = moments.merged(self.moments.get(series))
        for test, hits in other.hits.items():
            self.hits[test] = self.hits.get(test, 0) + hits
        for place, histogram in other.histograms.items():
            self.histograms[place] = histogram.merged(self.histograms.get(place))


def tally_runs(program: Program, key: np.uint64, wanted: Wanted, runs: range) -> Tally:
    total = Tally.empty(wanted)
    for block in blocks(program, key, runs):
        total.add(_tally(block, wanted))
    return total


def _tally(block: Block, wanted: Wanted) -> Tally:
    needed = {*wanted.moments, *(test.series for test in wanted.tests), *(s for s, _ in wanted.histograms)}
    numbers: Mapping[Series, Floats] = {series: series.of(block) for series in needed}
    hits = {}
    for test in wanted.tests:
        holds, slack = _COMPARISONS[test.comparison]
        hits[test] = int(np.count_nonzero(holds(numbers[test.series], test.threshold * slack)))
    return Tally(
        np.bincount(block.endings["outcome"], minlength=wanted.outcomes),
        np.bincount(block.endings["origin"], minlength=wanted.origins + 1),
        {series: Moments.of(numbers[series][None]) for series in wanted.moments if len(numbers[series])},
        hits,
        {(series, window): Histogram.of(numbers[series], window) for series, window in wanted.histograms},
    )
