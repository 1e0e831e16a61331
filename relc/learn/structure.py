"""Counted runs to the statements that would produce them.

The runs are divided and conquered: into parts that follow each other, arms that exclude each other, or the
rounds of a loop. What divides in none of these ways becomes a `flow`. A run that a failure cut short shows
nothing about what would have followed, and is counted only as far as it got.
"""

from collections import Counter
from collections.abc import Callable

from relc.learn.concurrency import Together
from relc.learn.evidence import STRONG, evidence_of_difference
from relc.learn.handling import coverage_of, retry_of, unsurvived, with_handlers, without_handlers
from relc.learn.ordering import (
    Order,
    Symbol,
    changed,
    guarded_phases,
    linked_phases,
    merge_phases,
    number_turns,
    outline,
    split_phases,
    symbol,
    tally,
)
from relc.learn.runs import Event, Run, Runs, leaving
from relc.learn.spans import Operation
from relc.learn.statements import Block, Call, Check, Choice, FanOut, Flow, Loop, Parallel, State, Try

_DEEPEST = 12
"""Below this many divisions the rest is a flow, which keeps the nesting within the language's limit."""
_FEW_OUTLINES = 4
_FEW_TURNS = 3


def learn_block(runs: Runs, depth: int = 0) -> Block:
    return _divide(with_handlers(runs), depth)


def _divide(runs: Runs, depth: int) -> Block:
    if not any(runs):
        return []
    if all(len(run) == 1 for run in runs) and len({symbol(run[0]) for run in runs}) == 1:
        return _guarded(runs, depth, _single)
    if depth < _DEEPEST:
        for division in (_sequence, _alternatives, _regular_loop, _optional, _few_ways, _varied_loop, _turns):
            if (block := division(runs, depth + 1)) is not None:
                return block
    return _flow(runs, depth)


def _sequence(runs: Runs, depth: int) -> Block | None:
    phase_of = Order(runs).phases()
    if not any(phase_of.values()):
        return None
    guards = guarded_phases(runs, phase_of)
    if guards and not any(merge_phases(phase_of, guards).values()):
        return _guarded(runs, depth, _divide)
    # The parts of a `try` become one phase, in which the rule above then finds it again.
    phase_of = merge_phases(phase_of, guards)
    phase_of = merge_phases(phase_of, linked_phases(runs, phase_of, by_opening=_has_few_outlines(runs)))
    if not any(phase_of.values()):
        return None
    return [statement for part in split_phases(runs, phase_of) for statement in _divide(part, depth)]


def _alternatives(runs: Runs, depth: int) -> Block | None:
    group_of = Order(runs).alternatives()
    return _choice(runs, depth, lambda run: group_of[symbol(run[0])]) if any(group_of.values()) else None


def _optional(runs: Runs, depth: int) -> Block | None:
    return _choice(runs, depth, lambda run: 0) if () in runs else None


def _choice(runs: Runs, depth: int, arm_of: Callable[[Run], Symbol]) -> Block:
    arms: dict[Symbol, Runs] = {}
    for run, count in runs.items():
        if run:
            arms.setdefault(arm_of(run), Counter())[run] = count
    ordered = sorted(arms.values(), key=lambda arm: -arm.total())
    skipped: list[tuple[int, Block]] = [(runs[()], [])] if () in runs else []
    return [Choice([*((arm.total(), _divide(arm, depth)) for arm in ordered), *skipped])]


def _has_few_outlines(runs: Runs) -> bool:
    return len({outline(run) for run in runs if not leaving(run)}) <= _FEW_OUTLINES


def _few_ways(runs: Runs, depth: int) -> Block | None:
    """With only a few outlines, each can be spelled out."""
    if not _has_few_outlines(runs) or _retries_a_block(runs):
        return None
    if len({symbol(run[0]) for run in runs}) > 1:
        return _choice(runs, depth, lambda run: symbol(run[0]))
    numbered = changed(runs, number_turns)
    if block := _sequence(numbered, depth):
        return block
    # What follows the first call depends on something before it, so that call is set apart.
    first, rest = _split_at(runs, 1)
    return None if any(run[0].survived for run in first) else _divide(first, depth) + _divide(rest, depth)


