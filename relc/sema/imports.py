"""Following `import` lines. Each file is read once."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from relc import limits
from relc.diagnostics import LimitError, ModelError, Reporter, Source, Span
from relc.files import read_file
from relc.syntax import tree
from relc.syntax.decode import to_source
from relc.syntax.parse import parse

Reader = Callable[[Path, Span], bytes | str]
"""Gives the content of a file that a model names at a place, or raises `ModelError`."""


def beside(named_at: Span, name: str) -> Path:
    """The path that a model means by `name`. Text without a file counts as one in the working directory."""
    source = named_at.source
    return (source.path.parent if source.path else Path()) / name.replace("\\", "/")


def read_source(name: tree.String, read: Reader = read_file) -> Source:
    path = beside(name.span, name.value)
    return to_source(read(path, name.span), str(path), path, name.span)


def read_files(source: Source, reporter: Reporter, read: Reader) -> list[tree.File]:
    """The trees of `source` and all that it imports, each after its own imports."""
    done: list[tree.File] = []
    seen = {_identity(source.path)}
    root = parse(source, reporter)
    pending = [(root, _imports(root))]
    size = len(source.text)
    while pending:
        file, imports = pending[-1]
        line = next(imports, None)
        if line is None:
            done.append(file)
            pending.pop()
            continue
        identity = _identity(beside(line.span, line.path.value))
        if identity in seen:
            chain = [importer.source for importer, _ in pending]
            _warn_about_cycle(chain, identity, line, reporter)
            continue
        seen.add(identity)
        limits.IMPORTS.check(len(seen) - 1, line.span)
        try:
            imported = read_source(line.path, read)
        except LimitError:
            raise
        except ModelError as problem:
            for diagnostic in problem.diagnostics:
                reporter.add(diagnostic)
            continue
        size += len(imported.text)
        limits.FILE_BYTES.check(size, line.span)
        file = parse(imported, reporter)
        pending.append((file, _imports(file)))
    return done


def _imports(file: tree.File) -> Iterator[tree.Import]:
    return (declaration for declaration in file.declarations if isinstance(declaration, tree.Import))


def _identity(path: Path | None) -> str | None:
    return os.path.realpath(str(path).replace("\0", "\ufffd")) if path else None


def _warn_about_cycle(
    chain: list[Source], identity: str | None, line: tree.Import, reporter: Reporter
) -> None:
    for index, importer in enumerate(chain):
        if _identity(importer.path) == identity:
            names = " -> ".join(source.name for source in [*chain[index:], importer])
            hint = "each file is read once, so the severity of failure types depends on which one is checked"
            reporter.warning("import-cycle", f"these files import each other: {names}", line.span, hint)
