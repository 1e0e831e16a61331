"""Random models over the whole statement grammar, as `.rel` source text.

`models()` is a Hypothesis strategy and `seeded_models(n)` a plain list. Both take `without`, the names of
`FEATURES` to leave out. Every model is valid, though it may draw warnings, and small enough for every engine.

Steps take about a second, resources last tens of seconds and failures are common, so that a mistake in any
rule moves the answers by much more than rounding does.
"""

import random
from collections.abc import Iterable
from typing import NamedTuple

from hypothesis import strategies

FEATURES = frozenset(
    {
        # Statements. Steps and calls are always there.
        "raise", "if", "branch", "loop", "parallel", "using", "retry", "try", "detect", "vote", "flow",
        # Time. Without `time` nothing takes any; without `time_laws` every time is a constant.
        "time", "time_laws", "rates", "growth", "delay", "backoff", "speed",
        # Counts. Without `count_laws` every count is a number.
        "count_laws", "poisson",
        # Without `resources` there are none; `mttf`, `availability` and `persistent` are what stays broken.
        "resources", "mttf", "availability", "persistent", "loss", "links", "nesting",
        # Structure.
        "arguments", "composites", "parameters", "scenarios",
    }
)  # fmt: skip
STAYS_BROKEN = ("mttf", "availability", "persistent")
CONCURRENT = ("parallel", "vote")

_TYPES = ("A", "B", "C")
_GROWTH = (
    "goel_okumoto(2, 0.1/s)",
    "generalized_goel_okumoto(2, 0.1/s, 0.8) tested 5 s",
    "s_shaped(3, 0.2/s) tested 10 s",
    "duane(0.1/s, 0.5) tested 4 s",
    "log_logistic(2, 0.2/s, 2) tested 8 s",
    "jelinski_moranda(4, 0.05/s) tested 3 s",
)


def models(without: Iterable[str] = (), size: int = 10) -> strategies.SearchStrategy[str]:
    """Source texts with about `size` compound statements at most."""
    left_out = tuple(without)
    return strategies.randoms(use_true_random=False).map(lambda dice: model_text(dice, left_out, size))


def seeded_models(count: int, seed: int = 0, without: Iterable[str] = (), size: int = 10) -> list[str]:
    """The same texts on every machine. A longer list begins with the shorter one."""
    left_out = tuple(without)
    return [model_text(random.Random(f"{seed}/{index}"), left_out, size) for index in range(count)]


def model_text(dice: random.Random, without: Iterable[str] = (), size: int = 10) -> str:
    unknown = set(without) - FEATURES
    assert not unknown, f"no such features: {unknown}"
    return _Writer(dice, FEATURES - set(without), size).model()


class _Scope(NamedTuple):
    """What a block can name."""

    calls: list[tuple[str, bool]]
    """Each service's path, and whether it takes the arguments `(chance, rounds)`."""
    chances: list[str]
    counts: list[str]


class _Component(NamedTuple):
    name: str
    ports: list[tuple[str, "_Component"]]
    services: list[tuple[str, bool]]
    has_parameter: bool


