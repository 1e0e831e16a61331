"""A valid source as tokens, each with the comments and line breaks that stand before it."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from relc.diagnostics import Reporter, Source
from relc.syntax.scan import clean_code

OPENERS = ("(", "[", "{")
CLOSERS = (")", "]", "}")

COMMENT = r"//[^\n]*|/\*[\s\S]*?(?:\*/|\Z)"
STRING = r'"(?:[^"\\\n]|\\.)*"'
NUMBER = r"(?:[0-9][0-9_]*(?:\.[0-9][0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?"
NAME = r"(?:\w|[^\x00-\x7f])+"
TOKEN = rf"{STRING}|{NUMBER}|{NAME}|->|[<>=!]=|\S"
"""For code that `clean_code` has been over. A number's unit is a token of its own."""

# The last, empty token holds the comments at the end of the file.
_TOKEN_OR_END = re.compile(rf"{TOKEN}|\Z")
_COMMENT = re.compile(COMMENT)


class Comment(NamedTuple):
    text: str
    line_breaks: int
    """How many stand before it."""


@dataclass(slots=True)
class Token:
    text: str
    start: int
    line_breaks: int
    """How many stand between it and the comment or token before it."""
    comments: tuple[Comment, ...]

    @property
    def follows_comment_line(self) -> bool:
        """Whether there are comments before it that cannot share one line with both neighbours."""
        return bool(self.comments) and bool(self.line_breaks or any(c.line_breaks for c in self.comments))


def tokenise(source: Source) -> list[Token]:
    """The tokens, without the comma that may end a list: the printer decides on that one."""
    tokens: list[Token] = []
    position = 0
    for match in _TOKEN_OR_END.finditer(clean_code(source, Reporter())):
        token = _token(match.group(), match.start(), source.text[position : match.start()])
        position = match.end()
        if tokens and tokens[-1].text == ",":
            comma = tokens[-1]
            if token.text in CLOSERS or comma.follows_comment_line:
                _move_comments(comma, token)
            if token.text in CLOSERS:
                tokens.pop()
        tokens.append(token)
    return tokens


def _token(text: str, start: int, space: str) -> Token:
    if "/" not in space:
        return Token(text, start, space.count("\n"), ())
    comments: list[Comment] = []

    def line_breaks(first: int, last: int) -> int:
        # Nothing shares the last line of a comment that has several.
        return space.count("\n", first, last) or int(bool(comments) and "\n" in comments[-1].text)

    position = 0
    for match in _COMMENT.finditer(space):
        comments.append(Comment(match.group().rstrip(), line_breaks(position, match.start())))
        position = match.end()
    return Token(text, start, line_breaks(position, len(space)), tuple(comments))


def _move_comments(comma: Token, following: Token) -> None:
    """Put the comments before a comma after it, so that the comma stays with its item."""
    if not comma.comments:
        return
    if following.comments:
        first, *rest = following.comments
        following.comments = (first._replace(line_breaks=max(first.line_breaks, comma.line_breaks)), *rest)
    else:
        following.line_breaks = max(following.line_breaks, comma.line_breaks)
    following.comments = comma.comments + following.comments
    comma.comments, comma.line_breaks = (), 0
