"""Running the textX grammar over clean code."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

from relc import limits
from relc.files import packaged

_FRAMES_PER_LEVEL = 40
_parsing = Lock()  # textX parsers share their rules, and an editor parses on several threads.


class Mismatch(Exception):
    """The code does not fit the grammar. `expected` holds keywords, signs and names of token rules."""

    def __init__(self, offset: int, expected: list[str]) -> None:
        self.offset = offset
        self.expected = expected


def new_metamodel(**options: Any) -> Any:
    from textx import metamodel_from_str

    return metamodel_from_str(packaged("grammar/rel.tx").read_text("utf-8"), autokwd=True, **options)


@cache
def _metamodel() -> Any:
    return new_metamodel()


@contextmanager
def building_many_objects() -> Iterator[None]:
    """Give nested input the stack that it needs, and pause the collector, which would find no garbage."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 2000 + limits.NESTING.most * _FRAMES_PER_LEVEL))
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def match_declarations(code: str) -> list[Any]:
    """textX's objects for the declarations in `code`."""
    from textx import TextXSyntaxError

    if not code.strip():
        return []
    try:
        with _parsing:
            return list(_metamodel().model_from_str(code).declarations)
    except TextXSyntaxError as problem:
        failure: Any = problem.__cause__
        expected = [rule.rule_name if rule.rule_name.isupper() else rule.to_match for rule in failure.rules]
        raise Mismatch(failure.position, list(dict.fromkeys(expected))) from None
