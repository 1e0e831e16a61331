"""Laplace transforms as PRISM formulas, for when a parameter in them is left undefined.

PRISM has no `expm1` or `log1p`, so each function that would cancel near 0 switches to its series there.
The terms' values are placeholders: nothing is worked out from a term that is kept.
"""

import math
from collections.abc import Callable
from fractions import Fraction

from relc.diagnostics import Span
from relc.ir import laws
from relc.targets.chain import terms
from relc.targets.chain.constants import Constants
from relc.targets.chain.terms import ONE, Term, number

_HALF = Fraction(1, 2)
_MOST_SAMPLES = 200
_SERIES_TERMS = 9
_SERIES_BELOW = "0.02"


class Formulas:
    def __init__(self, constants: Constants, hint: str) -> None:
        self._constants = constants
        self._hint = hint

    def transform(
        self, law: laws.TimeLaw, rate: Term, given: list[Term], span: Span | None
    ) -> tuple[Term, Term, Term]:
        """E[exp(-sT)], one minus that, and E[T exp(-sT)]. `given` is everything that they depend on."""
        constants, name = self._constants, self._name
        match law:
            case laws.Fixed(value):
                return self._mixture(rate, [constants(value)], [ONE])
            case laws.Table(values, chances):
                return self._mixture(rate, [*map(constants, values)], constants.chances(chances))
            case laws.Samples() if len(law.values) <= _MOST_SAMPLES:
                times = [number(value) * constants(law.unit) for value in law.values]
                return self._mixture(rate, times, [ONE / len(times)] * len(times))
            case laws.Gamma(mean, shape):
                spread = name(rate * constants(mean) / constants(shape))
                exponent = name(constants(shape) * self._log1p(spread))
                kept = self._decay(exponent)
                return kept, self._lost(exponent), name(kept * constants(mean) / (ONE + spread))
            case laws.Uniform(low, high):
                start, width = constants(low), constants(high) - constants(low)
                before, across = name(rate * start), name(rate * width)
                safe = name(terms.extreme(max, [across, number(Fraction(1, 10**100))]))
                shortfall = self._switch(
                    across, [0, *_exp_series(1, lambda k: k + 1, -1)], ONE - self._lost(across) / safe
                )
                tilted = (ONE - self._decay(across) * (ONE + across)) / safe / safe
                late = self._switch(across, _exp_series(0, lambda k: k + 2, 1), tilted)
                within = self._switch(across, _exp_series(0, lambda k: k + 1, 1), self._lost(across) / safe)
                reached = self._decay(before)
                lost = self._lost(before) + reached * shortfall
                return name(reached * within), name(lost), name(reached * (start * within + width * late))
        kind = type(law).__name__.lower()
        constants.forbid_kept(given, f"what fails or ages during a `{kind}` time", span)
        raise AssertionError("formulas are only for what is kept")

    def _name(self, term: Term) -> Term:
        return self._constants.named(term, self._hint)

    def _mixture(self, rate: Term, times: list[Term], weights: list[Term]) -> tuple[Term, Term, Term]:
        exponents = [self._name(rate * time) for time in times]
        kept = [weight * self._decay(exponent) for weight, exponent in zip(weights, exponents, strict=True)]
        lost = [weight * self._lost(exponent) for weight, exponent in zip(weights, exponents, strict=True)]
        timed = [share * time for share, time in zip(kept, times, strict=True)]
        return self._name(terms.total(kept)), self._name(terms.total(lost)), self._name(terms.total(timed))

    def _symbol(self, text: str, *parts: Term) -> Term:
        return self._name(Term(text, _HALF, _HALF, 0.5, is_live=True, is_kept=True, parts=parts))

    def _decay(self, exponent: Term) -> Term:
        return self._symbol(f"pow({math.e}, -{exponent.within(terms.ATOM)})", exponent)

    def _lost(self, exponent: Term) -> Term:
        return self._switch(exponent, [0, *_exp_series(1, lambda _: 1, -1)], ONE - self._decay(exponent))

    def _log1p(self, term: Term) -> Term:
        series = [Fraction((-1) ** (k + 1), k) for k in range(1, _SERIES_TERMS)]
        return self._switch(term, [0, *series], self._symbol(f"log(1 + {term.text}, {math.e})", term))

    def _switch(self, term: Term, series: list[Fraction | int], closed: Term) -> Term:
        variable, text = term.within(terms.ATOM), number(series[-1]).text
        for coefficient in reversed(series[:-1]):
            text = f"{f'{number(coefficient).text} + ' if coefficient else ''}{variable}*({text})"
        return self._symbol(f"({term.text} < {_SERIES_BELOW} ? {text} : {closed.text})", term, closed)


def _exp_series(start: int, divisor: Callable[[int], int], sign: int) -> list[Fraction | int]:
    """The coefficients of exp(-x) from the power `start` on, times `sign`, and each over its `divisor`."""
    return [
        Fraction(sign * (-1) ** k, math.factorial(k) * divisor(k)) for k in range(start, _SERIES_TERMS - 1)
    ]
