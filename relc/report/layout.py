"""Placing boxes inside frames inside frames, and routing arrows between them.

Each frame is drawn in layers, innermost first, and then counts as one box of the frame around it. An arrow
leaves and enters frames through doors in their sides.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

import networkx as nx

from relc.report.layers import Connector, Doors, End, Layered, Member, Point, Spacing

_PADDING = 11.0
_TITLE = 21.0
"""Room above a frame's content."""


@dataclass(eq=False)
class Box:
    """A box that others lie in is a frame, and its size is then only the least."""

    width: float
    height: float
    frame: Box | None = field(default=None, repr=False)

    @property
    def lineage(self) -> list[Box]:
        """The frames around it, outermost first, and itself."""
        boxes = [self]
        while boxes[-1].frame:
            boxes.append(boxes[-1].frame)
        return boxes[::-1]


class Rectangle(NamedTuple):
    x: float
    y: float
    width: float
    height: float


class Layout(NamedTuple):
    width: float
    height: float
    downwards: bool
    places: dict[Box, Rectangle]
    routes: list[list[tuple[float, float]]]
    """For each arrow its points, from its source to its target."""


class _Door(NamedTuple):
    box: Box
    """The one inside that the arrows lead from or to."""
    is_exit: bool
    is_turned: bool


class _Crossing(NamedTuple):
    """An arrow in the direction of the layers."""

    frame: Box | None
    """The innermost that holds both ends."""
    tails: list[Box]
    """The boxes from that frame's own member down to the end itself."""
    heads: list[Box]
    is_turned: bool


def lay_out(
    boxes: Sequence[Box], arrows: Sequence[tuple[Box, Box]], downwards: bool, spacing: Spacing
) -> Layout:
    """A frame comes before its boxes. No arrow joins a box to itself or to a frame around it."""
    crossings = _crossings(boxes, arrows)
    attempt = _Attempt(boxes, crossings, downwards, spacing, {})
    if any(box.frame for box in boxes):
        # Only now is it known where each arrow goes outside a frame, and so how to order the doors.
        attempt = _Attempt(boxes, crossings, downwards, spacing, attempt.far_ends())
    return attempt.layout()


def _crossings(boxes: Sequence[Box], arrows: Sequence[tuple[Box, Box]]) -> list[_Crossing]:
    """Arrows that close a cycle among the members of a frame are turned round."""
    found = []
    calls = nx.DiGraph()
    calls.add_nodes_from(boxes)
    for source, target in arrows:
        tails, heads = source.lineage, target.lineage
        while tails[0] is heads[0]:
            del tails[0], heads[0]
        found.append(_Crossing(tails[0].frame, tails, heads, False))
        calls.add_edge(tails[0], heads[0])
    # A start that calls everything makes the search begin where the calls do.
    calls.add_edges_from([("start", box) for box in sorted(boxes, key=lambda box: calls.in_degree(box) > 0)])
    finished = {box: index for index, box in enumerate(nx.dfs_postorder_nodes(calls, "start"))}
    return [
        _Crossing(it.frame, it.heads, it.tails, True) if finished[it.tails[0]] < finished[it.heads[0]] else it
        for it in found
    ]


