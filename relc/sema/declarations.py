"""Checking each declaration against the namespaces."""

from dataclasses import replace

from relc.diagnostics import Label, Reporter
from relc.sema.declare import declare_arguments
from relc.sema.program import Component, Namespace, Program
from relc.sema.scope import Scope
from relc.sema.statements import check_block
from relc.sema.wiring import check_fit, check_instance
from relc.syntax import tree
from relc.syntax.words import GROWTH_MODELS


def check_declarations(program: Program, reporter: Reporter) -> None:
    scope = Scope(program, reporter, program.instances)
    for param in program.params.values():
        scope.value(param.value)
    for component in program.components.values():
        _component(component, Scope(program, reporter, component.instances, component))
    for instance in program.instances.values():
        check_instance(instance, scope)
    for resource in program.resources.values():
        _resource(resource, scope)
    for scenario in program.scenarios.values():
        _scenario(scenario, scope)
    for variant in program.variants.values():
        _variant(variant, scope)
    for campaign in program.campaigns.values():
        _campaign(campaign, scope)
    for requirement in program.requirements:
        replace(scope, in_query=True).expressions(requirement.query)


def warn_about_unused(program: Program, reporter: Reporter) -> None:
    """Setting a parameter is no use of it. An imported file may offer more than one model needs."""
    settings = [setting for scenario in program.scenarios.values() for setting in scenario.settings]
    instances = [*program.instances.values()]
    for variant in program.variants.values():
        settings += [change for change in variant.changes if isinstance(change, tree.Setting)]
        instances += [change for change in variant.changes if isinstance(change, tree.Instance)]
    own_file = program.files[-1].source
    params = [param for param in program.params.values() if param.span.source is own_file]
    for component in program.components.values():
        instances += component.instances.values()
        params += component.params.values()
    set_at = {setting.path.names[-1].span for setting in settings}
    set_at.update(binding.name.span for instance in instances for binding in instance.bindings)
    if not params:
        return
    used = {definition.span for use, definition in program.references if use not in set_at}
    for param in params:
        if param.name.span not in used:
            message = f"nothing uses the parameter `{param.name.text}`"
            reporter.warning("unused-parameter", message, param.name.span, "setting it changes no result")


def _component(component: Component, scope: Scope) -> None:
    program, reporter = scope.program, scope.reporter
    for name in (*component.declaration.provides, *(port.type for port in component.ports.values())):
        found = program.interfaces.get(name.text) or program.components.get(name.text)
        if found is None:
            reporter.unknown(
                "interface or component", name.text, name.span, [*program.interfaces, *program.components]
            )
            continue
        scope.refer(name, found.name)
        if name in component.declaration.provides:
            check_fit(component, found, name.span, scope)
    for param in component.params.values():
        scope.value(param.value)
    for instance in component.instances.values():
        check_instance(instance, scope)
    for service in component.services.values():
        inner = (
            replace(scope, arguments=declare_arguments(service.arguments, reporter))
            if service.arguments
            else scope
        )
        check_block(service.body, inner)
    scope.once([growth.failure for growth in component.growths], "a growth model for `{}`")
    for growth in component.growths:
        scope.failure(growth.failure)
        scope.expressions(*growth.arguments, growth.tested)
        model = growth.model
        if model.text in GROWTH_MODELS:
            scope.arity(model.text, GROWTH_MODELS[model.text], len(growth.arguments), model.span)
        else:
            reporter.unknown("growth model", model.text, model.span, GROWTH_MODELS)


def _resource(resource: tree.Resource, scope: Scope) -> None:
    if resource.parent:
        scope.program.find(scope.program.resources, resource.parent, scope.reporter)
    scope.once([clause.key for clause in resource.properties], "`{}`")
    for key, value in resource.properties:
        if key.text == "raises" and isinstance(value, tree.Path):
            scope.failure(value.names[0])
        else:
            scope.expressions(value)
    keys = {key.text: key.span for key, _ in resource.properties}
    if "mttr" in keys and "availability" in keys:
        message = "`availability` and `mttr` both say how often it is broken at the start"
        label = Label(keys["mttr"], "the other one is here")
        scope.reporter.error("conflict", message, keys["availability"], "keep one of them", [label])
    elif "mttr" in keys and "mttf" not in keys:
        hint = "add `mttf`, or give `availability` instead"
        scope.reporter.error("incomplete", "`mttr` means nothing without `mttf`", keys["mttr"], hint)


def _scenario(scenario: tree.Scenario, scope: Scope) -> None:
    if scenario.weight is None and len(scope.program.scenarios) > 1:
        hint = f"write `scenario {scenario.name.text}: 0.5`; the weights sum to 1"
        scope.reporter.error(
            "incomplete", "one of several scenarios needs a weight", scenario.name.span, hint
        )
    scope.expressions(scenario.weight)
    for setting in scenario.settings:
        if len(setting.path.names) > 1:
            hint = "pass a file-level parameter to the instance, and set that"
            scope.reporter.error(
                "wrong-kind", "`with` sets only file-level parameters", setting.path.span, hint
            )
    _settings([setting for setting in scenario.settings if len(setting.path.names) == 1], scope)
    check_block(scenario.body, scope)


def _settings(settings: list[tree.Setting], scope: Scope) -> None:
    scope.once([(setting.path.text, setting.path.span) for setting in settings], "`{}`")
    for setting in settings:
        scope.parameter(setting.path)
        scope.value(setting.value)


def _variant(variant: tree.Variant, base: Scope) -> None:
    program = base.program
    scope = replace(base, instances=program.instances_in(variant))
    _settings([change for change in variant.changes if isinstance(change, tree.Setting)], scope)
    changed = [change for change in variant.changes if isinstance(change, tree.Instance)]
    if not changed:
        return
    others = {name: entry for name, entry in program.instances.taken.items() if name not in program.instances}
    added: Namespace[tree.Instance] = Namespace("instance", others)
    for instance in changed:
        added.declare(instance.name, instance, scope.reporter)
        if instance.name.text in program.instances:
            program.same_names.append((program.instances[instance.name.text].name, instance.name))
        check_instance(instance, scope)

    # What was wired to a replaced instance, or calls it, must fit the new one too.
    def swaps_component(name: str) -> bool:
        return name in added and added[name].component.text != program.instances[name].component.text

    if any(map(swaps_component, program.instances)):
        again = replace(scope, reporter=Reporter(), program=replace(program, references=[]))
        for name, instance in program.instances.items():
            if name not in added:
                check_instance(instance, again)
        for scenario in program.scenarios.values():
            check_block(scenario.body, again)
        label = Label(variant.name.span, "with this variant")
        for found in again.reporter.diagnostics:
            scope.reporter.add(found._replace(labels=(*found.labels, label)))


def _campaign(campaign: tree.Campaign, scope: Scope) -> None:
    scope.expressions(campaign.duration)
    teams: Namespace[tree.Team] = Namespace("team")
    for team in campaign.teams:
        teams.declare(team.name, team, scope.reporter)
        scope.expressions(team.rate)
        for path in team.instances:
            scope.instance(path.names)
