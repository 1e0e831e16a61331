"""From a checked program to the graph. Dimensions and ranges are checked on the way."""

from __future__ import annotations

from collections.abc import Mapping

from relc.diagnostics import Label, Reporter, Span
from relc.ir import graph, rules
from relc.ir.expressions import CERTAIN, Chances, parts_first
from relc.ir.lowering.equipment import Equipment
from relc.ir.lowering.parameters import Parameters, Slot
from relc.ir.lowering.placement import Placed
from relc.ir.lowering.services import Activation, Services
from relc.ir.lowering.workshop import Workshop
from relc.sema.imports import Reader
from relc.sema.program import Program
from relc.syntax import tree


class Lowering:
    """One lowering of a program. It is kept, because queries are lowered against the same parameters."""

    def __init__(
        self,
        program: Program,
        variant: tree.Variant | None,
        settings: Mapping[str, tree.Value],
        reporter: Reporter,
        read: Reader,
    ) -> None:
        self.shop = Workshop(program, variant, settings, reporter, read)
        self.parameters = Parameters(self.shop)
        self._views = list(dict.fromkeys(map(self.parameters.view_of, program.scenarios))) or [None]
        self._services = Services(self.shop, self.parameters, len(self._views))

    def whole_graph(self, only_scenario: str | None) -> graph.Graph:
        """Raises `ModelError` if anything is wrong."""
        shop, program = self.shop, self.shop.program
        examples = {placed.component: placed for placed in reversed(shop.placement.all.values())}
        stand_ins = [
            Placed(name, found) for name, found in program.components.items() if found not in examples
        ]
        shop.placement.check_recursion(stand_ins, shop.reporter)
        shop.reporter.stop_on_errors()

        names = [only_scenario] if only_scenario else list(program.scenarios)
        scenarios = [
            self._services.lower(Activation(None, name, (), self.parameters.view_of(name))) for name in names
        ]
        weights = CERTAIN if only_scenario else self._weights()
        self._views = list(dict.fromkeys(map(self.parameters.view_of, names))) or [None]
        lowered = self._assemble(scenarios, weights, self._campaigns())
        self._check_the_rest([*examples.values(), *stand_ins], names)
        shop.reporter.stop_on_errors()
        if not only_scenario:
            self._services.suspicions.report(lowered)
        return lowered

    def service_graph(self, instance: str, service: str) -> graph.Graph:
        """A graph whose one scenario is a service without arguments, inside a use of its instance's host."""
        placed, view = self.shop.placement.all[instance], self._views[0] if len(self._views) == 1 else None
        entry = self._services.lower(Activation(placed, service, (), view))
        self.shop.reporter.stop_on_errors()
        body: graph.Node = entry
        host = self._services.equipment_in(view).resource(placed.host) if placed.host else None
        while host:
            body, host = graph.Use(host, body, entry.span), host.parent
        return self._assemble([graph.Service(f"({entry.name})", None, (), body, entry.span)], CERTAIN, ())

    @property
    def query_view(self) -> str | None:
        """A query sees a lone scenario's `with`."""
        return self._views[0] if len(self._views) == 1 else None

    def _assemble(
        self, scenarios: list[graph.Service], weights: Chances, campaigns: tuple[graph.Campaign, ...]
    ) -> graph.Graph:
        shop, seen_by = self.shop, list(self._services.equipment.values())
        unused = Equipment(shop, self.parameters, self._views[0], dry=True)
        used = {name: found for equipment in reversed(seen_by) for name, found in equipment.resources.items()}
        resources = {name: used.get(name) or unused.resource(name) for name in shop.program.resources}
        parents = {name: [found.parent.name] if found.parent else [] for name, found in resources.items()}
        parents_first = parts_first(resources, parents.__getitem__)
        growths: dict[graph.Growth, None] = {}
        for placed in shop.placement.all.values():
            if placed.component.growths:
                users = [e for e in seen_by if placed in e.growths] or [
                    self._services.equipment_in(self._views[0])
                ]
                growths.update(dict.fromkeys(growth for user in users for growth in user.growths_of(placed)))
        return graph.Graph(
            shop.program.outcomes,
            tuple(scenarios),
            weights,
            tuple(placed.described() for placed in shop.placement.all.values()),
            tuple(resources[name] for name in parents_first),
            tuple(growths),
            campaigns,
        )

    def _weights(self) -> Chances:
        scenarios = list(self.shop.program.scenarios.values())
        if not scenarios or scenarios[0].weight is None:
            return CERTAIN
        demands = self.parameters.demands(None, None, "")
        weights = []
        for scenario in scenarios:
            assert scenario.weight is not None
            demands.quantities.owner = scenario.name.text
            weights.append(
                demands.number(scenario.weight, 0, rules.PROBABILITY, "a scenario's weight", "weight")
            )
        chances = Chances(tuple(weights), has_rest=False)
        if not demands.failures:
            demands.check_sum(chances, "the weights of the scenarios", scenarios[-1].name.span)
        return chances

    def _campaigns(self) -> tuple[graph.Campaign, ...]:
        return tuple(map(self._campaign, self.shop.program.campaigns.values()))

    def _campaign(self, campaign: tree.Campaign) -> graph.Campaign:
        demands, reporter = (
            self.parameters.demands(None, self.query_view, campaign.name.text),
            self.shop.reporter,
        )
        teams, assigned = [], dict[str, Span]()
        for team in campaign.teams:
            members = []
            for path in team.instances:
                placed = self.shop.placement.all.get(path.text)
                if placed is None:
                    reporter.unknown(
                        "instance in this variant", path.text, path.span, self.shop.placement.all
                    )
                    continue
                inside = list(parts_first([placed], lambda outer: outer.inner.values()))
                if not any(member.component.growths for member in inside):
                    reporter.warning(
                        "no-effect", f"`{path.text}` has no `growth`, so no faults to repair", path.span
                    )
                for member in inside:
                    members.append(member.name)
                    if assigned.setdefault(member.name, path.span) is not path.span:
                        label = Label(assigned[member.name], "it is first given a team here")
                        reporter.error(
                            "duplicate", f"`{member.name}` is given a team twice", path.span, None, [label]
                        )
            rate = demands.number(team.rate, -1, rules.NOT_NEGATIVE, "a team's repair rate")
            teams.append(graph.Team(team.name.text, tuple(members), rate, team.span))
        duration = demands.number(campaign.duration, 1, rules.POSITIVE, "the length of a campaign")
        return graph.Campaign(campaign.name.text, duration, tuple(teams), campaign.span)

    def _check_the_rest(self, one_of_each: list[Placed], lowered_scenarios: list[str]) -> None:
        """Mistakes are mistakes also where no run goes. This also gives every parameter its value."""
        program, services = self.shop.program, self._services
        for view in self._views:
            for name in program.params:
                self.parameters.value(Slot(None, name, view))
        for placed in [*self.shop.placement.all.values(), *one_of_each]:
            for name in placed.component.params:
                self.parameters.value(Slot(placed, name, self._views[0]))
        for placed in one_of_each:
            if placed.declaration is None:
                Equipment(self.shop, self.parameters, None, dry=True).growths_of(placed)
            for name, service in placed.component.services.items():
                if (placed.component, name) not in services.reached:
                    services.check_unreached(placed, service)
        lowered = set(lowered_scenarios)
        for name, scenario in program.scenarios.items():
            if name not in lowered:
                services.check_unreached(None, scenario)