def _split_at(runs: Runs, position: int) -> tuple[Runs, Runs]:
    """The starts of the runs, and the rests of those that get past them."""
    rests = ((run[position:], count) for run, count in runs.items() if not leaving(run[:position]))
    return changed(runs, lambda run: run[:position]), tally(rests)


def _turns(runs: Runs, depth: int) -> Block | None:
    """An operation that is called at a few places of a run, as in `log, work, log`."""
    numbered = changed(runs, number_turns)
    if numbered == runs or max(event.turn for run in numbered for event in run) >= _FEW_TURNS:
        return None
    return _sequence(numbered, depth)


def _rounds(run: Run, head: Symbol | None) -> list[Run]:
    """The run, cut before each `head`, or before every event."""
    starts = [at for at, event in enumerate(run) if head is None or symbol(event) == head]
    return [run[start:stop] for start, stop in zip(starts, [*starts[1:], len(run)], strict=False)]


def _head(runs: Runs) -> Symbol | None:
    """The symbol that starts every run, if it also comes again."""
    heads = {symbol(run[0]) for run in runs if run}
    head = heads.pop()
    again = any(symbol(event) == head for run in runs for event in run[1:])
    return head if again and not heads else None


def _retries_a_block(runs: Runs) -> bool:
    """Whether the first call comes again only ever after a failure of some later one."""
    if (head := _head(runs)) is None:
        return False
    ends = [done[-1] for run in runs for done in _rounds(run, head)[:-1]]
    return all(end.survived and not end.handler for end in ends) and any(symbol(end) != head for end in ends)


def _regular_loop(runs: Runs, depth: int) -> Block | None:
    """Rounds that are all alike, or attempts at one block."""
    if _retries_a_block(runs):
        return None if () in runs else _guarded(runs, depth, _block_retry)
    if (head := _head(runs)) is None:
        return None
    whole = {
        outline(done)
        for run in runs
        for done in _rounds(run, head)
        if not done[-1].failure and not leaving(done)
    }
    return _loop(runs, depth, head) if len(whole) <= 1 else None


def _varied_loop(runs: Runs, depth: int) -> Block | None:
    """Rounds that differ, where what one round does says nothing about the next."""
    for head in dict.fromkeys((_head(runs), None)):
        sequels: dict[object, Counter[object]] = {}
        shapes: list[Counter[object]] = [Counter(), Counter()]
        rounds = 0
        for run, count in runs.items():
            parts = _rounds(run, head)
            rounds = max(rounds, len(parts))
            for done, following in zip(parts, [*parts[1:], ()], strict=False):
                if not leaving(done):
                    shapes[bool(following)][outline(done)] += count
                    if following:
                        sequels.setdefault(outline(done), Counter())[outline(following)] += count
        starts: Counter[object] = Counter()
        for run, count in runs.items():
            starts[outline(_rounds(run, head)[0])] += count
        unrelated = max(evidence_of_difference(shapes), evidence_of_difference([starts, *sequels.values()]))
        repeats = any(done in following for done, following in sequels.items())
        if rounds > 1 and repeats and unrelated < STRONG / 2:
            return _loop(runs, depth, head)
    return None


def _loop(runs: Runs, depth: int, head: Symbol | None) -> Block:
    def loop(inner: Runs, depth: int) -> Block:
        finished: Counter[int] = Counter()
        interrupted: Counter[int] = Counter()
        rounds: Runs = Counter()
        for run, count in inner.items():
            parts = _rounds(run, head)
            (interrupted if leaving(run) else finished)[len(parts)] += count
            for part in parts:
                rounds[part] += count
        return [Loop(finished, interrupted, _divide(rounds, depth))]

    # If no run goes on to another round after surviving a failure, the `try` is around the loop.
    goes_on = any(event.survived for run in runs for event in run[:-1])
    return loop(runs, depth) if goes_on else _guarded(runs, depth, loop)


def _block_retry(runs: Runs, depth: int) -> Block:
    head = _head(runs)
    attempts: Counter[tuple[tuple[str, ...], str | None]] = Counter()
    bodies: Runs = Counter()
    for run, count in runs.items():
        parts = list(map(unsurvived, _rounds(run, head)))
        attempts[tuple(filter(None, map(leaving, parts[:-1]))), leaving(parts[-1])] += count
        for part in parts:
            bodies[part] += count
    return [retry_of(attempts, None, _divide(bodies, depth))]


