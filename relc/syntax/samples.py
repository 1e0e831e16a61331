"""Reading a one-column file of measurements, as a spreadsheet or a script saved it."""

import re
import unicodedata
from fractions import Fraction

from relc.diagnostics import Label, ModelError, Source, Span, error
from relc.syntax.convert import read_number

_PADDING = " \t;,\"'\x1a"
_NUMERIC = re.compile(r"\+?(\d[\d.,' _]*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MEANT_AS_DATA = re.compile(
    r"[-+−(<>~]?[.,]?\d\S*( ?\w{1,3})?|nan|inf|n/?a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SHAPES = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}' _]\d{{3}})+)(\{mark}\d*)?")
    for mark, group in ((".", ","), (",", "."))
}


def read_samples(source: Source, named_at: Span) -> tuple[Fraction, ...]:
    """The numbers in the file. Lines of text above the first number are its title and header."""

    def bad(row: int, message: str, hint: str) -> ModelError:
        start = source.line_starts[row - 1]
        span = Span(source, start, start + len(source.line(row)))
        return ModelError(
            error("bad-samples", f"row {row} {message}", span, hint, [Label(named_at, "read for this")])
        )

    rows: list[tuple[int, str, str]] = []
    for row, line in enumerate(source.text.split("\n"), 1):
        cell = _cell(line)
        if number := _NUMERIC.fullmatch(cell):
            rows.append((row, number[1].strip(), number[2] or ""))
        elif cell.startswith(("-", "−")) and _NUMERIC.fullmatch(cell[1:]):
            raise bad(row, "is negative", "a time is 0 or more")
        elif cell and (rows or _MEANT_AS_DATA.fullmatch(cell)):
            raise bad(row, "is not one number", "the file holds one column of plain numbers, without units")
        elif len([part for part in re.split(r"[;\t]|,(?! )", cell) if part]) > 1 and _is_header(source, row):
            raise bad(row, "names several columns", "keep only the column of times")
    if not rows:
        raise ModelError(
            error("bad-samples", f"`{source.name}` holds no numbers", named_at, "put one time on each line")
        )

    # `1,234` could be either, so the rows that can be read in only one way decide for the file.
    fits = {mark: [bool(shape.fullmatch(digits)) for _, digits, _ in rows] for mark, shape in _SHAPES.items()}
    mark = max(fits, key=lambda candidate: sum(fits[candidate]))
    if not all(fits[mark]):
        hint = "use one column, and the same decimal mark in every row"
        raise bad(rows[fits[mark].index(False)][0], "is not a number in the style of the others", hint)
    if all(fits["."]) and all(fits[","]):
        for row, digits, _ in rows:
            if "," in digits and _EITHER_WAY.fullmatch(digits):
                hint = f"write `{digits.replace(',', '.')}` or `{digits.replace(',', '')}`"
                raise bad(row, "may have a decimal comma or a thousands separator", hint)

    values = []
    for row, digits, exponent in rows:
        value = read_number(re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + exponent)
        if value is None:
            raise bad(row, "is out of range", "a number lies between 1e-300 and 1e300")
        values.append(value[0])
    return tuple(values)


def _cell(line: str) -> str:
    """The line without quotes and without the separators of empty cells around it."""
    if not line.isascii():
        line = "".join(c for c in unicodedata.normalize("NFKC", line) if unicodedata.category(c) != "Cf")
    cell = line.rstrip(_PADDING).lstrip(_PADDING.replace(",", ""))
    # A comma before digits alone could start `,5`; before anything else it ends an empty cell.
    return cell if re.fullmatch(r",\d+", cell) else cell.lstrip(_PADDING)


def _is_header(source: Source, row: int) -> bool:
    """Whether unquoted numbers with commas follow this row at once, which would pass for decimals."""
    below = source.line(row + 1) if row < len(source.line_starts) else ""
    return '"' not in source.line(row) + below and bool(re.fullmatch(r"\d+,\d+", below.strip()))
