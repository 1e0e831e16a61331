"""Times as distributions: quantiles, probabilities, deviations, and means where branches overlap.

The fold runs with three kinds of weight: moments, the jumps of the paths that take a constant time, and Laplace
transforms, which are inverted where a query looks. Overlapping branches are tabulated and then act as one step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from relc.diagnostics import Refusal, error
from relc.display import show
from relc.engines.native import calculating
from relc.engines.native.curves import statistics
from relc.engines.native.curves.outlines import Outline, outline
from relc.engines.native.curves.runs import Runs
from relc.engines.protocol import Answers, Estimate, never_happens
from relc.ir.graph import Graph
from relc.ir.measures import Measure
from relc.ir.values import Values

__all__ = ["Outline", "answer_from_curves", "outlines"]


def answer_from_curves(graph: Graph, values: Values, measures: Sequence[Measure]) -> Answers:
    """For measures of the kinds `time`, `usage` and `survival`."""
    answers = Answers()
    with calculating():
        runs = Runs(graph, values, measures)
        for measure in measures:
            try:
                answers.estimates[measure] = found = _estimate(runs, measure, graph, values)
            except Refusal as refusal:
                answers.refused[measure] = refusal.diagnostics[0]
            else:
                answers.notes += _shortfall(measure, found, graph, values)
    return answers


def outlines(graph: Graph, values: Values, measures: Sequence[Measure]) -> list[Outline | None]:
    """The curves of `time`, `time(outcome)` or `usage(R)`; None for an outcome that never happens."""
    with calculating():
        runs = Runs(graph, values, measures)
        return [outline(curve) if curve else None for curve in map(runs.curve, measures)]


def _estimate(runs: Runs, measure: Measure, graph: Graph, values: Values) -> Estimate:
    if measure.kind == "survival":
        return runs.survival(measure.subject or "")
    curve = runs.curve(measure)
    if curve is None:
        raise Refusal(never_happens(graph, measure))
    doubt = runs.doubt(measure)
    if measure.argument is None:
        found = (statistics.mean if measure.statistic == "mean" else statistics.stdev)(curve, doubt)
    elif measure.statistic == "quantile":
        found = statistics.quantile(curve, doubt, values(measure.argument))
    else:
        found = statistics.chance(curve, doubt, measure.statistic, values(measure.argument))
    if not math.isfinite(found.value + found.error) or found.value > 1e280:
        raise Refusal(
            error("limit", f"the times are too long for `{_name(measure, graph, values)}` to be computed")
        )
    return found


def _shortfall(measure: Measure, found: Estimate, graph: Graph, values: Values) -> list[str]:
    promised = (
        statistics.CHANCE_ACCURACY if measure.is_probability else statistics.TIME_ACCURACY * found.value
    )
    if found.error <= promised:
        return []
    return [
        f"`{_name(measure, graph, values)}` is only known to ± {show(found.error, measure.dimension, 2)}, since the"
        " distribution has detail that could not be resolved; `--engine sim` may do better"
    ]


def _name(measure: Measure, graph: Graph, values: Values) -> str:
    subject = measure.subject if measure.outcome is None else graph.outcomes[measure.outcome]
    name = f"{measure.kind}({subject})" if subject else measure.kind
    if measure.argument is None:
        return name if measure.statistic == "mean" else f"stdev({name})"
    if measure.statistic == "quantile":
        return f"quantile({name}, {show(values(measure.argument))})"
    return f"P({name} {measure.statistic} {show(values(measure.argument), 1)})"
