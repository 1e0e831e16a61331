"""Timing whole processes, and the rows that a benchmark reports."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
RELC = [sys.executable, "-m", "relc"]


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    """Peak resident memory of the largest process."""
    output: str


class Row(NamedTuple):
    work: str
    relc: str
    peer: str
    """The peer's or the baseline's name and figures."""
    ratio: str
    target: str
    met: bool


def timed_process(command: Sequence[object], repeats: int = 1, accept: Sequence[int] = (0,)) -> Timing:
    """The fastest of `repeats` runs."""
    return min(_run_once([str(part) for part in command], accept) for _ in range(repeats))


def describe(timing: Timing) -> str:
    return f"{timing.seconds:.3g} s, {timing.megabytes:.0f} MB"


def _run_once(command: list[str], accept: Sequence[int]) -> Timing:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode not in accept:
            raise RuntimeError(
                f"{' '.join(command)} exited with {process.returncode}:\n{errors.read()[-2000:]}"
            )
        return Timing(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output.read())
