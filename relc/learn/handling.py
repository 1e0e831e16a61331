"""How failures are handled: what runs only after one, and how often each type is caught or retried."""

from collections import Counter
from collections.abc import Iterable

from relc.learn.ordering import changed
from relc.learn.runs import Event, Run, Runs, leaving
from relc.learn.spans import Operation
from relc.learn.statements import Block, Retry, Share


def with_handlers(runs: Runs) -> Runs:
    """Move the calls that are only ever made right after a survived failure into that failure's event."""
    if not any(event.survived for run in runs for event in run):
        return runs
    # A call is regular if it ever comes first, or after a regular one that did not fail.
    regular = {run[0].subject for run in runs if run}
    grew = True
    while grew:
        before = len(regular)
        for run in runs:
            handling = False
            for event in run:
                if not handling or event.subject in regular:
                    regular.add(event.subject)
                    handling = event.survived
        grew = len(regular) > before

    def fold(run: Run) -> Run:
        stages: list[tuple[Event, list[Event]]] = []
        for event in run:
            if event.subject in regular:
                stages.append((event, []))
            else:
                stages[-1][1].append(event)
        return tuple(
            [event._replace(handler=tuple(handler)) if handler else event for event, handler in stages]
        )

    return changed(runs, fold)


def without_handlers(run: Run) -> Run:
    return tuple([part for event in run for part in (event._replace(handler=()), *event.handler)])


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
    exhausted = any(len(retried) == retries and outcome in coverage for retried, outcome in attempts)
    return Retry(retries, exhausted, coverage, paused, body)
