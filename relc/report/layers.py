"""Sugiyama's layered drawing of a graph without cycles: assign layers, order each layer, then space it out.

Arrows run `along` from layer to layer, and the members of a layer stand side by side `across`.
"""

from __future__ import annotations

from bisect import bisect_right, insort
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import isotonic_regression

_SWEEPS = 12
_LANE = 7.0
"""Between an arrow that passes through a layer and its neighbours."""


class Point(NamedTuple):
    along: float
    across: float


@dataclass(eq=False)
class Member:
    """A box; without a size, a point that arrows pass through."""

    length: float = 0.0
    breadth: float = 0.0
    layer: int = 0
    along: float = 0.0
    """Of its near side."""
    across: float = 0.0
    """Of its middle."""
    before: list[_Tie] = field(default_factory=list)
    after: list[_Tie] = field(default_factory=list)


class End(NamedTuple):
    member: Member
    offset: float = 0.0
    """From the member's middle."""


class Connector(NamedTuple):
    tail: End
    head: End
    kind: Hashable = None
    """Only connectors of one kind share a lane."""


class _Tie(NamedTuple):
    """To a member of the next or the previous layer."""

    offset: float
    other: End


class Spacing(NamedTuple):
    between_layers: float
    between_boxes: float
    widest_layer: float = float("inf")
    """Boxes that would make a layer broader move on to the next."""


class Doors(NamedTuple):
    """The points on the two sides of a frame through which arrows come in and go out."""

    entries: list[Member]
    exits: list[Member]
    keep_order: bool


