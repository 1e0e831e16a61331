"""What `rank`, `sweep`, `compare`, `uncertainty` and `solve` return. Times are in seconds, and a `dimension` is
the power of time: 0 for a plain number, 1 for a duration, -1 for a rate."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Literal

from relc.ir.expressions import Dimension
from relc.model.results import Requirement, Result

ParameterKind = Literal["probability", "count", "other"]


@dataclass(frozen=True)
class RankedParameter:
    """A parameter, or a probability or failure rate that is written as a number."""

    name: str
    value: float
    derivative: float | None
    """Of the query. For a count, the effect of one more. None where there is no finite one."""
    error: float
    kind: ParameterKind
    dimension: Dimension
    is_literal: bool
    place: str
    """`file:line:column` of the value."""


@dataclass(frozen=True)
class RankedPart:
    """An instance, a step, a `raise`, a `vote` or a resource."""

    name: str
    blame: float
    """The probability that a run ends in a failure that began here."""
    gain: float | None
    """The reliability gained if this never failed. None if a run would then never end."""
    error: float
    """Covers both numbers."""


@dataclass(frozen=True)
class Ranking:
    result: Result
    """The query that the derivatives are of."""
    failure: float
    """What the blames of the steps and resources sum to."""
    parameters: tuple[RankedParameter, ...]
    """Probabilities, then counts, then the others; in each kind the strongest first."""
    instances: tuple[RankedPart, ...]
    """The greatest gain first, as for steps and resources."""
    steps: tuple[RankedPart, ...]
    resources: tuple[RankedPart, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class SweptParameter:
    name: str
    dimension: Dimension
    values: tuple[float, ...]
    is_logarithmic: bool


@dataclass(frozen=True)
class SweptQuery:
    query: str
    dimension: Dimension
    values: tuple[float | None, ...]
    """One for each point, with the last parameter changing fastest. None where the query has no value."""
    errors: tuple[float, ...]


@dataclass(frozen=True)
class Sweep:
    parameters: tuple[SweptParameter, ...]
    results: tuple[SweptQuery, ...]
    notes: tuple[str, ...]

    @property
    def points(self) -> list[tuple[float, ...]]:
        return list(product(*(parameter.values for parameter in self.parameters)))

    @property
    def rows(self) -> list[dict[str, float | None]]:
        """For each point the parameters and the queries by name, as `pandas.DataFrame` takes them."""
        names = [*(parameter.name for parameter in self.parameters), *(found.query for found in self.results)]
        answers = zip(*(found.values for found in self.results), strict=True)
        return [
            dict(zip(names, point + answer, strict=True))
            for point, answer in zip(self.points, answers, strict=True)
        ]


@dataclass(frozen=True)
class ComparedDesign:
    variant: str | None
    """None for the base model."""
    results: tuple[Result | None, ...]
    """One for each query. None if this design has no answer; a note says why."""
    failure: float
    failure_change: float
    """This design's failure probability minus the base model's."""
    failure_change_error: float
    failure_ratio: float | None
    """This design's failure probability over the base model's. None if that is 0."""
    requirements: tuple[Requirement, ...]


@dataclass(frozen=True)
class Comparison:
    queries: tuple[str, ...]
    designs: tuple[ComparedDesign, ...]
    """The base model first."""
    notes: tuple[str, ...]


@dataclass(frozen=True)
class UncertainParameter:
    name: str
    value: float
    low: float
    """With `high`, the credible interval of the parameter itself."""
    high: float
    dimension: Dimension
    given: str
    """As the model has it: `12 of 4_000`, `0.01 in [0.005, 0.02]`."""
    shared_with: tuple[str, ...]
    """The same parameter of other instances, which rests on the same evidence and gets the same draws."""


@dataclass(frozen=True)
class VarianceShare:
    name: str
    share: float
    """The share of the query's variance that would go, on average, if this parameter were known exactly."""


@dataclass(frozen=True)
class CredibleInterval:
    query: str
    value: float
    """With every parameter at its stated value, as `check` gives it."""
    low: float
    high: float
    mean: float
    median: float
    error: float
    """How far `low` and `high` may be off: by sampling, with 95% confidence, and by the engine's error."""
    dimension: Dimension
    samples: int
    shares: tuple[VarianceShare, ...]
    """The parameter that is most worth measuring first."""


@dataclass(frozen=True)
class RequirementChance:
    query: str
    probability: float | None
    """That it holds. None if the engine cannot answer; a note says why."""
    error: float
    """By sampling, with 95% confidence, and by the draws for which the engine could not decide."""
    samples: int


@dataclass(frozen=True)
class Uncertainty:
    results: tuple[CredibleInterval, ...]
    requirements: tuple[RequirementChance, ...]
    parameters: tuple[UncertainParameter, ...]
    """Empty if nothing is uncertain."""
    level: float
    seed: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Solution:
    name: str
    target: str
    value: float | None
    """The value that just meets the target, or None if none does. An `int` for a count."""
    bound: Literal["at least", "at most", "exactly", "any"] | None
    """On which side of `value` the target is met. `any`: by every value in `searched`."""
    best: float
    """`value`, or else the value that comes closest to the target."""
    text: str
    """`best` as a model would write it, rounded to the side that meets the target."""
    measured: Result
    """The model's side of the target, at `best`."""
    searched: tuple[float, float]
    """The least and the greatest value that were tried."""
    dimension: Dimension
    notes: tuple[str, ...]
