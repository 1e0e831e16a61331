"""Answering queries at many points: what sweeps and uncertainty runs share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relc.diagnostics import ModelError, RelcError, Reporter, Source, Span
from relc.engines.native.batch import answer_batch
from relc.engines.native.measures import Evaluation
from relc.engines.native.numbers import Numbers
from relc.engines.protocol import Options
from relc.files import read_file
from relc.ir import graph
from relc.ir.columns import Columns
from relc.ir.design import Choices, Design
from relc.ir.expressions import Const, Expr
from relc.ir.measures import FAILURE
from relc.ir.queries import Query
from relc.ir.rules import Rule
from relc.ir.values import Values
from relc.model import checking, from_source
from relc.studies import query_columns

_CHUNK_ENTRIES = 4_000_000
"""Points times nodes in one chunk of work."""
_CHUNK_POINTS = (512, 32_768)
_CURVE_CHUNK_POINTS = 4


class Answered(NamedTuple):
    values: list[Any]
    """For each query an array, with NaN where it has no value."""
    errors: list[Any]
    notes: list[str]
    reasons: dict[int, tuple[int, RelcError]]
    """For a query's position, the first point at which it has no value, and why."""


class InvalidPoint(Exception):
    def __init__(self, index: int, problem: ModelError) -> None:
        super().__init__(index, problem)
        self.index = index
        self.problem = problem


class Questions:
    """Queries about a design. It can be sent to another machine, which builds the design again from its text:
    a graph may be too deep to pickle, and the model's files may not be there."""

    def __init__(self, design: Design, queries: Sequence[Query], options: Options) -> None:
        self.design = design
        self.queries = list(queries)
        self.options = Options(tolerance=options.tolerance)

    def __reduce__(self) -> tuple[Any, ...]:
        *imported, own = (file.source for file in self.design.program.files)
        files: dict[Path | None, bytes | str] = {source.path: source.text for source in imported}

        def read_and_keep(path: Path, named_at: Span) -> bytes | str:
            return files.setdefault(path, read_file(path, named_at))

        Design(self.design.program, self.design.choices, read=read_and_keep)  # Lowering reads the samples.
        texts = [query.text for query in self.queries]
        return _rebuilt, (own, files, self.design.choices, texts, self.options)

    @property
    def chunk_size(self) -> int:
        """It does not depend on the machine, so neither do seeded draws."""
        if any(needing_curves(self.design, self.queries)):
            return _CURVE_CHUNK_POINTS
        fewest, most = _CHUNK_POINTS
        return min(max(_CHUNK_ENTRIES // len(self.design.graph.nodes), fewest), most)

    def invalid_points(self, columns: Columns, rules: Iterable[Rule]) -> Iterator[InvalidPoint]:
        """Those that break one of `rules` or a query's own, or make a growth model's rate infinite."""
        own = (rule for query in self.queries for rule in query.rules)
        varying = [rule for rule in (*rules, *own) if columns.varies(rule.expr)]
        suspects = set(columns.suspects(varying))
        for growth in self.design.graph.growths:
            suspects.update(np.flatnonzero(np.isnan(columns(growth.rate) * np.ones(columns.size))).tolist())
        for index in sorted(suspects):
            values = columns.exact_at(index)
            try:
                Reporter(filter(None, (rule.violation(values) for rule in varying))).stop_on_errors()
                self.design.check_runnable(values)
            except ModelError as problem:
                yield InvalidPoint(index, problem)

    def answer(self, columns: Columns) -> Answered:
        """At points that keep the rules. Raises `InvalidPoint` where a flow then traps a run."""
        model = self.design.graph
        measures = [measure for query in self.queries for measure in query.measures]
        # Only `failure` sees a trap that needs something to be broken.
        watched = [FAILURE] if any(isinstance(node, graph.Flow) for node in model.nodes) else []
        answers = answer_batch(model, columns, list(dict.fromkeys(measures + watched)), self.options)
        for index in np.flatnonzero(np.isnan(answers.values[FAILURE])).tolist() if watched else ():
            try:
                self.design.check_values(columns.exact_at(index))
                checking.check(
                    self.design, [self.design.query("failure")], None, self.options, columns.exact_at(index)
                )
            except ModelError as problem:
                raise InvalidPoint(index, problem) from None
        found = Answered([], [], answers.notes, {})
        for position, query in enumerate(self.queries):
            values, errors = query_columns.evaluate(query, columns, answers)
            for index in np.flatnonzero(np.isnan(values)).tolist():
                try:
                    again = checking.check(self.design, [query], None, self.options, columns.exact_at(index))
                except RelcError as problem:
                    found.reasons[position] = index, problem
                    break
                values[index], errors[index] = again.results[0].value, again.results[0].error
            found.values.append(values)
            found.errors.append(errors)
        return found


def _rebuilt(
    source: Source, files: Mapping[Path, bytes | str], choices: Choices, texts: list[str], options: Options
) -> Questions:
    model = from_source(source, choices, lambda path, _: files[path])
    return Questions(model.design, model.queries(texts), options)


def sized_columns(
    values: Values, overrides: Mapping[Expr, Any], exact_at: Callable[[int], Values], size: int
) -> Columns:
    """`Columns` takes its size from the overrides, and a study may vary nothing that the model uses."""
    return Columns(values, overrides or {Const(Fraction(0)): np.zeros(size)}, exact_at)


def needing_curves(design: Design, queries: Iterable[Query]) -> list[bool]:
    """For each query, whether it takes the whole distribution of a time, and so is answered point by point."""
    evaluation = Evaluation(design.graph, Numbers(design.values))
    return [any(map(evaluation.needs_curves, query.measures)) for query in queries]


def joined(chunks: Sequence[Answered]) -> Answered:
    notes = list(dict.fromkeys(note for chunk in chunks for note in chunk.notes))
    reasons: dict[int, tuple[int, RelcError]] = {}
    before = 0
    for chunk in chunks:
        for position, (index, problem) in chunk.reasons.items():
            reasons.setdefault(position, (before + index, problem))
        before += len(chunk.values[0])
    return Answered(
        [np.concatenate(pieces) for pieces in zip(*(chunk.values for chunk in chunks), strict=True)],
        [np.concatenate(pieces) for pieces in zip(*(chunk.errors for chunk in chunks), strict=True)],
        notes,
        reasons,
    )