class Layered:
    """Making one sets the position of each member."""

    def __init__(
        self, boxes: Sequence[Member], doors: Doors, connectors: Sequence[Connector], spacing: Spacing
    ) -> None:
        self._spacing = spacing
        inner = _assign_layers(boxes, connectors, spacing)
        self._layers = [list(doors.entries), *inner, list(doors.exits)]
        for index, layer in enumerate(self._layers):
            for member in layer:
                member.layer = index
        self._passes = self._thread(connectors)
        self._order(doors.keep_order)
        self.breadth = self._spread()
        self._bands: list[tuple[float, float]] = []
        self.length = self._stack()

    def route(self, connector: Connector) -> list[Point]:
        """It runs straight within each layer, so it meets no box."""
        tail, head = connector.tail, connector.head
        start, finish = tail.member.across + tail.offset, head.member.across + head.offset
        points = [
            Point(tail.member.along + tail.member.length, start),
            Point(self._bands[tail.member.layer][1], start),
        ]
        for member in self._passes[connector]:
            points += [Point(along, member.across) for along in self._bands[member.layer]]
        return [*points, Point(self._bands[head.member.layer][0], finish), Point(head.member.along, finish)]

    def _thread(self, connectors: Sequence[Connector]) -> dict[Connector, list[Member]]:
        """Give each connector a point in every layer that it passes through."""
        lanes: dict[Hashable, Member] = {}
        passes: dict[Connector, list[Member]] = {}
        ties: dict[tuple[End, End], None] = {}
        tails, heads = Counter(it.tail for it in connectors), Counter(it.head for it in connectors)
        for connector in connectors:
            passes[connector] = []
            # Those in one lane all come from one end or all go to one, so it stays clear who calls whom.
            shared = (
                ("from", connector.tail) if tails[connector.tail] > heads[connector.head] else connector.head
            )
            for layer in range(connector.tail.member.layer + 1, connector.head.member.layer):
                key = (shared, connector.kind, layer)
                if key not in lanes:
                    lanes[key] = Member(layer=layer)
                    self._layers[layer].insert(len(self._layers[layer]) // 2, lanes[key])
                passes[connector].append(lanes[key])
            ends = [connector.tail, *map(End, passes[connector]), connector.head]
            ties.update(dict.fromkeys(pairwise(ends)))
        for tail, head in ties:
            tail.member.after.append(_Tie(tail.offset, head))
            head.member.before.append(_Tie(head.offset, tail))
        return passes

    def _order(self, keep_doors: bool) -> None:
        """Sort each layer by where its members' neighbours are, to and fro, and keep the fewest crossings."""
        movable = self._layers[1:-1] if keep_doors else self._layers
        for layer in self._layers:
            self._pack(layer)
        fewest, best = self._crossings(), [list(layer) for layer in self._layers]
        for sweep in range(_SWEEPS):
            backwards = sweep % 2 == 1
            for layer in reversed(movable) if backwards else movable:
                layer.sort(key=lambda member: _wanted(member, member.after if backwards else member.before))
                self._pack(layer)
            if (crossings := self._crossings()) < fewest:
                fewest, best = crossings, [list(layer) for layer in self._layers]
        self._layers = best
        for layer in best:
            self._pack(layer)

    def _crossings(self) -> int:
        count = 0
        for layer in self._layers:
            ties = sorted(
                (member.across + offset, other.member.across + other.offset)
                for member in layer
                for offset, other in member.after
            )
            heads: list[float] = []
            for _, head in ties:
                count += len(heads) - bisect_right(heads, head)
                insort(heads, head)
        return count

    def _packed(self, layer: Sequence[Member]) -> tuple[list[float], float]:
        """The members' middles if they stand as close as they may, and the breadth of them all."""
        middles = [layer[0].breadth / 2] if layer else []
        for first, second in pairwise(layer):
            gap = self._spacing.between_boxes if first.breadth and second.breadth else _LANE
            middles.append(middles[-1] + (first.breadth + second.breadth) / 2 + gap)
        return middles, middles[-1] + layer[-1].breadth / 2 if layer else 0.0

    def _pack(self, layer: Sequence[Member]) -> None:
        middles, breadth = self._packed(layer)
        for member, middle in zip(layer, middles, strict=True):
            member.across = middle - breadth / 2

    def _spread(self) -> float:
        """Move members toward their neighbours, within the broadest layer. With the order and the least
        distances given, the nearest positions are an isotonic regression."""
        layers = [(layer, *self._packed(layer)) for layer in self._layers if layer]
        broadest = max((breadth for _, _, breadth in layers), default=0.0)
        for layer, _, _ in layers:
            for member in layer:
                member.across += broadest / 2
        for sweep in range(2 * _SWEEPS):
            for layer, middles, breadth in reversed(layers) if sweep % 2 else layers:
                wanted = np.array([_wanted(member, member.before + member.after) for member in layer])
                weights = [(len(it.before + it.after) + 0.01) * (1 if it.breadth else 3) for it in layer]
                shifts = isotonic_regression(wanted - middles, weights=weights).x.clip(0, broadest - breadth)
                for member, middle, shift in zip(layer, middles, shifts.tolist(), strict=True):
                    member.across = middle + shift
        return broadest

    def _stack(self) -> float:
        along = 0.0
        for index, layer in enumerate(self._layers):
            length = max((member.length for member in layer), default=0.0)
            self._bands.append((along, along + length))
            for member in layer:
                member.along = along
            # Arrows that bend far need more room, or they could not be told apart.
            bends = [abs(m.across + own - o.member.across - o.offset) for m in layer for own, o in m.after]
            bend, usual = max(bends, default=0.0), self._spacing.between_layers
            if 0 < index < len(self._layers) - 2:
                along += length + min(max(usual, bend / 8), 1.5 * usual)
            else:
                along += length + min(bend / 2, usual)
        return along


def _wanted(member: Member, ties: Sequence[_Tie]) -> float:
    places = [other.member.across + other.offset - offset for offset, other in ties]
    return fmean(places) if places else member.across


def _assign_layers(
    boxes: Sequence[Member], connectors: Sequence[Connector], spacing: Spacing
) -> list[list[Member]]:
    calls = nx.DiGraph()
    calls.add_nodes_from(boxes)
    calls.add_edges_from((tail.member, head.member) for tail, head, _ in connectors)
    calls.remove_nodes_from([member for member in calls if not member.breadth])
    # Depth first, so that a box which must wait for room stays near its callers.
    visit = {box: index for index, box in enumerate(nx.dfs_preorder_nodes(calls))}
    order = list(nx.lexicographical_topological_sort(calls, visit.get))
    taken = [0.0] * len(boxes)

    def has_room(layer: int, box: Member) -> bool:
        return not taken[layer] or taken[layer] + box.breadth <= spacing.widest_layer

    for box in order:
        box.layer = max((caller.layer + 1 for caller in calls.pred[box]), default=0)
        while not has_room(box.layer, box):
            box.layer += 1
        taken[box.layer] += box.breadth + spacing.between_boxes
    for box in reversed(order):
        if calls.out_degree(box) > calls.in_degree(box):
            latest = min(callee.layer for callee in calls.succ[box]) - 1
            if latest > box.layer and has_room(latest, box):
                box.layer = latest
                taken[latest] += box.breadth + spacing.between_boxes
    layers: dict[int, list[Member]] = {}
    for box in visit:
        layers.setdefault(box.layer, []).append(box)
    return [layers[index] for index in sorted(layers)]
