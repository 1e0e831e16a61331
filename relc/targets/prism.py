"""The chain in the PRISM language, in the part of it that both PRISM and Storm read."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import groupby
from pathlib import PurePath
from typing import Any, NamedTuple

from relc.diagnostics import Span
from relc.display import show
from relc.ir.graph import Graph
from relc.targets import commands
from relc.targets.chain import Chain
from relc.targets.chain.constants import Constant
from relc.targets.chain.program import Location
from relc.targets.chain.states import State
from relc.targets.chain.terms import PRODUCT, as_double, number
from relc.targets.extras import Extras, is_timing_view
from relc.targets.rendering import render

_MOST_LISTED = 60
"""Longer tables are written as balanced trees, which the tools evaluate faster and without deep recursion."""


class Entry(NamedTuple):
    """A part of the module."""

    heading: str | None
    comments: list[str]
    commands: list[tuple[str, list[str]]]


def write_model(
    model: Graph,
    chain: Chain,
    extras: Extras,
    labels: Mapping[str, str] = {},
    rewards: Mapping[str, str] = {},
) -> str:
    """`labels` and `rewards` are further ones, each with the condition for its states."""
    is_packed = sum(len(location.commands) for location in chain.locations) > commands.MOST_PLAIN_COMMANDS
    timed = [location for location in chain.locations if location.time]
    listed = [
        (location.pc, _seconds(location), _describe(location)) for location in timed[: _MOST_LISTED + 1]
    ]
    all_times = ((location.pc, _seconds(location)) for location in chain.locations)
    return render(
        "prism/model.pm.j2",
        source=model.scenarios[0].span.source.name,
        chain=chain,
        extras=extras,
        is_timing_view=is_timing_view(model, chain),
        constants=[_constant(found, chain) for found in chain.constants],
        is_packed=is_packed,
        entries=_packed_entries(chain) if is_packed else _plain_entries(chain),
        times=listed if len(timed) <= _MOST_LISTED else [],
        other_times="0" if len(timed) <= _MOST_LISTED else commands.by_key("pc", list(all_times)),
        resources=[
            (name, condition)
            for name, condition in zip(
                chain.resources.values(), regions(chain, list(chain.resources)), strict=True
            )
        ],
        usage={
            chain.resources[name]: _weights(chain, extras.usage[name])
            for name in chain.resources
            if name in extras.usage
        },
        labels=labels,
        rewards=rewards,
    )


def write_properties(model: Graph, chain: Chain, extras: Extras) -> str:
    return render(
        "prism/properties.props.j2",
        source=model.scenarios[0].span.source.name,
        chain=chain,
        extras=extras,
        is_timing_view=is_timing_view(model, chain),
    )


def regions(chain: Chain, names: list[str]) -> list[str]:
    """For each resource, the condition for its being in use."""
    addresses: dict[str, list[int]] = {name: [] for name in names}
    for location in chain.locations:
        for name in location.context.inside & addresses.keys():
            addresses[name].append(location.pc)
    conditions = []
    for name, pcs in addresses.items():
        condition = commands.one_of("pc", pcs)
        if callers := chain.callers_inside.get(name):
            calls = groupby(callers, key=lambda caller: caller[0])
            texts = [commands.one_of(back.name, [index for _, index in own]) for back, own in calls]
            called = commands.joined(texts, "|") if len(texts) > 1 else f"({texts[0]})"
            condition = f"{f'{condition} | ' if pcs else ''}(pc!=DONE & {called})"
        conditions.append(condition)
    return conditions


def _where(span: Span) -> str:
    return f"{PurePath(span.source.name).name}:{span.line}"


def _describe(location: Location) -> str:
    return f"{location.note} ({_where(location.span)})" if location.span else location.note


def _heading(location: Location) -> str | None:
    if not (service := location.context.service):
        return None
    return (
        f"{'service' if service.instance else 'scenario'} {location.context.title} ({_where(service.span)})"
    )


def _plain_entries(chain: Chain) -> Iterator[Entry]:
    for _, locations in groupby(chain.locations, key=lambda location: location.context.service):
        for index, location in enumerate(locations):
            own = [commands.plain(location, command, chain) for command in location.commands]
            yield Entry(None if index else _heading(location) or "", [_describe(location)], own)


def _packed_entries(chain: Chain) -> Iterator[Entry]:
    for locations, guard, branches in commands.packed(chain):
        key = [
            f"{place.pc}: {f'{place.context.title}, ' * bool(place.context.title)}{_describe(place)}"
            for place in locations
        ]
        yield Entry("", key, [(guard, branches)])


def _constant(constant: Constant, chain: Chain) -> dict[str, Any]:
    term, definition, parameter = constant
    remark = ""
    if parameter:
        remark = f"{parameter.name} ({_where(parameter.span)})"
        if definition is None:
            remark += f", {show(term.value, parameter.dimension)} in the model"
        elif term in chain.folded:
            remark += "; worked into other numbers, so change it with --set or --keep, not here"
    text = definition and definition.text
    return {"type": "int" if term.is_int else "double", "name": term.text, "text": text, "remark": remark}


def _seconds(location: Location) -> str:
    if not location.time:
        return "0"
    if not location.backoff:
        return location.time.within(PRODUCT)
    factor, count = location.backoff
    return f"{location.time.within(PRODUCT)}*pow({as_double(factor)}, {count.name}-1)"


def _weights(chain: Chain, weights: Mapping[State, float]) -> list[tuple[str, str]]:
    """The items of a usage reward: guards, and what the time is multiplied by."""
    names = ["pc", *(variable.name for variable in chain.variables)]
    texts = {weight: number(Fraction(f"{weight:.15g}")).text for weight in set(weights.values())}
    rows = [(state, texts[weights[state]]) for state in sorted(weights)]
    places = [
        (pc, commands.by_state(names, list(own))) for pc, own in groupby(rows, key=lambda row: row[0][0])
    ]
    if len(places) > _MOST_LISTED:
        return [("true", commands.by_key("pc", places))]
    certain = [pc for pc, weight in places if weight == "1"]
    items = [(f"pc={pc}", weight) for pc, weight in places if weight not in ("0", "1")]
    return [(commands.one_of("pc", certain), "1")] * bool(certain) + items
