"""From text to a program whose names all resolve. What depends on values is checked in lowering."""

from relc.diagnostics import Reporter, Source
from relc.files import read_file
from relc.sema.declarations import check_declarations, warn_about_unused
from relc.sema.declare import declare
from relc.sema.imports import Reader, read_files
from relc.sema.program import Program
from relc.sema.wiring import check_containment
from relc.syntax.grammar import building_many_objects

_HARMLESS = ("semicolon", "hash-comment")
"""Mistakes after which the parser has still read all that was meant."""


def analyse(source: Source, reporter: Reporter, read: Reader = read_file) -> Program:
    """The program, whole if `reporter` has not failed. Otherwise it holds what could be saved."""
    with building_many_objects():
        files = read_files(source, reporter, read)
        if any(found.severity == "error" and found.code not in _HARMLESS for found in reporter.diagnostics):
            # Whatever the parser skipped would be reported as missing at each of its uses.
            reporter = Reporter()
        program = declare(files, reporter)
        check_declarations(program, reporter)
        check_containment(program, reporter)
        if not reporter.failed:
            warn_about_unused(program, reporter)
    return program
