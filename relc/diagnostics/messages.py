"""Diagnostics, the exceptions that carry them, and a collector for reporting several at once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from relc.diagnostics.hints import listed, nearest
from relc.diagnostics.source import Span


class Label(NamedTuple):
    """A second place that explains a diagnostic."""

    span: Span
    text: str


class Diagnostic(NamedTuple):
    severity: Literal["error", "warning"]
    code: str
    message: str
    span: Span | None = None
    hint: str | None = None
    labels: tuple[Label, ...] = ()
    replacement: str | None = None
    """Text for `span` that mends the fault: an editor's quick fix."""

    def __str__(self) -> str:
        from relc.diagnostics.render import render

        return render(self)


def error(
    code: str,
    message: str,
    span: Span | None = None,
    hint: str | None = None,
    labels: Iterable[Label] = (),
    replacement: str | None = None,
) -> Diagnostic:
    return Diagnostic("error", code, message, span, hint, tuple(labels), replacement)


def warning(code: str, message: str, span: Span | None = None, hint: str | None = None) -> Diagnostic:
    return Diagnostic("warning", code, message, span, hint)


class RelcError(Exception):
    """Anything that relc declines to do, with the reasons in `diagnostics`."""

    exit_code = 2

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class ModelError(RelcError):
    """The model, a query, an option or another input is wrong."""


class Refusal(RelcError):
    """The input is right, but this engine cannot answer."""

    exit_code = 3


class LimitError(Refusal, ModelError):
    """The input is past one of the limits in `relc.limits`."""


class Reporter:
    """Collects diagnostics. A component is checked once for each instance, so repeats are dropped."""

    def __init__(self, diagnostics: Iterable[Diagnostic] = ()) -> None:
        self._found: dict[object, Diagnostic] = {}
        self.failed = False
        for diagnostic in diagnostics:
            self.add(diagnostic)

    def add(self, diagnostic: Diagnostic) -> None:
        self._found.setdefault((diagnostic.code, diagnostic.span or diagnostic.message), diagnostic)
        self.failed |= diagnostic.severity == "error"

    def error(
        self,
        code: str,
        message: str,
        span: Span | None,
        hint: str | None = None,
        labels: Iterable[Label] = (),
        replacement: str | None = None,
    ) -> None:
        self.add(error(code, message, span, hint, labels, replacement))

    def warning(self, code: str, message: str, span: Span | None, hint: str | None = None) -> None:
        self.add(warning(code, message, span, hint))

    def unknown(
        self, kind: str, name: str, span: Span | None, known: Iterable[str], hint: str | None = None
    ) -> None:
        """Report a name that names nothing, with the nearest of the `known` ones."""
        # Looking for near names costs their number each time, and nobody reads the hundredth hint.
        candidates = list(known) if len(self._found) < 100 else []
        guess = nearest(name, candidates)
        if guess is not None:
            hint = f"did you mean `{guess}`?"
        elif hint is None and candidates:
            hint = f"choose from {listed(candidates, 'or')}"
        self.error("unknown-name", f"there is no {kind} named `{name}`", span, hint, replacement=guess)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Errors before warnings, each in source order."""

        def order(found: Diagnostic) -> tuple[str, str, int]:
            span = found.span
            return (found.severity, span.source.name, span.start) if span else (found.severity, "", 0)

        return tuple(sorted(self._found.values(), key=order))

    def stop_on_errors(self) -> None:
        if self.failed:
            raise ModelError(*self.diagnostics)
