"""Probabilities, quantiles and moments of a curve, each with its error."""

from __future__ import annotations

import math
from fractions import Fraction
from statistics import NormalDist

import numpy as np

from relc.engines.native.curves.curve import Curve
from relc.engines.native.curves.doubt import EARLIER, Doubt
from relc.engines.native.curves.frequencies import Array
from relc.engines.protocol import Estimate

CHANCE_ACCURACY = 1e-4
TIME_ACCURACY = 1e-3
"""What is promised: the first is absolute, the second a share. More is sought for as long as that is cheap."""
_CHEAP_WORK = 2e7
_MOST_WORK = 3e9
_TIES = 1e-12
"""A level that a jump reaches but for rounding counts as reached."""
_PROBES = 65


def mean(curve: Curve, doubt: Doubt) -> Estimate:
    return Estimate(curve.time.mean, curve.time.mean * (doubt.mean + 10 * doubt.lost))


def stdev(curve: Curve, doubt: Doubt) -> Estimate:
    value = math.sqrt(curve.time.variance)
    shift = (doubt.mean + doubt.jitter) * math.hypot(curve.time.mean, value)
    return Estimate(value, value * (doubt.variance + 100 * doubt.lost) + shift)


def chance(curve: Curve, doubt: Doubt, comparison: str, time: Fraction) -> Estimate:
    is_below = comparison[0] == "<"
    if time < 0 or (time == 0 and comparison in ("<", ">=")):
        return Estimate(float(not is_below))
    count = curve.jumps.lattice.count_before(time, inclusive=comparison in ("<=", ">"))
    times, start = np.array([float(time)]), curve.family.meter.work
    while True:
        rest, error, noise = (float(found[0]) for found in curve.rest_above(times))
        below, above = curve.listed_below[count] + (curve.rest - rest), curve.listed_above[count] + rest
        goal = min(1e-7, 1e-5 * max((below if is_below else above) - error, 0.0) + 1e-15)
        is_needed = error > CHANCE_ACCURACY / 3
        work = start + (_MOST_WORK if is_needed else _CHEAP_WORK)
        if error <= goal + 3 * noise or not curve.sharpen(
            times[0], CHANCE_ACCURACY / 10 if is_needed else goal, work
        ):
            break
    if time and (error or curve.time.low < time < curve.time.high):
        error += float(_from_tables(curve, doubt, times, above)[0])
    if doubt.drift and time:
        near, errors, _ = curve.rest_above(times * (1 + np.array([-1, 1]) * doubt.drift))
        error += float(near[0] - near[1] if errors.max() < curve.rest / 2 else 0.0) / 2
    value = (below if is_below else above) / (below + above)
    return Estimate(float(value), min(error, 1.0))


def _from_tables(curve: Curve, doubt: Doubt, times: Array, above: Array) -> Array:
    if not (doubt.chance or curve.rest):  # No path draws from a table.
        return np.zeros(len(times))
    if not doubt.chance + doubt.opening_chance:
        return doubt.of_chance(above, np.ones(len(times)))
    rest, errors, _ = curve.rest_above(EARLIER * times)
    listed = curve.listed_above[np.searchsorted(curve.times, EARLIER * times)]
    opening = doubt.opening_chance * (times < 10 * doubt.opening)
    return doubt.of_chance(above, listed + rest + errors) + opening


def quantile(curve: Curve, doubt: Doubt, level: Fraction, is_rough: bool = False) -> Estimate:
    """A rough one is good enough to draw."""
    return _Search(curve, doubt, level).run(is_rough)