class _Attempt:
    def __init__(
        self,
        boxes: Sequence[Box],
        crossings: Sequence[_Crossing],
        downwards: bool,
        spacing: Spacing,
        far_ends: dict[_Door, float],
    ) -> None:
        self._crossings = crossings
        self._downwards = downwards
        self._members = {box: Member(*self._turned(box.width, box.height)) for box in boxes}
        self._doors: dict[Box | None, dict[_Door, Member]] = defaultdict(dict)
        self._levels: dict[Box | None, Layered] = {}
        self._insets: dict[Box | None, Point] = {None: Point(0.0, 0.0)}
        """Of a frame's content, from the frame's corner."""
        inside: dict[Box | None, list[Member]] = {None: []}
        for box in boxes:
            inside.setdefault(box.frame, []).append(self._members[box])
        visitors: dict[Box | None, list[_Crossing]] = defaultdict(list)
        for crossing in crossings:
            for frame in (crossing.frame, *crossing.tails[:-1], *crossing.heads[:-1]):
                visitors[frame].append(crossing)

        for frame in [*(box for box in reversed(boxes) if box in inside), None]:
            connectors = list(dict.fromkeys(self._connector(it, frame) for it in visitors[frame]))
            doors = sorted(self._doors[frame].items(), key=lambda item: far_ends.get(item[0], 0.0))
            entries, exits = ([at for door, at in doors if door.is_exit == side] for side in (False, True))
            self._levels[frame] = Layered(
                inside[frame], Doors(entries, exits, bool(far_ends)), connectors, spacing
            )
            if frame:
                self._enclose(frame)

        self._corners: dict[Box, Point] = {}
        for box, member in self._members.items():
            self._corners[box] = self._absolute(
                box.frame, Point(member.along, member.across - member.breadth / 2)
            )

    def far_ends(self) -> dict[_Door, float]:
        """For each door, how far across its arrows run in the next layer outside. Its own place breaks ties."""
        places: dict[_Door, list[float]] = defaultdict(list)
        for crossing in self._crossings:
            frame, tails, heads, is_turned = crossing
            points = [
                self._absolute(frame, at).across
                for at in self._levels[frame].route(self._connector(crossing, frame))
            ]
            places[_Door(tails[-1], True, is_turned)].append(points[2] + points[0] / 100)
            places[_Door(heads[-1], False, is_turned)].append(points[-3] + points[-1] / 100)
        return {door: fmean(found) for door, found in places.items()}

    def layout(self) -> Layout:
        places = {
            box: Rectangle(*self._turned(*self._corners[box]), *self._turned(member.length, member.breadth))
            for box, member in self._members.items()
        }
        routes = []
        for crossing in self._crossings:
            points = [
                self._turned(*self._absolute(frame, point))
                for frame in (*reversed(crossing.tails[:-1]), crossing.frame, *crossing.heads[:-1])
                for point in self._levels[frame].route(self._connector(crossing, frame))
            ]
            routes.append(points[::-1] if crossing.is_turned else points)
        whole = self._levels[None]
        return Layout(*self._turned(whole.length, whole.breadth), self._downwards, places, routes)

    def _turned(self, first: float, second: float) -> tuple[float, float]:
        """From x and y to along and across, or back."""
        return (second, first) if self._downwards else (first, second)

    def _absolute(self, frame: Box | None, point: Point) -> Point:
        corner, inset = self._corners[frame] if frame else Point(0.0, 0.0), self._insets[frame]
        return Point(corner.along + inset.along + point.along, corner.across + inset.across + point.across)

    def _enclose(self, frame: Box) -> None:
        level, member = self._levels[frame], self._members[frame]
        width, height = self._turned(level.length, level.breadth)
        outer_width = max(width + 2 * _PADDING, frame.width)
        member.length, member.breadth = self._turned(outer_width, height + 2 * _PADDING + _TITLE)
        self._insets[frame] = Point(*self._turned((outer_width - width) / 2, _PADDING + _TITLE))

    def _connector(self, crossing: _Crossing, frame: Box | None) -> Connector:
        """The part of an arrow that lies in this frame and in none inside it."""
        ends = []
        for boxes, is_exit in ((crossing.tails, True), (crossing.heads, False)):
            door = _Door(boxes[-1], is_exit, crossing.is_turned)
            ends.append(next(((box, door) for box in boxes if box.frame is frame), None))
        tail, head = ends
        if tail and head:
            return Connector(self._end(*tail), self._end(*head), crossing.is_turned)
        found = tail or head
        assert found is not None
        inner, outer = self._end(*found), End(self._doors[frame].setdefault(found[1], Member()))
        return Connector(inner, outer) if tail else Connector(outer, inner)

    def _end(self, box: Box, door: _Door) -> End:
        member = self._members[box]
        if box is door.box:
            # Off the middle, or the head of a turned arrow would lie on the arrows that start there.
            return End(member, min(member.breadth / 4, 16.0) if door.is_turned else 0.0)
        return End(member, self._insets[box].across + self._doors[box][door].across - member.breadth / 2)
