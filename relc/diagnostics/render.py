"""Diagnostics as text: the place, the source line with carets, and the hint."""

import unicodedata

from relc.diagnostics.messages import Diagnostic
from relc.diagnostics.source import Span

_WIDEST_EXCERPT = 120
_STYLES = {"error": "1;31", "warning": "1;33", "frame": "34"}


def render(diagnostic: Diagnostic, colour: bool = False) -> str:
    def paint(text: str, style: str) -> str:
        return f"\x1b[{_STYLES[style]}m{text}\x1b[0m" if colour else text

    span = diagnostic.span
    spans = [found for found in (span, *(label.span for label in diagnostic.labels)) if found]
    gutter = max((len(str(found.line)) for found in spans), default=0) + 1

    def excerpt(place: Span, style: str) -> list[str]:
        line, indent, width = _underlined(place)
        return [
            f"{paint(f'{place.line:>{gutter}} |', 'frame')} {line}".rstrip(),
            f"{paint(' ' * gutter + ' |', 'frame')} {' ' * indent}{paint('^' * width, style)}",
        ]

    title = paint(f"{diagnostic.severity}[{diagnostic.code}]", diagnostic.severity)
    lines = [f"{printable(f'{span}: ') if span else ''}{title}: {printable(diagnostic.message)}"]
    if span:
        lines += excerpt(span, diagnostic.severity)
    for label in diagnostic.labels:
        lines += [printable(f"{label.span}: note: {label.text}"), *excerpt(label.span, "frame")]
    if diagnostic.hint:
        lines.append(f"{' ' * gutter} hint: {printable(diagnostic.hint)}")
    return "\n".join(lines)


def printable(text: str) -> str:
    """Text from a user, without the control characters that would steer a terminal."""
    if text.isprintable():
        return text
    return "".join(
        " " if char.isspace() else "\ufffd" if unicodedata.category(char) in ("Cc", "Cs") else char
        for char in text
    )


def _underlined(span: Span) -> tuple[str, int, int]:
    """The span's first line, cut to fit, with the column and number of its carets."""
    line, start = span.source.line(span.line), span.column - 1
    if len(line) > _WIDEST_EXCERPT:
        cut = max(0, start - _WIDEST_EXCERPT // 2)
        rest = "…" if len(line) > cut + _WIDEST_EXCERPT else ""
        line = ("…" if cut else "") + line[cut : cut + _WIDEST_EXCERPT] + rest
        start += bool(cut) - cut
    line = printable(line)
    return (
        line,
        display_width(line[:start]),
        max(1, display_width(line[start : start + span.end - span.start])),
    )


def display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0
        if unicodedata.category(char) in ("Mn", "Me", "Cf")
        else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )
