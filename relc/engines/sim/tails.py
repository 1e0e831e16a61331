"""Times whose mean may rest on events too rare for the runs: long chains of retries, and lognormal tails.

Such a tail has no one size. Each piece of it counts as far as the runs could have missed it, which gives the size of
one event that would hide as much.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relc.diagnostics import Refusal
from relc.engines.protocol import Options
from relc.engines.sim.code import LONGEST, Floats
from relc.engines.sim.encode import View, encode
from relc.engines.sim.intervals import share
from relc.engines.sim.trials import Seed, blocks, spread, work_of_a_trial
from relc.ir import graph
from relc.ir.expressions import CERTAIN
from relc.ir.values import Values

_MISSED = 4
"""An event that is expected this often is seldom missed."""
_PILOT_RUNS, _PILOT_WORK = 20_000, 5_000_000


class Tail(NamedTuple):
    """Logarithms, of the chance that one execution goes beyond each of some times and of the next such time."""

    chances: Floats
    times: Floats
    usual: float
    """The time of one execution. The mean of a run, divided by it, bounds how many a run has."""

    def surprise(self, runs: int, mean: float, power: int) -> float:
        """For a mean of the times to this power."""
        executions = math.log(runs / _MISSED) + math.log(max(min(mean / self.usual, LONGEST), 1.0))
        with np.errstate(all="ignore"):
            gains = power * self.times + np.log(-np.expm1(-power * np.diff(self.times, prepend=-np.inf)))
            total = np.logaddexp.reduce(np.minimum(self.chances + executions, 0.0) + gains)
        return math.exp(min(total / power, math.log(LONGEST)))


def lognormal_tail(median: float, sigma: float) -> Tail:
    sigma = min(sigma, 1e3)  # Far less already passes every float.
    scores = np.linspace(0, 2 * sigma + 10, 1000)
    chances = [math.log(math.erfc(z / math.sqrt(2)) / 2) if z < 30 else -z * z / 2 for z in scores[:-1]]
    mean = math.exp(min(math.log(median) + sigma * sigma / 2, math.log(LONGEST)))
    return Tail(np.array(chances), math.log(median) + sigma * scores[1:], mean)


def retry_tail(
    retries: float, attempt: float, delay: float, backoff: float, again: Callable[[], float]
) -> Tail | None:
    """None if the first retry is a fair sample of all. `again` is the chance that an attempt is repeated."""
    counts = np.unique(np.geomspace(1, retries, 2000).round())
    with np.errstate(all="ignore"):
        rise = np.log(backoff)
        # The sum of the factors of the first waits, which may be far beyond a float.
        factors = np.log(np.expm1(-abs(rise) * counts) / np.expm1(-abs(rise)) if rise else counts)
        times = np.logaddexp(np.log(attempt * counts), np.log(delay) + factors + max(rise, 0) * (counts - 1))
    if times[-1] - times[0] < math.log(16):
        return None
    return Tail(np.append(1, counts[:-1] + 1) * math.log(again()), times, attempt + delay)


def chance_of_another(model: graph.Graph, values: Values, seed: Seed, attempt: graph.Part) -> float:
    """That an attempt of a `retry` is repeated: the upper end of an interval, from playing it on its own."""
    alone = replace(
        model, scenarios=(graph.Service("", None, (), attempt.body, attempt.span),), weights=CERTAIN
    )
    program = encode(alone, values, View(lasting=False)).program

    def count(trials: range) -> Floats:
        ends = [block.endings["outcome"] for block in blocks(program, seed.key(purpose=9), trials)]
        return np.bincount(np.concatenate(ends), minlength=len(model.outcomes)).astype(float)

    try:
        work = work_of_a_trial(program, seed)
        runs = min(_PILOT_RUNS, int(_PILOT_WORK / work))
        if not runs:
            return 1.0
        outcomes = np.sum([counts for _, counts in spread(count, range(runs), work, Options())], axis=0)
    except Refusal:
        return 1.0
    repeated = sum(
        outcomes[list(route.outcomes)].sum() * float(chance)
        for route in attempt.routes
        for target, chance in zip(route.targets, values.chances(route.chances), strict=True)
        if target == 0
    )
    found = share(min(math.ceil(repeated), runs), runs)
    return min(float(found.value) + found.error, 1.0)
