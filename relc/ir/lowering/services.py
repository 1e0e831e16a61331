"""Lowering each service once for each set of arguments, callees first."""

from __future__ import annotations

from typing import NamedTuple

from relc import limits
from relc.diagnostics import Label, Span
from relc.ir import graph
from relc.ir.expressions import parts_first
from relc.ir.graph import Node
from relc.ir.lowering.equipment import Equipment
from relc.ir.lowering.parameters import Parameters
from relc.ir.lowering.placement import Placed, calls_in_block
from relc.ir.lowering.quantities import Distribution, Quantity, Typed, Unknown
from relc.ir.lowering.statements import ServiceBody
from relc.ir.lowering.suspicions import Suspicions
from relc.ir.lowering.workshop import Demands, Workshop
from relc.sema.program import Component
from relc.syntax import tree


class Activation(NamedTuple):
    """A service of an instance with its arguments, or a scenario, in one scenario's view of the parameters."""

    placed: Placed | None
    name: str
    arguments: tuple[Typed, ...]
    view: str | None


class Services:
    def __init__(self, shop: Workshop, parameters: Parameters, views: int) -> None:
        self.suspicions = Suspicions(shop)
        self.equipment: dict[str | None, Equipment] = {}
        self.reached: set[tuple[Component, str]] = set()
        self._shop = shop
        self._parameters = parameters
        self._several_views = views > 1
        self._lowered: dict[Activation, graph.Service] = {}
        self._begun: dict[Activation, tuple[Demands, dict[int, Activation]]] = {}
        self._called: set[tuple[Placed | None, str, str | None]] = set()
        self._first_calls: dict[Activation, Span] = {}
        self._further_arguments = 0
        self._nodes = 0

    def lower(self, entry: Activation) -> graph.Service:
        for activation in parts_first([entry], self._begin, self._lowered):
            call = self._first_calls.pop(activation, None)
            self._shop.reporter.context = (Label(call, "with the arguments of this call"),) if call else ()
            self._lowered[activation] = self._finish(activation)
            self._shop.reporter.context = ()
        return self._lowered[entry]

    def equipment_in(self, view: str | None) -> Equipment:
        if view not in self.equipment:
            self.equipment[view] = Equipment(self._shop, self._parameters, view)
        return self.equipment[view]

    def check_unreached(self, placed: Placed | None, service: tree.Service | tree.Scenario) -> None:
        """Find the mistakes in a block that no run gets to."""
        names = service.arguments if isinstance(service, tree.Service) else ()
        arguments = {name.text: Unknown() for name in names}
        name = f"(unreached){placed.name if placed else ''}.{service.name.text}"
        demands = self._parameters.demands(placed, None, name, arguments, dry=True)

        def callee(call: tree.Call) -> Node:
            for argument in call.arguments:
                demands.quantities.typed(argument)
            return graph.Sequence((), call.span)

        equipment = Equipment(self._shop, self._parameters, None, dry=True)
        unheard = Suspicions(self._shop)
        ServiceBody(name, placed, demands, equipment, unheard, callee, self._counted).node(service.body)

    def _declaration(self, activation: Activation) -> tree.Service | tree.Scenario:
        placed, name = activation.placed, activation.name
        return placed.component.services[name] if placed else self._shop.program.scenarios[name]

    def _begin(self, activation: Activation) -> list[Activation]:
        """Work out what this activation calls, and with what."""
        placed, name, values, view = activation
        declaration, placement = self._declaration(activation), self._shop.placement
        if (placed, name, view) in self._called:
            self._further_arguments += 1
            limits.SERVICE_ARGUMENTS.check(self._further_arguments, declaration.name.span)
        self._called.add((placed, name, view))
        names = declaration.arguments if isinstance(declaration, tree.Service) else ()
        arguments = {argument.text: value for argument, value in zip(names, values, strict=True)}
        demands = self._parameters.demands(
            placed, view, f"{placed.name}.{name}" if placed else name, arguments
        )
        callees = {}
        calls = placement.calls_in(placed.component, name) if placed else calls_in_block(declaration.body)
        self._shop.builder.count(len(calls) + len(names), declaration.name.span)
        for call in calls:
            connection = placement.callee(placed, call)
            assert connection is not None
            passed = tuple([demands.quantities.typed(argument) for argument in call.arguments])
            callees[id(call)] = Activation(connection.target, call.path.names[-1].text, passed, view)
            if passed:
                self._first_calls.setdefault(callees[id(call)], call.span)
        self._begun[activation] = demands, callees
        return list(callees.values())

    def _finish(self, activation: Activation) -> graph.Service:
        placed, declaration = activation.placed, self._declaration(activation)
        demands, callees = self._begun.pop(activation)
        name, equipment = demands.quantities.owner, self.equipment_in(activation.view)

        def callee(call: tree.Call) -> Node:
            return self._lowered[callees[id(call)]]

        body = ServiceBody(name, placed, demands, equipment, self.suspicions, callee, self._keep).node(
            declaration.body
        )
        if placed:
            self.reached.add((placed.component, activation.name))
        shown = tuple(
            (argument.text, value.expr if isinstance(value, Quantity) else value.law)
            for argument, value in zip(
                getattr(declaration, "arguments", ()), activation.arguments, strict=True
            )
            if isinstance(value, (Quantity, Distribution))
        )
        service = self._keep(
            graph.Service(name, placed.name if placed else None, shown, body, declaration.span)
        )
        assert isinstance(service, graph.Service)
        return service

    def _counted(self, node: Node) -> Node:
        self._nodes += 1
        if self._nodes > limits.GRAPH_NODES.most:
            raise limits.GRAPH_NODES.passed(node.span)
        return node

    def _keep(self, node: Node) -> Node:
        self._counted(node)
        # What a scenario's `with` does not touch is then the same node in every scenario.
        return self._shop.builder.shared(node) if self._several_views else node
