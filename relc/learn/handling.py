"""How failures are handled: what runs only after one, and how often each type is caught or retried."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial

from relc.learn.evidence import STRONG, evidence_of_difference
from relc.learn.ordering import changed, symbol
from relc.learn.runs import Event, Run, Runs, leaving
from relc.learn.spans import Operation
from relc.learn.statements import Block, Retry, Share

_IN_HANDLER = -1
"""The turn of a call that stands in for a failed one, and is also made in other places."""
_MOST_STAND_INS = 3
_UNLIKELY_TO_MISS = 3
"""If so many cases are expected, seeing none has a chance of 5%."""


def with_handlers(runs: Runs) -> Runs:
    """Move the calls that are only ever made right after a survived failure into that failure's event."""
    runs = _lift_from_lanes(runs)
    if not any(event.survived for run in runs for event in run):
        return runs
    for _ in range(_MOST_STAND_INS):
        if not (stand_ins := _stand_ins(runs)):
            break
        runs = changed(runs, partial(_mark_stand_ins, stand_ins))
    # A call is regular if it ever comes first, or after a regular one that did not fail.
    regular = {symbol(run[0]) for run in runs if run}
    grew = True
    while grew:
        before = len(regular)
        for run in runs:
            handling = False
            for event in run:
                if not handling or symbol(event) in regular:
                    regular.add(symbol(event))
                    handling = event.survived
        grew = len(regular) > before

    def fold(run: Run) -> Run:
        stages: list[tuple[Event, list[Event]]] = []
        for event in run:
            if symbol(event) in regular:
                stages.append((event, []))
            else:
                stages[-1][1].append(event._replace(turn=0))
        return tuple(
            [event._replace(handler=tuple(handler)) if handler else event for event, handler in stages]
        )

    return changed(runs, fold)


def _lift_from_lanes(runs: Runs) -> Runs:
    """Where a failure in any lane changes what follows a parallel stage, the `try` is around the stage."""

    def troubled(event: Event) -> bool:
        return not event.failure and any(lane[-1].survived for _, lane in event.lanes)

    sequels: dict[object, list[Counter[object]]] = {}
    for run, count in runs.items():
        for at, event in enumerate(run):
            if event.lanes and not leaving((event,)):
                following = run[at + 1].subject if at + 1 < len(run) else None
                sequels.setdefault(event.subject, [Counter(), Counter()])[troubled(event)][following] += count
    lifted = {subject for subject, table in sequels.items() if evidence_of_difference(table) > STRONG}

    def lift(event: Event) -> Event:
        if event.subject not in lifted or not troubled(event) or event.then_fails:
            return event
        lanes = tuple([(at, unsurvived(lane)) for at, lane in event.lanes])
        failure = max(filter(None, (leaving(lane) for _, lane in lanes)))
        return event._replace(failure=failure, survived=True, lanes=lanes)

    return changed(runs, lambda run: tuple(map(lift, run))) if lifted else runs


def _after_failures(run: Run) -> Iterator[tuple[Event, int]]:
    """Each survived failure, with the position of the first call after it that is not yet a stand-in."""
    failed = None
    for at, event in enumerate(run):
        if event.turn != _IN_HANDLER:
            if failed:
                yield failed, at
            failed = event if event.survived else None


def _stand_ins(runs: Runs) -> set[tuple[object, object]]:
    """Pairs such as a cache and a database: a failure of the first brings one more call of the second."""
    sequels: Counter[tuple[object, object]] = Counter()
    failures: Counter[object] = Counter()
    for run, count in runs.items():
        first = {event.subject: at for at, event in reversed(list(enumerate(run)))}
        for event in run:
            failures[event.subject] += count * event.survived
        for failed, at in _after_failures(run):
            if first[run[at].subject] > first[failed.subject]:  # Going back to an earlier call is a retry.
                sequels[failed.subject, run[at].subject] += count
    likely = {pair[0]: pair[1] for pair, count in sequels.items() if count >= 0.9 * failures[pair[0]]}
    tables: dict[object, list[Counter[int]]] = {subject: [Counter(), Counter()] for subject in likely}
    for run, count in runs.items():
        later: Counter[object] = Counter()
        for event in () if leaving(run) else reversed(run):
            if event.subject in likely:
                tables[event.subject][event.survived][later[likely[event.subject]]] += count
            later[event.subject] += event.turn != _IN_HANDLER

    def mean(counts: Counter[int]) -> float:
        return sum(calls * count for calls, count in counts.items()) / max(counts.total(), 1)

    return {
        (subject, likely[subject])
        for subject, (after_ok, after_failure) in tables.items()
        if 0 < mean(after_ok) < mean(after_failure)
        and evidence_of_difference([after_ok, after_failure]) > STRONG
    }


def _mark_stand_ins(stand_ins: set[tuple[object, object]], run: Run) -> Run:
    events = list(run)
    for failed, at in _after_failures(run):
        if (failed.subject, run[at].subject) in stand_ins:
            events[at] = run[at]._replace(turn=_IN_HANDLER)
    return tuple(events)


def without_handlers(run: Run) -> Run:
    parts = (part for event in run for part in (event, *event.handler))
    return tuple([part._replace(handler=(), turn=max(part.turn, 0)) for part in parts])


def unsurvived(run: Run) -> Run:
    """The run as it looks from inside a `try` or `retry` that handles its last failure."""
    if run and run[-1].survived:
        return (*run[:-1], run[-1]._replace(survived=False, handler=()))
    return run


def coverage_of(runs: Iterable[tuple[Run, int]]) -> dict[str, Share]:
    """For each type that is ever survived at the end of these runs, how often, of all that ended them."""
    ended: Counter[str | None] = Counter()
    survived: Counter[str] = Counter()
    for run, count in runs:
        ended[leaving(unsurvived(run))] += count
        if run and run[-1].survived and run[-1].failure:
            survived[run[-1].failure] += count
    return {failure: Share(count, ended[failure]) for failure, count in sorted(survived.items())}


def retry_of(
    attempts: Counter[tuple[tuple[str, ...], str | None]], paused: Operation | None, body: Block
) -> Retry:
    """`attempts` counts the runs by the failures that were retried and the outcome of the last attempt."""
    retries = max(len(retried) for retried, _ in attempts)
    repeated: Counter[str] = Counter()
    left: Counter[str | None] = Counter()
    for (retried, outcome), count in attempts.items():
        for failure in retried:
            repeated[failure] += count
        if len(retried) < retries:  # The last attempt's failure says nothing about detection.
            left[outcome] += count
    coverage = {failure: Share(count, count + left[failure]) for failure, count in sorted(repeated.items())}
    if any(len(retried) == retries and outcome in coverage for retried, outcome in attempts):
        return Retry(retries, None, coverage, paused, body)
    # No run gave up, so the traces only bound the count. If that bound would have made several runs give up,
    # the count is the least that would have made less than half a run do so.
    runs, most_seen = attempts.total(), retries
    again = repeated.total() / (repeated.total() + runs)
    if runs * again ** (retries + 1) > _UNLIKELY_TO_MISS:
        retries = math.floor(math.log(0.5 / runs) / math.log(again))
    return Retry(retries, most_seen, coverage, paused, body)
