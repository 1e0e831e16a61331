"""What the order of events in many runs shows: parts that follow each other, or that exclude each other."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from itertools import pairwise

import networkx as nx

from relc.learn.evidence import STRONG, evidence_of_difference
from relc.learn.runs import Event, Run, Runs, leaving

Symbol = Hashable
_MOST_COMPARED = 30
"""Optional parts that lie further apart than this are not tested for going together."""
_MOST_COMPARISONS = 2_000_000


def symbol(event: Event) -> Symbol:
    return (event.subject, event.turn)


def tally(pairs: Iterable[tuple[Run, int]]) -> Runs:
    runs: Runs = Counter()
    for run, count in pairs:
        runs[run] += count
    return runs


def changed(runs: Runs, change: Callable[[Run], Run]) -> Runs:
    return tally((change(run), count) for run, count in runs.items())


class Order:
    """Which symbol directly follows which. The nodes are numbers, so that no result depends on hashes."""

    def __init__(self, runs: Runs) -> None:
        self._numbers: dict[Symbol, int] = {}
        edges: dict[tuple[int, int], None] = {}
        for run in runs:
            numbers = [self._numbers.setdefault(symbol(event), len(self._numbers)) for event in run]
            edges |= dict.fromkeys(pairwise(numbers))
        self._graph = nx.DiGraph()
        self._graph.add_nodes_from(self._numbers.values())
        self._graph.add_edges_from(edges)

    def alternatives(self) -> dict[Symbol, int]:
        """For each symbol the number of its group, where no run has symbols of two groups."""
        return self._numbered(nx.weakly_connected_components(self._graph))

    def phases(self) -> dict[Symbol, int]:
        """For each symbol the number of its phase, where all of a phase can lead to all of the later ones."""
        condensed = nx.condensation(self._graph)
        order = list(nx.topological_sort(condensed))
        position = {node: at for at, node in enumerate(order)}
        reach: dict[int, int] = {}
        for node in reversed(order):
            reach[node] = 0
            for successor in condensed.successors(node):
                reach[node] |= reach[successor] | 1 << position[successor]
        phases: list[set[int]] = [set()]
        common = everything = (1 << len(order)) - 1
        for at, node in enumerate(order, 1):
            phases[-1] |= condensed.nodes[node]["members"]
            common &= reach[node]
            if common >> at == everything >> at:
                phases.append(set())
        return self._numbered(phases)

    def _numbered(self, groups: Iterable[set[int]]) -> dict[Symbol, int]:
        group_of = {node: number for number, group in enumerate(groups) for node in group}
        return {found: group_of[node] for found, node in self._numbers.items()}


def split_phases(runs: Runs, phase_of: dict[Symbol, int]) -> list[Runs]:
    """Each phase's part of every run that got so far."""
    parts: list[Runs] = [Counter() for _ in range(max(phase_of.values()) + 1)]
    ends = [0] * len(parts)
    for run, count in runs.items():
        for phase, piece in _pieces(run, phase_of).items():
            parts[phase][piece] += count
        ends[_reach(run, phase_of, len(parts))] += count
    reached = runs.total()
    for part, ended in zip(parts, ends, strict=True):
        if skipped := reached - part.total():
            part[()] = skipped
        reached -= ended
    return parts


def _pieces(run: Run, phase_of: dict[Symbol, int]) -> dict[int, Run]:
    pieces: dict[int, list[Event]] = {}
    for event in run:
        pieces.setdefault(phase_of[symbol(event)], []).append(event)
    return {phase: tuple(events) for phase, events in pieces.items()}


def _reach(run: Run, phase_of: dict[Symbol, int], phases: int) -> int:
    """The last phase of which the run shows whether it is entered."""
    return phase_of[symbol(run[-1])] if leaving(run) else phases - 1


def guarded_phases(runs: Runs, phase_of: dict[Symbol, int]) -> list[tuple[int, int]]:
    """Ranges of phases that one `try` is around: a failure that is survived in the first skips the others."""
    phases = max(phase_of.values()) + 1
    resumed: dict[int, int] = {}
    survivals: Counter[int] = Counter()
    entered: Counter[int] = Counter()
    untroubled = 0
    for run, count in runs.items():
        pieces = _pieces(run, phase_of)
        for (phase, piece), later in zip(pieces.items(), [*list(pieces)[1:], phases], strict=False):
            if piece[-1].survived:
                resumed[phase] = min(resumed.get(phase, phases), later)
                survivals[phase] += 0 if leaving(piece) else count
        if not any(event.failure or event.then_fails for event in run):
            untroubled += count
            entered.update(dict.fromkeys(pieces, count))
    ranges = []
    for first, later in resumed.items():
        # Skipping a phase tells something only if it would be unlikely by chance.
        chances = ((1 - entered[phase] / max(untroubled, 1), phase) for phase in range(first + 1, later))
        if skipped := [phase for chance, phase in chances if chance ** survivals[first] < 0.05]:
            ranges.append((first, skipped[-1]))
    return ranges


def linked_phases(runs: Runs, phase_of: dict[Symbol, int], by_opening: bool) -> list[tuple[int, int]]:
    """Ranges of phases whose two ends are not entered independently; `by_opening`, nor by which call."""
    phases = max(phase_of.values()) + 1

    def way_in(piece: Run) -> Symbol:
        return (symbol(piece[0]) if by_opening else True) if piece else None

    varied = [at for at, part in enumerate(split_phases(runs, phase_of)) if len(set(map(way_in, part))) > 1]
    counts: Counter[tuple[tuple[tuple[int, Symbol], ...], int]] = Counter()
    for run, count in runs.items():
        ways = tuple([(phase, way_in(piece)) for phase, piece in _pieces(run, phase_of).items()])
        counts[ways, _reach(run, phase_of, phases)] += count
    patterns = [(dict(ways), reach, count) for (ways, reach), count in counts.items()]
    ranges = []
    nearest = max(1, min(_MOST_COMPARED, _MOST_COMPARISONS // (len(patterns) * len(varied) + 1)))
    for at, first in enumerate(varied):
        for last in varied[at + 1 : at + 1 + nearest]:
            table: dict[Symbol, Counter[Symbol]] = {}
            for entered, reach, count in patterns:
                if reach >= last:
                    table.setdefault(entered.get(first), Counter())[entered.get(last)] += count
            # Neighbours that come and go together are linked however few the runs.
            together = None in table and all(
                (one is None) == (other is None) for one in table for other in table[one]
            )
            if (together and last == first + 1) or evidence_of_difference(list(table.values())) > STRONG:
                ranges.append((first, last))
    return ranges


def merge_phases(phase_of: dict[Symbol, int], ranges: list[tuple[int, int]]) -> dict[Symbol, int]:
    joined = {phase for first, last in set(ranges) for phase in range(first + 1, last + 1)}
    numbers = [0]
    for phase in range(1, max(phase_of.values()) + 1):
        numbers.append(numbers[-1] + (phase not in joined))
    return {found: numbers[phase] for found, phase in phase_of.items()}


def number_turns(run: Run) -> Run:
    """Tell the first stretch of calls of an operation from the second, and so on."""
    stretches: Counter[object] = Counter()
    events = []
    for event, before in zip(run, (None, *run), strict=False):
        stretches[event.subject] += before is None or before.subject is not event.subject
        events.append(event._replace(turn=stretches[event.subject] - 1))
    return tuple(events)


def outline(run: Run) -> tuple[Symbol, ...]:
    """The run's symbols, without immediate repeats."""
    symbols = list(map(symbol, run))
    return tuple(found for found, before in zip(symbols, (None, *symbols), strict=False) if found != before)
