"""Running the command line inside the test's process, which is many times quicker than starting one."""

import contextlib
import io
import sys
from typing import NamedTuple

from relc.cli.main import run


class Ran(NamedTuple):
    code: int
    out: str
    err: str


def run_relc(*arguments, stdin=b""):
    streams = [io.TextIOWrapper(io.BytesIO(data), "utf-8", write_through=True) for data in (stdin, b"", b"")]
    before = sys.argv, sys.stdin
    sys.argv, sys.stdin = ["relc", *map(str, arguments)], streams[0]
    try:
        with contextlib.redirect_stdout(streams[1]), contextlib.redirect_stderr(streams[2]):
            code = run()
        return Ran(code, *(stream.buffer.getvalue().decode() for stream in streams[1:]))
    finally:
        sys.argv, sys.stdin = before
