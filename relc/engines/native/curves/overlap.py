"""The longest of several branches. Cumulative curves multiply there, where transforms have no rule, so the
branches are inverted, combined and tabulated."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from relc import limits
from relc.diagnostics import Refusal, error
from relc.engines.native.algebra import Algebra, Summary
from relc.engines.native.curves.curve import Curve
from relc.engines.native.curves.doubt import EARLIER, FAR_TAIL, MANY_DRAWS, NEAR_TAIL, TOLERANCE, Doubt
from relc.engines.native.curves.frequencies import Array
from relc.engines.native.curves.jumps import Jumps, united
from relc.engines.native.curves.leaves import Cells, Leaf
from relc.engines.native.curves.sampling import Reading, Sampler, seed_times
from relc.engines.native.curves.spectra import Meter
from relc.engines.native.fold import Fold
from relc.engines.native.numbers import Numbers
from relc.engines.native.reach import Reach
from relc.ir import graph
from relc.ir.graph import Node

Branch = Mapping[Hashable, tuple[Curve | None, float]]
"""For each outcome the curve of the paths that count, and the probability of the others: those with no use."""

_ROUNDING = 1e-13


class Table(NamedTuple):
    leaves: dict[int, Leaf]
    never: dict[int, float]
    doubt: Doubt


class Longest:
    """For some times: the probability that the last branch ends before, at and after each."""

    __slots__ = ("above", "at", "below", "counted", "error", "never")

    def __init__(
        self, counted: float, never: float, below: Array, at: Array, above: Array, error: Array
    ) -> None:
        self.counted = counted
        self.never = never
        self.below = below
        self.at = at
        self.above = above
        self.error = error

    def _fields(self) -> tuple[Array, ...]:
        return self.counted, self.never, self.below, self.at, self.above, self.error

    def __add__(self, other: Longest) -> Longest:
        return Longest(*(a + b for a, b in zip(self._fields(), other._fields(), strict=True)))

    def __mul__(self, other: Longest | float) -> Longest:
        if not isinstance(other, Longest):
            return Longest(*(field * other for field in self._fields()))
        mine, theirs, all_theirs = (
            self.never + self.below,
            other.never + other.below,
            other.never + other.counted,
        )
        return Longest(
            self.counted * all_theirs + self.never * other.counted,
            self.never * other.never,
            self.below * theirs + self.never * other.below,
            self.at * (theirs + other.at) + mine * other.at,
            self.above * all_theirs + (mine + self.at) * other.above,
            self.error * (theirs + other.at + other.error) + (mine + self.at) * other.error,
        )


class _Waiting(Algebra):
    one = Longest(0.0, 1.0, 0.0, 0.0, 0.0, 0.0)
    zero = one * 0.0

    def mass(self, weight: Longest) -> float:
        return weight.counted + weight.never


def tabulate(
    node: graph.Parallel | graph.Vote,
    branches: Mapping[Node, Branch],
    reach: Reach,
    numbers: Numbers,
    meter: Meter,
    work: float,
) -> Table:
    """`work` is about what may be spent beyond the windows that the table cannot do without."""
    return _Overlap(node, branches, Fold(_Waiting(numbers), reach), meter).table(work)


class _Overlap:
    def __init__(
        self, node: graph.Parallel | graph.Vote, branches: Mapping[Node, Branch], fold: Fold, meter: Meter
    ) -> None:
        self._node = node
        self._branches = branches
        self._fold = fold
        self._meter = meter
        self._curves = [curve for branch in branches.values() for curve, _ in branch.values() if curve]
        if not all(curve.time.variance + curve.time.mean < limits.LARGEST_NUMBER for curve in self._curves):
            raise Refusal(
                error("limit", "the time of a branch, or its variance, is more than 1e300", node.span)
            )
        self._lattice, places = united(
            [curve.jumps.lattice for curve in self._curves] or [Jumps.none(0).lattice]
        )
        self._places = dict(zip(self._curves, places, strict=False))
        self._jump_times = self._lattice.times()
        self._blurred = [curve for curve in self._curves if not _is_all_jumps(curve)]

    def table(self, work: float) -> Table:
        if not self._blurred:
            found = self._at_jumps()
            leaves = {o: Leaf.of_parts(self._jumps(w, 0.0)) for o, w in found.items() if w.counted}
            return Table(leaves, {outcome: w.never for outcome, w in found.items()}, Doubt())
        sampler = Sampler(self._blurred, self._read, self._tolerance, work)
        times, readings = sampler.run(seed_times(self._curves))
        found, leaves, doubt = self._at_jumps(), {}, Doubt()
        for outcome, weight in found.items():
            if weight.counted:
                leaves[outcome], more = self._leaf(weight, times, readings[outcome])
                doubt = doubt.worst(more)
        return Table(leaves, {outcome: w.never for outcome, w in found.items()}, doubt)

    def _combined(self, times: Array, before: Array, through: Array) -> Summary:
        """`before` and `through` count the jumps of all branches that lie before each time, and at it too."""
        weights: dict[Curve, tuple[Array, ...]] = {}
        for curve in self._curves:
            first, last = (np.searchsorted(self._places[curve], counts) for counts in (before, through))
            above, errors = (
                curve.rest_above(times)[:2] if curve in self._blurred else (0.0, np.zeros(len(times)))
            )
            at = np.where(last > first, np.append(curve.jumps.masses, 0.0)[first], 0.0)
            parts = (
                curve.listed_below[first] + (curve.rest - above),
                at,
                curve.listed_above[last] + above,
                errors,
            )
            weights[curve] = tuple(part * curve.mass for part in parts)
        for node, branch in self._branches.items():
            self._fold.summaries[node] = {
                outcome: Longest(curve.mass, never, *weights[curve]) if curve else _Waiting.one * never
                for outcome, (curve, never) in branch.items()
                if isinstance(outcome, int)
            }
        count = len(self._fold.reach.children[self._node])
        self._meter.spend(
            (len(times) + 1000) * 10 * (count**3 / 2 if isinstance(self._node, graph.Vote) else count)
        )
        return self._fold.summarise(self._node)

    def _at_jumps(self) -> Summary:
        places = np.arange(len(self._jump_times))
        return self._combined(self._jump_times, places, places + 1)

    def _read(self, times: Array) -> dict[Hashable, Reading]:
        counts = np.searchsorted(self._jump_times, times, "right")
        found = {o: w for o, w in self._combined(times, counts, counts).items() if w.counted}
        jumps = self._at_jumps() if len(self._jump_times) else None
        readings: dict[Hashable, Reading] = {}
        for outcome, weight in found.items():
            listed = np.append(np.cumsum(jumps[outcome].at[::-1])[::-1], 0.0)[counts] if jumps else 0.0
            above = weight.above / weight.counted
            readings[outcome] = Reading(above - listed / weight.counted, above, weight.error / weight.counted)
        return readings

    def _tolerance(self, times: Array, above: Array) -> Array:
        """Far out, a tiny probability still counts toward the mean and the variance."""
        usual = min(math.hypot(curve.time.mean, math.sqrt(curve.time.variance)) for curve in self._blurred)
        floor = FAR_TAIL * (usual / np.maximum(times, usual)) ** 2
        return TOLERANCE * np.minimum(1, MANY_DRAWS * (np.interp(EARLIER * times, times, above) + floor))

    def _jumps(self, weight: Longest, rest: float) -> Jumps:
        kept = np.flatnonzero(weight.at)
        if not len(kept):
            return Jumps.none(weight.counted)
        masses = weight.at[kept] * ((weight.counted - rest) / weight.at[kept].sum())
        return Jumps(self._lattice._replace(ticks=self._lattice.ticks[kept]), masses, rest)

    def _leaf(self, weight: Longest, times: Array, reading: Reading) -> tuple[Leaf, Doubt]:
        rest, above, errors = reading
        # Noise must neither end the tail early nor prolong it.
        falling = np.maximum.accumulate(
            np.where(rest > errors + _ROUNDING * (above - rest), rest, 0.0)[::-1]
        )[::-1]
        errors = errors + np.maximum(abs(falling - rest) - _ROUNDING * (above - rest), 0.0)
        starts, middles, ends = falling[:-1:2], falling[1::2], falling[2::2]
        masses, widths = starts - ends, np.diff(times[::2])
        cells = None
        if masses.any():
            centres = (masses + 4 * (middles - ends)) / 6 / np.maximum(masses, 1e-300)  # By Simpson's rule.
            cells = Cells.halved(times[::2], masses, centres)
        leaf = Leaf.of_parts(self._jumps(weight, min(falling[0], 1.0) * weight.counted), cells)
        if cells is None and not errors.any():
            return leaf, Doubt()

        mean, variance = leaf.moments.time[:2]
        bends = abs(middles - (starts + ends) / 2)
        highest = np.maximum.reduce([errors[:-1:2], errors[1::2], errors[2::2]])
        off, earlier = highest + bends / 2, np.interp(EARLIER * times[2::2], times, above)
        opening = (times[2::2] < 1e-8 * mean) & (off > 10 * TOLERANCE)
        opening_chance, off = float((off * opening).max()), off * ~opening
        # A smooth curve bends alike in neighbouring cells, and Simpson's rule misses only the difference.
        curvatures = np.pad(
            (middles - (starts + ends) / 2) / np.maximum(widths / widths.max(), 1e-100) ** 2, 1
        )
        uneven = abs(curvatures[2:] + curvatures[:-2] - 2 * curvatures[1:-1]) * (widths / widths.max()) ** 2
        areas = (highest + np.minimum(uneven, bends) / 20) * widths
        areas[-1] += falling[-1] * times[-1]  # Whatever lies beyond the table.
        variance_error = float(
            areas @ (2 * abs(times[1::2] - mean) + widths) + (bends * widths) @ widths / 10
        )
        is_slight = variance_error < 1e-3 * variance
        return leaf, Doubt(
            chance=float(off.max() + falling[-1]),
            opening=float((times[2::2] * opening).max()),
            opening_chance=opening_chance,
            tail=float((off / (earlier + NEAR_TAIL)).max()),
            far_tail=float((off / (earlier + FAR_TAIL)).max()),
            mean=float(areas.sum()) / mean + 1e-10 if mean else 0.0,
            variance=variance_error / variance if is_slight else 0.0,
            jitter=0.0
            if is_slight or not mean
            else (math.sqrt(variance + 2 * variance_error) - math.sqrt(variance)) / mean,
        )


def _is_all_jumps(curve: Curve) -> bool:
    """Whether the rest is only the far end of a series, and counts for nothing even in the moments."""
    if not curve.rest or curve.rest > _ROUNDING:
        return not curve.rest
    mean, variance = curve.time[:2]
    listed = Leaf.of_parts(curve.jumps).moments.time
    return abs(listed.mean - mean) <= 1e-11 * mean and abs(listed.variance - variance) <= 1e-9 * variance
