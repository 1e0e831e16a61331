"""Weights for the usage period: the time until the end of a run's last use of a resource."""

from __future__ import annotations

from collections.abc import Callable

from relc.engines.native.algebra import Algebra, Chain, Race, Summary, Weight, joined
from relc.engines.native.numbers import Numbers, Scalar, is_zero, plain
from relc.ir import graph, laws


class Used:
    __slots__ = ("never", "until_last", "whole")

    def __init__(self, whole: Weight, until_last: Weight, never: Scalar) -> None:
        self.whole = whole
        """All paths, with their whole time."""
        self.until_last = until_last
        """Those with a use, with their time until the last one ends."""
        self.never = never
        """The probability of the others."""

    def __add__(self, other: Used) -> Used:
        return Used(self.whole + other.whole, self.until_last + other.until_last, self.never + other.never)

    def __mul__(self, other: Used | Scalar) -> Used:
        if type(other) is Used:
            until_last = self.whole * other.until_last + self.until_last * other.never
            return Used(self.whole * other.whole, until_last, self.never * other.never)
        return Used(self.whole * other, self.until_last * other, self.never * other)


class Usage(Algebra):
    """`clock` weighs times. `watched` is 1 for the resource in question and 0 for the others; as an array with
    one entry for each resource in question, it gives all their periods in one fold."""

    def __init__(self, clock: Algebra, watched: Callable[[graph.Resource], Scalar]) -> None:
        super().__init__(clock.numbers)
        self.clock = clock
        self.keeps_time = clock.keeps_time
        self.one, self.zero = self.unused(clock.one), self.unused(clock.zero)
        self._watched = watched

    def unused(self, weight: Weight | None) -> Used | None:
        return None if weight is None else Used(weight, self.clock.zero, self.clock.mass(weight))

    def mass(self, weight: Used) -> Scalar:
        return self.clock.mass(weight.whole)

    def settle(self, summary: Summary) -> Summary:
        wholes = self.clock.settle({outcome: weight.whole for outcome, weight in summary.items()})
        scale = 1.0 / plain(joined([self.clock.mass(w.until_last) + w.never for w in summary.values()]))
        return {
            o: Used(wholes[o], weight.until_last * scale, weight.never * scale)
            for o, weight in summary.items()
        }

    def repeat(self, staying: Used, leaving: Used) -> Used:
        whole = self.clock.repeat(staying.whole, leaving.whole)
        never = 1.0 / (self.mass(leaving) + self.clock.mass(staying.until_last))
        return Used(whole, whole * staying.until_last * never, never)

    def visits(
        self, chain: Chain, moves: list[Weight], leaving: list[Weight], entering: list[Weight]
    ) -> list[Weight]:
        clock, uses = self.clock, [move.until_last for move in moves]
        wholes = clock.visits(
            chain, *([weight.whole for weight in each] for each in (moves, leaving, entering))
        )
        idle = [move.never for move in moves]
        ends = chain.departing([clock.mass(use) for use in uses], [self.mass(weight) for weight in leaving])
        nevers = super().visits(chain, idle, ends, [weight.never for weight in entering])
        last_uses = chain.arriving(wholes, uses, [weight.until_last for weight in entering])
        timeless = ([clock.one * share for share in shares] for shares in (idle, ends))
        return list(map(Used, wholes, clock.visits(chain, next(timeless), next(timeless), last_uses), nevers))

    def race(self, time: laws.TimeLaw, stretch: Scalar, rate: Scalar) -> Race:
        return Race(*map(self.unused, self.clock.race(time, stretch, rate)))

    def use(self, resource: graph.Resource, inside: Summary) -> Summary:
        this = self._watched(resource)
        if is_zero(this):
            return inside
        other = 1.0 - this
        return {
            o: Used(w.whole, w.whole * this + w.until_last * other, w.never * other)
            for o, w in inside.items()
        }


class Outlived:
    """The probability of some paths, split by whether an exponential lifetime outlasts them."""

    __slots__ = ("alive", "dead", "paths")

    def __init__(self, paths: Scalar, alive: Scalar, dead: Scalar) -> None:
        self.paths = paths
        self.alive = alive
        self.dead = dead

    def __add__(self, other: Outlived) -> Outlived:
        return Outlived(self.paths + other.paths, self.alive + other.alive, self.dead + other.dead)

    def __mul__(self, other: Outlived | Scalar) -> Outlived:
        if type(other) is Outlived:
            dead = self.dead * other.paths + self.alive * other.dead
            return Outlived(self.paths * other.paths, self.alive * other.alive, dead)
        return Outlived(self.paths * other, self.alive * other, self.dead * other)


class Lifetime(Algebra):
    """`alive` is the Laplace transform of the time, at the rate `ageing`."""

    one = Outlived(1.0, 1.0, 0.0)
    zero = Outlived(0.0, 0.0, 0.0)
    keeps_time = True

    def __init__(self, numbers: Numbers, ageing: Scalar) -> None:
        super().__init__(numbers)
        self.ageing = ageing

    def mass(self, weight: Outlived) -> Scalar:
        return weight.paths

    def settle(self, summary: Summary) -> Summary:
        whole = joined([*summary.values()])
        scale, split = 1.0 / plain(whole.paths), 1.0 / plain(whole.alive + whole.dead)
        return {o: Outlived(w.paths * scale, w.alive * split, w.dead * split) for o, w in summary.items()}

    def repeat(self, staying: Outlived, leaving: Outlived) -> Outlived:
        paths, alive = 1.0 / leaving.paths, 1.0 / (leaving.paths + staying.dead)
        return Outlived(paths, alive, alive * staying.dead * paths)

    def visits(
        self, chain: Chain, moves: list[Weight], leaving: list[Weight], entering: list[Weight]
    ) -> list[Weight]:
        steps, deaths, exits = (
            [move.paths for move in moves],
            [move.dead for move in moves],
            [w.paths for w in leaving],
        )
        paths = super().visits(chain, steps, exits, [weight.paths for weight in entering])
        lives = [move.alive for move in moves]
        alive = super().visits(
            chain, lives, chain.departing(deaths, exits), [weight.alive for weight in entering]
        )
        dead = super().visits(
            chain, steps, exits, chain.arriving(alive, deaths, [weight.dead for weight in entering])
        )
        return list(map(Outlived, paths, alive, dead))

    def race(self, time: laws.TimeLaw, stretch: Scalar, rate: Scalar) -> Race:
        from relc.engines.native.races import race_lifetime

        whole, exposure = race_lifetime(time, self.numbers, stretch, rate, self.ageing)
        return Race(Outlived(*whole), None if is_zero(rate) else Outlived(*exposure))
