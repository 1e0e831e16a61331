"""Semantic tokens: the lexer's colours, with each resolved name in that of its kind.

They give highlighting to editors that read no TextMate grammar.
"""

from collections.abc import Iterator

from pygments import token

from relc.diagnostics import Source
from relc.editor.analysis import Analysis
from relc.editor.lexer import RelLexer
from relc.editor.positions import Columns

_BY_KIND = {
    "failure": "enumMember", "state": "enumMember", "argument": "parameter", "param": "variable",
    "interface": "interface", "component": "class", "variant": "class", "requires": "property",
    "service": "method", "scenario": "function", "campaign": "function",
}  # fmt: skip
_BY_TOKEN = {
    token.Keyword.Declaration: "keyword",
    token.Keyword: "keyword",
    token.Keyword.Constant: "enumMember",
    token.Keyword.Type: "number",
    token.Name.Builtin: "function",
    token.Number: "number",
    token.String.Double: "string",
    token.Comment.Single: "comment",
    token.Comment.Multiline: "comment",
}
TOKEN_TYPES = sorted({*_BY_KIND.values(), *_BY_TOKEN.values()})


def semantic_tokens(model: Analysis, source: Source, columns: Columns) -> list[int]:
    """Five numbers for each token, as the protocol packs them."""
    data: list[int] = []
    line = column = position = 0
    last_line = last_column = 0
    for start, text, colour in _coloured(model, source):
        skipped = source.text[position:start]
        line += skipped.count("\n")
        column = columns.units(skipped.rpartition("\n")[2]) + (0 if "\n" in skipped else column)
        step = column - last_column if line == last_line else column
        data += (line - last_line, step, columns.units(text), TOKEN_TYPES.index(colour), 0)
        last_line, last_column, position = line, column, start
    return data


def _coloured(model: Analysis, source: Source) -> Iterator[tuple[int, str, str]]:
    """In order, and cut at line breaks."""
    kinds = {
        use.start: model.symbols[found].kind for use, found in model.occurrences() if use.source is source
    }
    for start, kind, text in RelLexer().get_tokens_unprocessed(source.text):
        colour = _BY_KIND.get(kinds[start], "variable") if start in kinds else _BY_TOKEN.get(kind)
        for part in text.split("\n"):
            if colour and part:
                yield start, part, colour
            start += len(part) + 1
