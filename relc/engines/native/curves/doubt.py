"""What tables leave out, carried from the leaves up to a whole run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from relc import limits
from relc.engines.native.curves.draws import TABLE_ERROR, TABLE_TAIL_ERROR
from relc.engines.native.curves.frequencies import Array
from relc.engines.native.reach import Reach
from relc.ir import graph
from relc.ir.graph import Node

FAR_TAIL = 1e-7
"""Below this probability a table's error stops shrinking with the tail."""
MANY_DRAWS = 30
"""A table's errors cancel within each cell, so more draws than this add nothing but the error of its mean."""
_LOST_TAIL = 1e-12
"""What a table loses to rounding. The longest of many branches looks that far into the tail."""


class Doubt(NamedTuple):
    chance: float = 0.0
    """The most by which a cumulative probability may be off."""
    tail: float = 0.0
    """The same as a share of the probability above, with `FAR_TAIL` added to that."""
    mean: float = 0.0
    """As a share of the mean."""
    variance: float = 0.0
    """As a share of the variance."""
    jitter: float = 0.0
    """The error of a standard deviation that is next to nothing, as a share of the mean."""
    lost: float = 0.0
    has_tabulated_laws: bool = False

    def worst(self, other: Doubt) -> Doubt:
        return Doubt(*map(max, self, other))

    def of_chance(self, above: Array) -> Array:
        """The error of a probability, where `above` of the runs take longer."""
        found = np.minimum(self.chance, self.tail * (above + FAR_TAIL)) + self.lost
        if not self.has_tabulated_laws:
            return found
        return found + np.minimum(
            TABLE_ERROR, TABLE_TAIL_ERROR * (np.minimum(above, 1 - above + 1e-4) + FAR_TAIL)
        )


def doubt_of(reach: Reach, tables: Mapping[Node, Doubt], has_tabulated_laws: bool) -> Doubt:
    """Shares of a time do not grow when times are added, mixed or repeated, but add up where tables are nested."""
    doubts: dict[Node, Doubt] = {}
    draws: dict[Node, float] = {}
    abreast: dict[Node, float] = {}
    for node in reach.nodes if any(map(any, tables.values())) else ():
        below = [child for child in reach.children[node] if child in doubts]
        own = tables.get(node, Doubt())
        if not below and not any(own):
            continue
        doubt = Doubt(*map(max, zip(Doubt(), *(doubts[child] for child in below), strict=True)))
        counts, widths = [draws[child] for child in below], [abreast[child] for child in below]
        if node in tables:
            summed = Doubt(*(mine + theirs for mine, theirs in zip(own, doubt, strict=True)))
            doubt = summed._replace(chance=max(own.chance, doubt.chance))
            draws[node], abreast[node] = 1 + sum(counts), max(sum(widths), 1)
            limits.BRANCHES_ABREAST.check(abreast[node], node.span)
        else:
            repeats = isinstance(node, (graph.Loop, graph.Retry, graph.Flow))
            draws[node] = (
                MANY_DRAWS if repeats else max(counts) if isinstance(node, graph.Choice) else sum(counts)
            )
            abreast[node] = max(widths)
        doubts[node], draws[node] = doubt, min(draws[node], MANY_DRAWS)
    found = Doubt()
    for root in doubts.keys() & reach.roots:
        doubt = doubts[root]
        lost = _LOST_TAIL * abreast[root]
        found = found.worst(doubt._replace(chance=doubt.chance * draws[root], tail=2 * doubt.tail, lost=lost))
    return found._replace(has_tabulated_laws=has_tabulated_laws)
