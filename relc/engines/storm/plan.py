"""Each measure as properties of a chain."""

from collections.abc import Sequence
from typing import NamedTuple

from relc.diagnostics import Diagnostic, error
from relc.engines.storm.process import Question
from relc.ir.graph import OK, Graph
from relc.ir.measures import Measure
from relc.targets.chain import Chain, View, has_lasting_failures
from relc.targets.chain.program import LONGEST, SHIFTED
from relc.targets.commands import one_of
from relc.targets.prism import regions

TIME = 'R{"time"}=? [F "done"]'
_OTHER_ENGINES = "use `--engine native` or `--engine sim`"


class Recipe(NamedTuple):
    value: Question
    divisor: Question | None = None
    obstacle: Question | None = None
    """The value is right only if this probability is 0."""


def inexpressible(measure: Measure) -> Diagnostic | None:
    if measure.statistic == "mean":
        return None
    message = f"a Markov chain has only the mean of `{measure.kind}`, and not its distribution"
    return error("unsupported", message, None, _OTHER_ENGINES)


def overlapping(measure: Measure) -> Diagnostic:
    message = f"`{measure.kind}` needs the longest branch of a `parallel` or `vote`, which a Markov chain cannot take"
    return error("unsupported", message, None, _OTHER_ENGINES)


def group_by_view(model: Graph, measures: Sequence[Measure], has_pctl: bool) -> dict[View, list[Measure]]:
    """The chains to build. The first is the one that `relc compile` writes, if it is needed."""

    def subjects(kind: str) -> list[str]:
        return list(dict.fromkeys(measure.subject or "" for measure in measures if measure.kind == kind))

    whole = View(doubts=True)
    timing = View(timing=True) if has_lasting_failures(model) else whole
    groups: dict[View, list[Measure]] = {whole: []} if has_pctl else {}
    for measure in measures:
        view = timing if measure.in_timing_view else whole
        if measure.kind == "blame":
            view = whole._replace(blames=tuple(subjects("blame")))
        elif measure.kind == "visits":
            view = View(timing=True, visits=frozenset(subjects("visits")))
        elif measure.kind == "survival":
            view = View(timing=True, survivor=measure.subject)
        groups.setdefault(view, []).append(measure)
    return groups


class Plan:
    """The recipes for one chain, and the labels and rewards that they need beyond the usual ones."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.labels: dict[str, str] = {}
        self.rewards: dict[str, str] = {}
        longest, shifted = regions(chain, [LONGEST, SHIFTED])
        self._longest, self._shifted = (
            None if found == "false" else self._label(found) for found in (longest, shifted)
        )
        self.doubt = _eventually(self._label(f"{chain.doubt.name}=1")) if chain.doubt else None
        """The chance that ageing in branches has made a difference."""

    def recipe(self, measure: Measure) -> Recipe:
        chain, subject = self._chain, measure.subject or ""
        match measure.kind:
            case "reliability":
                return Recipe(_eventually("ok"))
            case "failure":
                return Recipe(
                    _eventually("failed" if measure.outcome is None else self._ending(measure.outcome))
                )
            case "blame":
                assert chain.origin
                origins = one_of(
                    chain.origin.name, [code for blamed, code in chain.origins.items() if subject in blamed]
                )
                return Recipe(_eventually(self._label(f"pc=DONE & ({origins})")))
            case "visits":
                return Recipe(
                    self._reward(
                        f"{one_of('pc', [place.pc for place in chain.locations if place.counts == subject])} : 1"
                    )
                )
            case "time":
                return self._time(measure.outcome)
        name = chain.resources[subject]
        used = _eventually(f"uses_{name}")
        if measure.kind == "used":
            return Recipe(used)
        if measure.kind == "busy":
            return Recipe(Question(f'R{{"busy_{name}"}}=? [F "done"]'))
        late = Question(f'P=? [F ("{self._shifted}" & P>0 [F "uses_{name}"])]') if self._shifted else None
        if measure.kind == "usage":
            return Recipe(self._seconds()._replace(weight=used.formula), obstacle=late)
        expired = " | ".join(f"{thing.variable.name}=1" for thing in chain.things)
        outlived = self._label(f"in_{name} & ({expired or 'false'})")
        return Recipe(Question(f'P=? [!"{outlived}" U "done"]'), obstacle=late if expired else None)

    def _time(self, outcome: int | None) -> Recipe:
        if outcome is None:
            return Recipe(self._seconds(), obstacle=_eventually(self._longest) if self._longest else None)
        ending = _eventually(self._ending(outcome))
        obstacle = (
            Question(f'P=? [F ("{self._longest}" & P>0 [F "{self._ending(outcome)}"])]')
            if self._longest
            else None
        )
        return Recipe(self._seconds()._replace(weight=ending.formula), ending, obstacle)

    def _seconds(self) -> Question:
        """The file has no "time" if some runs have overlapping branches, but others may be asked about."""
        return self._reward("true : f_seconds") if self._longest else Question(TIME)

    def _ending(self, outcome: int) -> str:
        return "ok" if outcome == OK else f"failed_{list(self._chain.types.values())[outcome - 1]}"

    def _label(self, condition: str) -> str:
        name = f"asked_{len(self.labels)}"
        self.labels[name] = condition
        return name

    def _reward(self, item: str) -> Question:
        name = f"asked_{len(self.rewards)}"
        self.rewards[name] = item
        return Question(f'R{{"{name}"}}=? [F "done"]')


def _eventually(label: str) -> Question:
    return Question(f'P=? [F "{label}"]')