class _Search:
    """Narrows a range that surely holds the least time at which the cumulative curve reaches the level."""

    def __init__(self, curve: Curve, doubt: Doubt, level: Fraction) -> None:
        self._curve = curve
        self._doubt = doubt
        self._level, self._left = float(level), float(1 - level)
        mean, variance, low, high, _ = curve.time
        spread = (
            math.sqrt(variance) * 1.001 + 1e-9 * mean
        )  # Cantelli's and Markov's inequalities bound the range.
        self._low = max(low * (1 - 1e-9), mean - spread * math.sqrt(self._left / self._level), 0.0)
        bounds = (
            high * (1 + 1e-9),
            mean + spread * math.sqrt(self._level / self._left),
            1.001 * mean / self._left,
        )
        self._high = min(*bounds, 1e290)

    def run(self, is_rough: bool) -> Estimate:
        curve, start = self._curve, self._curve.family.meter.work
        while True:
            if (jump := self._jump()) is not None:
                return Estimate(jump)
            self._narrow()
            if (jump := self._jump()) is not None:
                return Estimate(jump)
            low, high = self._low, self._high
            time, error = self._likeliest()
            is_needed = high - low > TIME_ACCURACY / 2 * high
            enough = min(1e-6 * high, 1e-4 * math.sqrt(curve.time.variance)) * (300 if is_rough else 1)
            if high - low <= enough or error < self._doubt.of_chance(self._left, self._left) / 4:
                break
            goal = error * min(0.1, (1e-4 * high if is_needed else enough) / (high - low))
            if not curve.sharpen(
                time, goal, start + (_MOST_WORK if is_needed and not is_rough else _CHEAP_WORK)
            ):
                break
        # Where the curve runs flat at the level, the quantile is where it gets there.
        time = self._crossing(within_error=high > 1.02 * low and error < 1e-4)
        return Estimate(time, max(time - low, high - time) + time * self._doubt.drift)

    def _shortfall(self, times: Array, counts: Array | None = None) -> tuple[Array, Array, Array]:
        """By how much the curve is below the level, the error of that, and the inversion's part of the error."""
        curve = self._curve
        counts = np.searchsorted(curve.times, times, "right") if counts is None else counts
        rest, errors, _ = curve.rest_above(times)
        above = curve.listed_above[counts] + rest
        if self._level > 0.5:
            short = above - self._left * (1 + _TIES)
        else:
            short = self._level * (1 - _TIES) - curve.listed_below[counts] - (curve.rest - rest)
        return short, errors + _from_tables(curve, self._doubt, times, above) * (times > 0), errors

    def _jump(self) -> float | None:
        """The time of a jump that surely crosses the level."""
        curve = self._curve
        places = np.flatnonzero((curve.times >= self._low) & (curve.times <= self._high))
        short, errors, _ = self._shortfall(curve.times[places], places + 1)
        reached = np.flatnonzero(short + errors <= 0)
        if not len(reached):
            return None
        first, (origin, step, ticks) = reached[0], curve.jumps.lattice
        time = float(origin + step * int(ticks[places[first]]))
        return time if not time or short[first] + curve.jumps.masses[places[first]] > errors[first] else None

    def _probes(self) -> Array:
        low, high = self._low, self._high
        if high > 4 * low:
            return np.geomspace(max(low, high * 1e-3), high, _PROBES)
        return np.linspace(low, high, _PROBES)

    def _narrow(self) -> None:
        while self._high > 1e-280:
            before, times = self._high - self._low, self._probes()
            short, errors, _ = self._shortfall(times)
            self._high = float(times[short + errors <= 0].min(initial=self._high))
            self._low = float(times[(short > errors) & (times < self._high)].max(initial=self._low))
            if self._high - self._low >= 0.8 * before:
                return

    def _likeliest(self) -> tuple[float, float]:
        """Where the curve should be seen better, and the inversion's error there."""
        times = self._probes()[1:-1]
        errors = self._shortfall(times)[2]
        seen = errors < self._curve.rest / 2
        if not seen.all():
            mean, variance = self._curve.time[:2]  # A lognormal with these is the guess.
            square = math.log1p(variance / mean / mean)
            score = NormalDist().inv_cdf(min(self._level, 1 - 1e-15))
            distances = abs(np.log(times[~seen] / mean) - (score * math.sqrt(square) - square / 2))
            return float(times[~seen][np.argmin(distances)]), self._curve.rest / 2
        index = len(times) // 2 if errors[len(times) // 2] > errors.max() / 10 else int(np.argmax(errors))
        return float(times[index]), float(errors[index])

    def _crossing(self, within_error: bool) -> float:
        low, high = self._low, self._high
        for _ in range(5):
            times = np.linspace(low, high, _PROBES)
            short, errors, _ = self._shortfall(times)
            reached = np.flatnonzero((short <= errors * within_error)[1:])
            first = reached[0] if len(reached) else _PROBES - 2
            low, high = float(times[first]), float(times[first + 1])
        return high
