"""From the graph's nodes to locations. Each service is compiled once, after all its callers."""

from relc.ir import graph
from relc.ir.graph import END, LEAVE, OK, Graph, Service
from relc.targets.chain import concurrency, repetition
from relc.targets.chain.builder import Builder, Task, above, draw, equals
from relc.targets.chain.program import Branch, Context, Jump, Location, Test, Wait, surely
from relc.targets.chain.terms import ONE, ZERO, number
from relc.targets.contents import services_in_order


def compile_statements(builder: Builder, model: Graph) -> list[Location]:
    """The locations in the order of the source, with the start first."""
    calls: dict[Service, list[Task]] = {}
    locations: list[Location] = []

    def work_off_agenda() -> None:
        pending: list[Task | Location] = []
        while builder.agenda or pending:
            pending += reversed(builder.agenda)
            builder.agenda.clear()
            item = pending.pop()
            if isinstance(item, Location):
                locations.append(item)
            elif isinstance(item.node, Service):
                calls.setdefault(item.node, []).append(item)
            else:
                _statement(builder, item)

    _start(builder, model)
    work_off_agenda()
    for service in services_in_order(model):
        if service in calls:
            _service(builder, service, calls.pop(service))
            work_off_agenda()
    return locations


def _start(builder: Builder, model: Graph) -> None:
    finish, start, context = Jump(builder.chain.done), Location(), Context(None)
    entries = [Location() for _ in model.scenarios]
    weights = builder.constants.chances(model.weights)
    choice = draw(Branch(weight, Jump(entry)) for weight, entry in zip(weights, entries, strict=True))
    builder.place(start, "choose a scenario" if len(entries) > 1 else "start", None, context, choice)
    may_start_broken = not builder.view.timing and any(
        found.mttf and found.down_at_start for found in model.resources
    )
    for scenario, weight, entry in zip(model.scenarios, weights, entries, strict=True):
        nodes = graph.nodes_in([scenario]) if may_start_broken else ()
        for resource in dict.fromkeys(node.resource for node in nodes if isinstance(node, graph.Use)):
            if resource.down_at_start and builder.ages(resource) and (thing := builder.resource(resource)):
                down, onward = builder.constants(resource.down_at_start), Jump(Location())
                state = draw(
                    [Branch(down, onward.setting({thing.variable: ONE})), Branch(ONE - down, onward)]
                )
                builder.place(
                    entry, f"is {resource.name} broken at the start?", resource.span, context, state
                )
                entry = onward.target
        builder.compile(scenario, entry, finish, finish, context.times(weight.may_be_positive))


def _service(builder: Builder, service: Service, calls: list[Task]) -> None:
    inside = frozenset.intersection(*[call.context.inside for call in calls])
    may_be_shifted = any(call.context.may_be_shifted for call in calls)
    context = Context(
        service,
        inside,
        sum(call.context.copies for call in calls),
        may_be_shifted,
        builder.shower.service(service),
    )
    body = entry = Location()
    if service.name in builder.view.visits:
        entry = Location(counts=service.name)
        builder.place(entry, "called", service.span, context, surely(Jump(body)))
    if len(calls) == 1:
        builder.forward(calls[0], Jump(entry))
        builder.compile(service.body, body, calls[0].ok, calls[0].failed, context)
        return

    back = builder.variable(
        "back", service.name, number(len(calls)), f"which call of {service.name} is running"
    )
    for index, call in enumerate(calls, 1):
        builder.forward(call, Jump(entry, {back: number(index)}))
        for name in call.context.inside - inside:
            builder.chain.callers_inside.setdefault(name, []).append((back, index))
    succeeded, failed = Location(), Jump(Location())
    ends_run = all(call.failed.target is builder.chain.done for call in calls)
    if ends_run:
        # No caller handles it, so it needs no way back. What is left in other variables does no harm there.
        failed = builder.leaving(calls[0].failed, context, back)
    builder.compile(service.body, body, Jump(succeeded), failed, context)
    exits = [(succeeded, "return", [call.ok for call in calls])]
    if not ends_run:
        exits.append((failed.target, "return with a failure", [call.failed for call in calls]))
    for location, note, jumps in exits:
        returns = [
            surely(jump.setting({back: ZERO}), equals(back, index)) for index, jump in enumerate(jumps, 1)
        ]
        builder.place(location, note, None, context, *returns)


def _statement(builder: Builder, task: Task) -> None:
    node = task.node
    match node:
        case graph.Step():
            _step(builder, task, node)
        case graph.Raise():
            builder.begin(task, "raise", surely(builder.failing(task.failed, node.outcome, node.site)))
        case graph.Sequence(items=()):
            builder.forward(task, task.ok)
        case graph.Sequence(items):
            entries = [task.entry, *(Location() for _ in items[1:])]
            for item, entry, ok in zip(items, entries, [*map(Jump, entries[1:]), task.ok], strict=True):
                builder.compile(item, entry, ok, task.failed, task.context)
        case graph.Choice():
            arms = [Branch(chance, Jump(Location())) for chance in builder.constants.chances(node.chances)]
            builder.begin(task, "choose an arm", draw(arms))
            for arm, (chance, jump, _) in zip(node.arms, arms, strict=True):
                builder.compile(
                    arm, jump.target, task.ok, task.failed, task.context.times(chance.may_be_positive)
                )
        case graph.Use():
            _use(builder, task, node)
        case graph.Flow():
            _flow(builder, task, node)
        case graph.Loop():
            repetition.loop(builder, task, node)
        case graph.Retry():
            repetition.retry(builder, task, node)
        case graph.Parallel():
            concurrency.parallel(builder, task, node)
        case graph.Vote():
            concurrency.vote(builder, task, node)


