"""Giving each operation the spans that it is learned from.

A proxy's one operation forwards every kind of request. Learned as one service, it would send a request for
the cart on to the checkout. So an operation is split where its callers plainly get different things from it.
"""

from collections import Counter
from dataclasses import replace

import networkx as nx

from relc import limits
from relc.learn.evidence import STRONG, distance, evidence_of_difference
from relc.learn.findings import Finding, Findings
from relc.learn.spans import Operation, Span, descend

_PLAINLY = 0.5
"""Callers are told apart only if this share of their calls goes differently."""
_MOST_COPIES = 32
_FEWEST_TIMES = 10

Callers = dict[Operation | None, list[Span]]
"""An operation's spans by caller; None for those at the top."""


def gather_spans(
    entries: list[Span], background: list[Span], graph: nx.DiGraph, findings: Findings
) -> list[Operation]:
    """The operations that have spans, callers first.

    Work that no entry point waits for is used only for operations that nothing else shows, so that the
    model's counts are those of the requests that it is compared with.
    """
    shapes = _shapes(descend([*entries, *background]))
    waiting: dict[Operation, Callers] = {}
    unawaited: dict[Operation, Callers] = {}
    for tops, pending in ((entries, waiting), (background, unawaited)):
        for span in tops:
            pending.setdefault(span.operation, {}).setdefault(None, []).append(span)

    operations = []
    for original in nx.topological_sort(graph):
        pending = waiting if original in waiting else unawaited
        if pending is waiting:
            for spans in unawaited.pop(original, {}).values():
                findings.add(Finding.UNUSED, spans[0], len(spans))
                for call in (call for span in spans for call in span.calls):
                    unawaited.setdefault(call.operation, {}).setdefault(None, []).append(call)
        for operation in _split(original, pending.pop(original, {}), shapes):
            operations.append(operation)
            for span in operation.spans:
                span.operation = operation
                for call in span.calls:
                    pending.setdefault(call.operation, {}).setdefault(operation, []).append(call)
        limits.TRACE_OPERATIONS.check(len(operations))
    return operations


def _shapes(order: list[Span]) -> dict[Span, int]:
    """A number for each span with calls, the same for those that reach the same operations alike."""
    numbers: dict[frozenset[tuple[Operation, int]], int] = {}
    shapes: dict[Span, int] = {}
    for span in reversed(order):
        if span.calls:
            shape = frozenset([(call.operation, shapes.get(call, 0)) for call in span.calls])
            shapes[span] = numbers.setdefault(shape, len(numbers) + 1)
    return shapes


class _Behaviour:
    def __init__(self, caller: Operation | None, spans: list[Span], shapes: dict[Span, int]) -> None:
        self.caller = caller
        self.spans = spans
        self.shapes = Counter(shapes.get(span, 0) for span in spans)
        self.failures = Counter(int(span.failure is None) for span in spans)
        times = sorted(span.duration for span in spans[:: 1 + len(spans) // 1000])
        self.quick, self.slow = times[len(times) // 4], times[len(times) * 3 // 4]

    def differs_from(self, other: "_Behaviour") -> bool:
        apart = self.quick > 2 * other.slow or other.quick > 2 * self.slow
        return (
            (apart and min(len(self.spans), len(other.spans)) >= _FEWEST_TIMES)
            or _differ(self.shapes, other.shapes)
            or _differ(self.failures, other.failures)
        )


def _differ(first: Counter[int], second: Counter[int]) -> bool:
    return distance(first, second) >= _PLAINLY and evidence_of_difference([first, second]) > STRONG


def _split(operation: Operation, callers: Callers, shapes: dict[Span, int]) -> list[Operation]:
    if len(callers) < 2:
        operation.spans = next(iter(callers.values()), [])
        return [operation] if callers else []
    groups: list[list[_Behaviour]] = []
    for caller, spans in sorted(callers.items(), key=lambda item: -len(item[1])):
        behaviour = _Behaviour(caller, spans, shapes)
        alike = [group for group in groups if not behaviour.differs_from(group[0])]
        if alike or len(groups) == _MOST_COPIES:
            min(alike or groups, key=lambda group: distance(behaviour.shapes, group[0].shapes)).append(
                behaviour
            )
        else:
            groups.append([behaviour])
    copies = []
    for group in groups:
        spans = [span for behaviour in group for span in behaviour.spans]
        caller = group[0].caller
        context = (caller.context or caller.name) if caller and len(groups) > 1 else None
        copies.append(replace(operation, context=context, spans=spans))
    return copies
