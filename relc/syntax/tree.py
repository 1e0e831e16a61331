"""The syntax tree: what a file says, before any name is looked up. Every node has its span."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from relc.diagnostics import Source, Span


class Name(NamedTuple):
    text: str
    span: Span


class Path(NamedTuple):
    """Names joined by dots. As an expression it is a parameter, an argument, a unit or a measure."""

    names: tuple[Name, ...]
    span: Span

    @property
    def text(self) -> str:
        return ".".join(name.text for name in self.names)


# Expressions


class Number(NamedTuple):
    value: Fraction
    """In seconds, if it has a unit."""
    is_duration: bool
    span: Span


class String(NamedTuple):
    value: str
    span: Span


class Apply(NamedTuple):
    function: Name
    arguments: tuple[Expression, ...]
    span: Span


class Negation(NamedTuple):
    operand: Expression
    span: Span


class Operation(NamedTuple):
    """Operands of one precedence level, applied from the left; kept flat so that long sums stay shallow."""

    operands: tuple[Expression, ...]
    operators: tuple[Name, ...]
    span: Span


class Table(NamedTuple):
    entries: tuple[tuple[Expression, Expression], ...]
    span: Span


Expression = Number | String | Path | Apply | Negation | Operation | Table


class Value(NamedTuple):
    """What a parameter is set to: `x`, `x of trials` or `x in [low, high]`."""

    expression: Expression
    trials: Expression | None
    bounds: tuple[Expression, Expression] | None
    span: Span

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (self.expression, *((self.trials,) if self.trials else self.bounds or ()))


# Statements


class Block(NamedTuple):
    statements: tuple[Statement, ...]
    span: Span


class Failure(NamedTuple):
    type: Name
    value: Expression
    persistent: bool
    span: Span


class Step(NamedTuple):
    name: Name
    time: Expression | None
    failures: tuple[Failure, ...]
    span: Span


class Call(NamedTuple):
    path: Path
    arguments: tuple[Expression, ...]
    span: Span


class Raise(NamedTuple):
    failure: Name
    span: Span


class Arm(NamedTuple):
    chance: Expression
    body: Block


class If(NamedTuple):
    arms: tuple[Arm, ...]
    otherwise: Block | None
    span: Span


class Branch(NamedTuple):
    arms: tuple[Arm, ...]
    otherwise: Block | None
    span: Span


class Loop(NamedTuple):
    rounds: Expression
    body: Block
    span: Span


class Parallel(NamedTuple):
    branches: tuple[Statement, ...]
    span: Span


class Using(NamedTuple):
    resources: tuple[Name, ...]
    body: Block
    span: Span


class Cell(NamedTuple):
    actual: Name
    seen: Name
    chance: Expression
    span: Span


class Detect(NamedTuple):
    coverage: Expression | None
    cells: tuple[Cell, ...]
    span: Span


class Retry(NamedTuple):
    retries: Expression
    types: tuple[Name, ...]
    delay: Expression | None
    backoff: Expression | None
    body: Block
    detect: Detect | None
    span: Span


class Attempt(NamedTuple):
    """The `try` block or one `catch`. Without types, a `catch` lists them all."""

    types: tuple[Name, ...]
    body: Block
    detect: Detect | None
    span: Span


class Try(NamedTuple):
    attempts: tuple[Attempt, ...]
    span: Span


class Version(NamedTuple):
    body: Block
    incomplete: Table | None
    span: Span


class Clause(NamedTuple):
    """A property of a resource or a clause of a vote. A failure type is held as a `Path`."""

    key: Name
    value: Expression


class Vote(NamedTuple):
    versions: tuple[Version, ...]
    clauses: tuple[Clause, ...]
    span: Span


class Edge(NamedTuple):
    target: Name
    chance: Expression | None
    otherwise: bool
    span: Span


class Handler(NamedTuple):
    types: tuple[Name, ...]
    edges: tuple[Edge, ...]
    span: Span


class State(NamedTuple):
    name: Name
    body: Block | None
    edges: tuple[Edge, ...]
    handlers: tuple[Handler, ...]
    span: Span


class Flow(NamedTuple):
    states: tuple[State, ...]
    span: Span


Statement = Block | Step | Call | Raise | If | Branch | Loop | Parallel | Using | Retry | Try | Vote | Flow


# Declarations


class Import(NamedTuple):
    path: String
    span: Span


class Failures(NamedTuple):
    names: tuple[Name, ...]
    span: Span


class Param(NamedTuple):
    name: Name
    value: Value | None
    span: Span


class Signature(NamedTuple):
    name: Name
    arguments: tuple[Name, ...]
    span: Span


class Interface(NamedTuple):
    name: Name
    services: tuple[Signature, ...]
    span: Span


class Port(NamedTuple):
    name: Name
    type: Name
    span: Span


class Service(NamedTuple):
    name: Name
    arguments: tuple[Name, ...]
    body: Block
    span: Span


class Growth(NamedTuple):
    failure: Name
    model: Name
    arguments: tuple[Expression, ...]
    tested: Expression | None
    span: Span


class Binding(NamedTuple):
    name: Name
    value: Value
    link: Name | None
    span: Span


class Instance(NamedTuple):
    name: Name
    component: Name
    bindings: tuple[Binding, ...]
    host: Name | None
    span: Span


class Component(NamedTuple):
    name: Name
    provides: tuple[Name, ...]
    members: tuple[Port | Param | Service | Instance | Growth, ...]
    span: Span


class Resource(NamedTuple):
    name: Name
    parent: Name | None
    properties: tuple[Clause, ...]
    span: Span


class Setting(NamedTuple):
    path: Path
    value: Value
    span: Span


class Scenario(NamedTuple):
    name: Name
    weight: Expression | None
    settings: tuple[Setting, ...]
    body: Block
    span: Span


class Variant(NamedTuple):
    name: Name
    changes: tuple[Setting | Instance, ...]
    span: Span


class Require(NamedTuple):
    query: Expression
    text: str
    """The query as written, on one line and without comments."""
    span: Span


class Team(NamedTuple):
    name: Name
    instances: tuple[Path, ...]
    rate: Expression
    span: Span


class Campaign(NamedTuple):
    name: Name
    duration: Expression
    teams: tuple[Team, ...]
    span: Span


Declaration = (
    Import | Failures | Param | Interface | Component | Instance
    | Resource | Scenario | Variant | Require | Campaign
)  # fmt: skip


class File(NamedTuple):
    source: Source
    declarations: tuple[Declaration, ...]


def inner_statements(statement: Statement) -> tuple[Statement, ...]:
    match statement:
        case Step() | Call() | Raise():
            return ()
        case Block():
            return statement.statements
        case Parallel():
            return statement.branches
        case Loop() | Using() | Retry():
            return (statement.body,)
        case If() | Branch():
            bodies = tuple(arm.body for arm in statement.arms)
            return (*bodies, statement.otherwise) if statement.otherwise else bodies
        case Try():
            return tuple(attempt.body for attempt in statement.attempts)
        case Vote():
            return tuple(version.body for version in statement.versions)
        case Flow():
            return tuple(state.body for state in statement.states if state.body)


def statements_in(statement: Statement) -> Iterator[Statement]:
    """A statement and all that it holds, in source order."""
    pending = [statement]
    while pending:
        current = pending.pop()
        yield current
        pending += reversed(inner_statements(current))


def expressions_in(expression: Expression) -> Iterator[Expression]:
    """An expression and all its parts, in source order."""
    pending = [expression]
    while pending:
        current = pending.pop()
        yield current
        match current:
            case Apply():
                pending += reversed(current.arguments)
            case Negation():
                pending.append(current.operand)
            case Operation():
                pending += reversed(current.operands)
            case Table():
                pending += reversed([part for entry in current.entries for part in entry])
