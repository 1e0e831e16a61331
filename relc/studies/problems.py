"""Saying at which point or in which design of a study something went wrong."""

from typing import TypeVar

from relc.diagnostics import ModelError, RelcError, error

Problem = TypeVar("Problem", bound=RelcError)


def placed(problem: Problem, where: str) -> Problem:
    """The same errors, each beginning with `where`."""
    errors = [found for found in problem.diagnostics if found.severity == "error"]
    return type(problem)(*(found._replace(message=f"{where}: {found.message}") for found in errors))


def cause(problem: RelcError) -> str:
    """For a note."""
    return next(found.message for found in problem.diagnostics if found.severity == "error")


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not 0 <= tolerance < 1:
        raise ModelError(error("bad-option", f"`tolerance` must be at least 0 and below 1, not {tolerance}"))