class _Writer:
    def __init__(self, dice: random.Random, features: frozenset[str], size: int) -> None:
        self.dice = dice
        self.features = features
        self.size = size
        self.budget = 0
        self.steps = 0
        self.persistent_left = 2
        self.resources: list[str] = []
        self.instances: dict[str, list[str]] = {}
        self.lines = [f"failure {', '.join(_TYPES)}"]

    def maybe(self, feature: str | None, chance: float) -> bool:
        # Hypothesis shrinks towards 0, which must mean "no".
        return (feature is None or feature in self.features) and self.dice.randrange(100) >= 100 * (
            1 - chance
        )

    def some(self, items, most: int) -> list:
        return self.dice.sample(list(items), self.dice.randint(1, min(most, len(items))))

    # Declarations

    def model(self) -> str:
        scope = _Scope([], [], [])
        if "parameters" in self.features:
            self.lines += ["param p = 0.15", "param q = 1 - 2 * p", "param n = 2", "param seen = 3 of 20"]
            scope = _Scope([], ["p", "q", "seen"], ["n"])
        if "resources" in self.features:
            for _ in range(self.dice.randint(0, 3)):
                self.resource()
        components: list[_Component] = []
        for _ in range(self.dice.randint(0, 3)):
            components.append(self.component(components, scope))
            for _ in range(self.dice.randint(1, 2)):
                self.instance(components[-1])
        # The later components call the earlier ones, so they are the more interesting to call.
        calls = [
            (f"{instance}.{service}", has_arguments)
            for component in components[-2:]
            for instance in self.instances[component.name]
            for service, has_arguments in component.services
        ]
        weights = [": 0.7", ": 0.3"] if self.maybe("scenarios", 0.3) else [""]
        for index, weight in enumerate(weights):
            settings = ""
            if "scenarios" in self.features and self.maybe("parameters", 0.4):
                settings = f" with p = {self.dice.choice(['0.05', '0.4'])}, n = {self.dice.randint(0, 3)}"
            self.budget = max(1, self.size // 2 // len(weights))
            body = self.block(scope._replace(calls=calls), 0, least=2)
            self.lines.append(f"scenario s{index}{weight}{settings} {body}")
        return "\n".join(self.lines) + "\n"

    def resource(self) -> None:
        name = f"r{len(self.resources)}"
        parent = (
            f" on {self.dice.choice(self.resources)}" if self.resources and self.maybe("nesting", 0.4) else ""
        )
        properties = []
        ages = "time" in self.features and self.maybe("mttf", 0.6)
        if ages:
            properties.append(f"mttf {self.dice.choice(['20 s', '45 s', '2 min'])}")
        if self.maybe("availability", 0.5):
            repaired = ages and self.maybe(None, 0.5)
            properties.append("mttr 3 s" if repaired else f"availability {self.dice.choice(['90%', '0.8'])}")
        if self.maybe("loss", 0.3):
            properties.append(f"loss {self.dice.choice(['0.05', '0.1'])}")
        if self.maybe("speed", 0.3):
            properties.append(f"speed {self.dice.choice(['0.5', '2'])}")
        if self.maybe(None, 0.4):
            properties.append(f"raises {self.dice.choice(_TYPES)}")
        self.lines.append(f"resource {name}{parent} {{ {'  '.join(properties)} }}")
        self.resources.append(name)

    def component(self, earlier: list[_Component], outer: _Scope) -> _Component:
        name = f"K{len(earlier)}"
        members, calls, ports = [], [], []
        for index in range(self.dice.randint(0, 2) if earlier else 0):
            kind = self.dice.choice(earlier)
            if self.maybe("composites", 0.3):
                # The inner instance's own ports become ports of the composite.
                wires = [(port, f"d{index}_{port}", needed) for port, needed in kind.ports]
                ports += [(target, needed) for _, target, needed in wires]
                members.append(self.instance_text(f"d{index}", kind, [wire[:2] for wire in wires]))
            else:
                ports.append((f"d{index}", kind))
            calls += [(f"d{index}.{service}", has_arguments) for service, has_arguments in kind.services]
        members = [f"requires {port}: {kind.name}" for port, kind in ports] + members
        has_parameter = self.maybe("parameters", 0.5)
        if has_parameter:
            members.append(f"param own = {self.dice.choice(['0.25', 'p / 2'])}")
        if "time" in self.features and self.maybe("growth", 0.15):
            members.append(f"growth {self.dice.choice(_TYPES)}: {self.dice.choice(_GROWTH)}")
        services: list[tuple[str, bool]] = []
        for index in range(self.dice.randint(1, 2)):
            has_arguments = self.maybe("arguments", 0.3)
            scope = _Scope(
                calls + services,
                outer.chances + ["own"] * has_parameter + ["chance"] * 2 * has_arguments,
                outer.counts + ["rounds"] * 2 * has_arguments,
            )
            self.budget = self.dice.randint(0, max(1, self.size // 5))
            signature = f"f{index}(chance, rounds)" if has_arguments else f"f{index}"
            members.append(f"service {signature} {self.block(scope, 1, least=1)}")
            services.append((f"f{index}", has_arguments))
        self.lines.append(f"component {name} {{\n  " + "\n  ".join(members) + "\n}")
        self.instances[name] = []
        return _Component(name, ports, services, has_parameter)

    def instance(self, component: _Component) -> None:
        name = f"i{sum(map(len, self.instances.values()))}"
        wires = [(port, self.dice.choice(self.instances[kind.name])) for port, kind in component.ports]
        self.lines.append(self.instance_text(name, component, wires))
        self.instances[component.name].append(name)

    def instance_text(self, name: str, component: _Component, wires: list[tuple[str, str]]) -> str:
        bindings = []
        for port, target in wires:
            linked = self.resources and self.maybe("links", 0.3)
            bindings.append(
                f"{port} = {target}" + (f" via {self.dice.choice(self.resources)}" if linked else "")
            )
        if component.has_parameter and self.maybe(None, 0.5):
            bindings.append(f"own = {self.dice.choice(['0.1', '0.35'])}")
        host = f" on {self.dice.choice(self.resources)}" if self.resources and self.maybe(None, 0.7) else ""
        return f"instance {name} = {component.name}" + (f"({', '.join(bindings)})" if bindings else "") + host

    # Values

    def chance(self, scope: _Scope) -> str:
        if scope.chances and self.maybe(None, 0.35):
            return self.dice.choice(scope.chances)
        return self.dice.choice(["0.5", "0.3", "0.8", "25%", "1/3", "0.6", "0.9", "0.1", "true", "0"])

    def small_chance(self, scope: _Scope) -> str:
        """At most a third, so that three of them fit in one step."""
        if scope.chances and self.maybe(None, 0.3):
            return f"{self.dice.choice(scope.chances)} / 3"
        return self.dice.choice(["0.1", "0.05", "0.2", "0.3", "1e-3", "2%"])

    def time(self) -> str:
        laws = ["1 s", "500 ms", "2 s"]
        if "time_laws" in self.features:
            laws += [
                "exponential(1 s)", "exponential(300 ms)", "uniform(0.5 s, 2 s)", "gamma(1 s, 2)",
                "gamma(2 s, 0.7)", "lognormal(1 s, 0.5)", "normal(1 s, 0.8 s)", "{ 200 ms: 0.75, 3 s: 0.25 }",
            ]  # fmt: skip
        return self.dice.choice(laws)

    def count(self, scope: _Scope) -> str:
        counts = ["2", "3", "1", "1.25", "0.5", "0", *scope.counts]
        if "count_laws" in self.features:
            counts += [
                "geometric(1.5)",
                "geometric(0.5)",
                "{ 0: 0.2, 1: 0.5, 3: 0.3 }",
                "{ 1.5: 0.5, 2: 0.5 }",
            ]
            counts += ["poisson(0.8)"] * ("poisson" in self.features)
        return self.dice.choice(counts)

    def types(self) -> str:
        return ", ".join(self.some((*_TYPES, "ResourceDown"), 3))

    # Statements

    def block(self, scope: _Scope, depth: int, least: int = 1) -> str:
        count = 0 if depth > 1 and self.maybe(None, 0.05) else least + self.maybe(None, 0.35)
        return "{ " + " ".join(self.statement(scope, depth) for _ in range(count)) + " }"

    def statement(self, scope: _Scope, depth: int) -> str:
        kinds = ["if", "branch", "loop", "retry", "retry", "try", "try", "flow", "parallel", "vote"]
        kinds += ["using"] * 2 * bool(self.resources)
        kinds = [kind for kind in kinds if kind in self.features]
        if kinds and self.budget > 0 and depth < 4 and self.maybe(None, 0.65):
            self.budget -= 1
            return getattr(self, f"write_{self.dice.choice(kinds)}")(scope, depth + 1)
        if depth > 1 and self.maybe("raise", 0.06):
            return f"raise {self.dice.choice(_TYPES)}"
        if scope.calls and self.maybe(None, 0.5):
            path, has_arguments = self.dice.choice(scope.calls)
            if not has_arguments:
                return f"call {path}"
            return f"call {path}({self.chance(scope)}, {self.dice.choice(['1', '2', *scope.counts])})"
        return self.write_step(scope)

    def write_step(self, scope: _Scope) -> str:
        self.steps += 1
        text = f"step w{self.steps}"
        timed = self.maybe("time", 0.7)
        if timed:
            text += f" takes {self.time()}"
        failures = []
        for kind in self.some(_TYPES, 3) if self.maybe(None, 0.8) else ():
            as_rate = timed and self.maybe("rates", 0.3)
            value = self.dice.choice(["0.1/s", "6/min", "1 / 4 s"]) if as_rate else self.small_chance(scope)
            persistent = self.persistent_left > 0 and self.maybe("persistent", 0.15)
            self.persistent_left -= persistent
            failures.append(f"{kind}: {value}" + " persistent" * persistent)
        return text + (f" fails {', '.join(failures)}" if failures else "")

    def write_if(self, scope: _Scope, depth: int) -> str:
        text = f"if {self.chance(scope)} {self.block(scope, depth)}"
        if self.maybe(None, 0.25):
            text += f" else if {self.chance(scope)} {self.block(scope, depth)}"
        return text + (f" else {self.block(scope, depth)}" if self.maybe(None, 0.6) else "")

    def write_branch(self, scope: _Scope, depth: int) -> str:
        tables = [("0.4", "0.6"), ("0.6", "0.3", "0.1"), ("0.333333",) * 3, (self.chance(scope), "else")]
        tables.append(("0.2", self.small_chance(scope), "else"))
        arms = [f"{chance} {self.block(scope, depth)}" for chance in self.dice.choice(tables)]
        return f"branch {{ {' '.join(arms)} }}"

    def write_loop(self, scope: _Scope, depth: int) -> str:
        return f"loop {self.count(scope)} {self.block(scope, depth)}"

    def write_parallel(self, scope: _Scope, depth: int) -> str:
        # After `call f`, `step w` or `raise A`, a block cannot be taken for a part of the statement before.
        branches = [
            self.block(scope, depth) if self.maybe(None, 0.5) else self.statement(scope, depth)
            for _ in range(self.dice.randint(2, 3))
        ]
        return f"parallel {{ {' '.join(branches)} }}"

    def write_using(self, scope: _Scope, depth: int) -> str:
        return f"using {', '.join(self.some(self.resources, 2))} {self.block(scope, depth)}"

    def write_retry(self, scope: _Scope, depth: int) -> str:
        text = f"retry {self.dice.choice(['1', '2', '1', '0', *scope.counts])}"
        if self.maybe(None, 0.5):
            text += f" on {self.types()}"
        if "time" in self.features and self.maybe("delay", 0.5):
            text += f" delay {self.time()}"
            if self.maybe("backoff", 0.5):
                text += f" backoff {self.dice.choice(['2', '1.5'])}"
        return f"{text} {self.block(scope, depth)}{self.detect(scope)}"

    def write_try(self, scope: _Scope, depth: int) -> str:
        text = f"try {self.block(scope, depth)}"
        for _ in range(self.dice.randint(1, 2)):
            listed = f"{self.types()} " if self.maybe(None, 0.6) else ""
            text += f"{self.detect(scope)} catch {listed}{self.block(scope, depth)}"
        return text

    def detect(self, scope: _Scope) -> str:
        if not self.maybe("detect", 0.5):
            return ""
        if not self.maybe(None, 0.6):
            return f" detect {self.chance(scope)}"
        cells = [
            f"{actual} -> {seen}: {self.dice.choice(['0.4', '0.5', self.small_chance(scope)])}"
            for actual in self.some(("ok", *_TYPES, "ResourceDown"), 3)
            for seen in self.some(_TYPES, 2)
        ]
        return f" detect {{ {', '.join(cells)} }}"

    def write_vote(self, scope: _Scope, depth: int) -> str:
        def incomplete() -> str:
            cells = [f"{kind}: {self.chance(scope)}" for kind in self.some((*_TYPES, "ResourceDown"), 2)]
            return f"incomplete {{ {', '.join(cells)} }}"

        count = self.dice.choice([3, 3, 3, 4])
        clauses = [
            f"version {self.block(scope, depth)}" + (f" with {incomplete()}" if self.maybe(None, 0.2) else "")
            for _ in range(count)
        ]
        majority = count // 2 + 1
        if self.maybe(None, 0.3):
            majority = self.dice.randint(majority, count)
            clauses.append(f"majority {majority}")
        if self.maybe(None, 0.3):
            clauses.append(f"tolerate {self.dice.randint(0, count - majority)}")
        if self.maybe(None, 0.6):
            clauses.append(incomplete())
        if self.maybe(None, 0.6):
            cells = [f"{wrong}: {self.chance(scope)}" for wrong in range(majority, count + 1)]
            clauses.append(f"agree {{ {', '.join(cells)} }}")
        clauses += [f"detected {self.dice.choice(_TYPES)}", f"undetected {self.dice.choice(_TYPES)}"]
        return f"vote {{ {' '.join(clauses)} }}"

    def write_flow(self, scope: _Scope, depth: int) -> str:
        names = [f"t{index}" for index in range(self.dice.randint(1, 3))]

        def edges(index: int) -> str:
            # Every list can lead onwards, so no run is trapped, whatever is broken.
            onwards = self.dice.choice([*names[index + 1 :], *names[index + 1 : index + 2], "end"])
            other = self.dice.choice([name for name in (*names, "end") if name != onwards])
            forms = [
                onwards,
                f"{other}: 0.4, {onwards}: 0.6",
                f"{other}: {self.small_chance(scope)}, else {onwards}",
            ]
            return self.dice.choice(forms)

        states = []
        for index, name in enumerate(names):
            body = f" {self.block(scope, depth)}" if self.maybe(None, 0.85) else ""
            handlers = [
                f" on {self.types()} -> {edges(index)}" for _ in range(self.dice.choice([0, 1, 1, 2]))
            ]
            states.append(f"state {name}{body} -> {edges(index)}{''.join(handlers) if body else ''}")
        return f"flow {{ {' '.join(states)} }}"