def _guarded(runs: Runs, depth: int, learn: Callable[[Runs, int], Block]) -> Block:
    """`learn` the runs, inside a `try` if some survive the failure of their last event."""
    coverage = coverage_of(runs.items())
    if not coverage:
        return learn(runs, depth)
    handlers: dict[str, Runs] = {failure: Counter() for failure in coverage}
    for run, count in runs.items():
        if run and run[-1].survived and run[-1].failure:
            handlers[run[-1].failure][run[-1].handler] += count
    catches: dict[frozenset[object], tuple[list[str], Runs]] = {}
    for failure, handled in handlers.items():
        openings = frozenset(run[0].subject for run in handled if run)
        types, together = catches.setdefault(openings, ([], Counter()))
        types.append(failure)
        together.update(handled)
    body = learn(changed(runs, unsurvived), depth + 1)
    return [
        Try(body, coverage, [(types, _handler(handled, depth + 1)) for types, handled in catches.values()])
    ]


def _handler(runs: Runs, depth: int) -> Block:
    return learn_block(runs, depth) if depth < _DEEPEST or not any(runs) else _flow(runs, depth)


def _single(runs: Runs, depth: int) -> Block:
    """Runs of one event each, all of one subject."""
    events: Counter[Event] = Counter({run[0]: count for run, count in runs.items()})
    subject = next(iter(events)).subject
    block = _call(subject, events) if isinstance(subject, Operation) else _parallel(subject, events, depth)
    failures: Counter[str] = Counter()
    for event, count in events.items():
        if event.then_fails:
            failures[event.then_fails] += count
    if failures:
        trials = sum(count for event, count in events.items() if not event.failure)
        block.append(
            Check(subject if isinstance(subject, Operation) else subject.members[0], failures, trials)
        )
    return block


def _call(operation: Operation, events: Counter[Event]) -> Block:
    attempts: Counter[tuple[tuple[str, ...], str | None]] = Counter()
    for event, count in events.items():
        attempts[event.retried, event.failure] += count
    if any(retried for retried, _ in attempts):
        return [retry_of(attempts, operation, [Call(operation)])]
    return [Call(operation)]


def _parallel(together: Together, events: Counter[Event], depth: int) -> Block:
    lanes: list[Runs] = [Counter() for _ in together.plans]
    widths: Counter[int] = Counter()
    for event, count in events.items():
        widths[len(event.lanes)] += count
        for at, run in event.lanes:
            lanes[at][run] += count
    if together.lane_of is None:
        lane = learn_block(lanes[0], depth + 1)
        return lane if set(widths) == {1} else [FanOut(widths, lane)]
    for runs in lanes:
        if absent := events.total() - runs.total():
            runs[()] = absent
    blocks = [block for runs in lanes if (block := learn_block(runs, depth + 1))]
    return [Parallel(blocks)] if len(blocks) > 1 else blocks[0]


def _flow(runs: Runs, depth: int) -> Block:
    """A state for each symbol, and the transitions as counted."""
    numbers: dict[Symbol, int] = {}
    visits: list[Runs] = []
    onward: list[Counter[int | None]] = []
    recovery: list[Counter[int | None]] = []
    start: Counter[int | None] = Counter()
    for run, count in changed(runs, without_handlers).items():
        transitions: Counter[int | None] | None = start
        for event in run:
            state = numbers.setdefault(symbol(event), len(numbers))
            if state == len(visits):
                visits.append(Counter())
                onward.append(Counter())
                recovery.append(Counter())
            if transitions is not None:
                transitions[state] += count
            visits[state][event,] += count
            transitions = recovery[state] if event.survived else None if leaving((event,)) else onward[state]
        if transitions is not None:
            transitions[None] += count
    states = [
        State(
            _single(changed(seen, unsurvived), depth + 1), after_ok, coverage_of(seen.items()), after_failure
        )
        for seen, after_ok, after_failure in zip(visits, onward, recovery, strict=True)
    ]
    return [Flow(start, states)]