def _step(builder: Builder, task: Task, step: graph.Step) -> None:
    constants, site = builder.constants, step.site
    persists = not builder.view.timing and any(hazard.persistent for hazard in (*step.rates, *step.faults))
    stuck = builder.stuck(site) if persists else None

    def struck(hazard: graph.Hazard) -> Jump:
        jump = builder.failing(task.failed, hazard.outcome, site)
        return jump.setting({stuck: builder.codes[hazard.outcome]}) if stuck and hazard.persistent else jump

    jumps = [*map(struck, step.faults), task.ok]
    endings = tuple(map(Branch, constants.chances(step.fault_chances), jumps))
    note, task.entry.counts = f"step {site.name.rpartition('.')[2]}", site.name
    if step.time is None or not builder.can_last(step.time):
        if stuck:
            again = surely(builder.failing(task.failed, stuck, site), above(stuck))
            builder.begin(task, note, draw(endings, equals(stuck, 0)), again)
        else:
            builder.begin(task, note, draw(endings))
        return
    strikes = tuple(
        [(rate, struck(hazard)) for hazard in step.rates if not (rate := constants(hazard.value)).vanishes]
    )
    wait = Wait(step.time, constants(step.speed), strikes, endings, site.name)
    if not stuck:
        task.entry.wait = wait
        builder.begin(task, note)
        return
    working = Location(wait=wait)
    broken = Location(
        wait=wait._replace(strikes=(), endings=(Branch(ONE, builder.failing(task.failed, stuck, site)),))
    )
    builder.begin(task, note, surely(Jump(working), equals(stuck, 0)), surely(Jump(broken), above(stuck)))
    builder.place(working, f"{note}, in working order", step.span, task.context)
    builder.place(broken, f"{note}, after its persistent failure", step.span, task.context)


def _use(builder: Builder, task: Task, use: graph.Use) -> None:
    resource, thing = use.resource, builder.resource(use.resource)
    context = task.context._replace(inside=task.context.inside | {resource.name})
    refused, body = builder.failing(task.failed, resource.outcome, resource), Jump(Location())
    loss = builder.constants(resource.loss) if resource.loss else ZERO
    admitted = [Branch(loss, refused), Branch(ONE - loss, body)]
    commands = [draw(admitted)]
    if thing and not builder.view.timing:
        down = thing.variable
        commands = [draw(admitted, equals(down, thing.working)), surely(refused, equals(down, 1))]
        if thing.working and resource.down_at_start:
            chance, works = builder.constants(resource.down_at_start), {down: number(thing.working)}
            first = [Branch((ONE - chance) * share, jump.setting(works)) for share, jump, _ in admitted]
            commands.insert(0, draw([Branch(chance, refused.setting({down: ONE})), *first], equals(down, 0)))
    task.entry.watches = thing.variable if thing else None
    builder.place(task.entry, f"a use of {resource.name} begins", use.span, context, *commands)
    if not (thing and thing.rate and use in builder.timed):
        builder.compile(use.body, body.target, task.ok, task.failed, context)
        return
    end = Location(watches=thing.variable)
    builder.compile(use.body, body.target, Jump(end), Jump(end), context)
    intact: tuple[Test, ...] = () if builder.view.timing else (equals(thing.variable, 0),)
    commands = [
        surely(task.ok, *intact, builder.outcome_is(OK)),
        surely(task.failed, *intact, builder.outcome_is_not(OK)),
    ]
    commands += [surely(refused, equals(thing.variable, 1))] * bool(intact)
    builder.place(end, f"the use of {resource.name} ends", use.span, context, *commands)


def _flow(builder: Builder, task: Task, flow: graph.Flow) -> None:
    entries = [task.entry, *(Location() for _ in flow.parts[1:])]
    targets = {index: Jump(entry) for index, entry in enumerate(entries)} | {END: task.ok}

    def branches(route: graph.Route, leave: Jump, is_failure: bool) -> list[Branch]:
        jumps = [
            leave
            if target == LEAVE
            else targets[target].setting(builder.cleared)
            if is_failure
            else targets[target]
            for target in route.targets
        ]
        return list(map(Branch, builder.constants.chances(route.chances), jumps))

    for part, entry in zip(flow.parts, entries, strict=True):
        name = f"state {part.name}" if flow.keyword == "flow" else part.name.rstrip("0123456789")
        onward = next(
            (draw(branches(route, task.ok, False)) for route in part.routes if OK in route.outcomes), None
        )
        handlers, handled = [], list[int]()
        for route in part.routes:
            if failures := [outcome for outcome in route.outcomes if outcome != OK]:
                handlers.append(draw(branches(route, task.failed, True), builder.outcome_is(*failures)))
                handled += failures
        is_direct = onward is None or len(onward.branches) == 1
        ok = Jump(Location()) if not is_direct else onward.branches[0].jump if onward else task.ok
        failed = Jump(Location()) if handlers else task.failed
        builder.compile(part.body, entry, ok, failed, task.context)
        if onward and not is_direct:
            builder.place(ok.target, f"after {name}", part.span, task.context, onward)
        if handlers:
            if len(handled) < len(builder.codes) - 1:
                handlers.append(surely(task.failed, builder.outcome_is_not(*handled)))
            builder.place(failed.target, f"{name} has failed", part.span, task.context, *handlers)
