"""What a file declares, as a tree: the outline, and the things that a name can refer to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from relc.diagnostics import Span
from relc.syntax import tree


@dataclass(eq=False)
class Symbol:
    kind: str
    """The keyword that declares it, or `argument`."""
    name: tree.Name
    node: Any
    """Its part of the syntax tree."""
    owner: Symbol | None
    children: list[Symbol] = field(default_factory=list)

    @property
    def span(self) -> Span:
        span: Span = self.node.span
        return span

    def with_descendants(self) -> Iterator[Symbol]:
        yield self
        for child in self.children:
            yield from child.with_descendants()


_KINDS = {
    tree.Param: "param",
    tree.Interface: "interface",
    tree.Signature: "service",
    tree.Component: "component",
    tree.Port: "requires",
    tree.Service: "service",
    tree.Instance: "instance",
    tree.Resource: "resource",
    tree.Scenario: "scenario",
    tree.Variant: "variant",
    tree.Campaign: "campaign",
    tree.Team: "team",
    tree.Step: "step",
    tree.State: "state",
}


def outline(file: tree.File) -> list[Symbol]:
    return [symbol for declaration in file.declarations for symbol in _symbols(declaration, None)]


def _symbols(node: Any, owner: Symbol | None) -> list[Symbol]:
    if isinstance(node, tree.Failures):
        return [Symbol("failure", name, name, owner) for name in node.names]
    if type(node) not in _KINDS:
        return []
    symbol = Symbol(_KINDS[type(node)], node.name, node, owner)
    symbol.children += [Symbol("argument", name, name, symbol) for name in getattr(node, "arguments", ())]
    for part in _parts(node):
        symbol.children += _symbols(part, symbol)
    return [symbol]


def _parts(node: Any) -> Iterator[Any]:
    match node:
        case tree.Interface():
            yield from node.services
        case tree.Component():
            yield from node.members
        case tree.Variant():
            yield from node.changes
        case tree.Campaign():
            yield from node.teams
        case tree.Service() | tree.Scenario():
            for statement in tree.statements_in(node.body):
                yield from statement.states if isinstance(statement, tree.Flow) else (statement,)
