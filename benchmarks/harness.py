"""Timing whole processes, and the rows that a benchmark reports."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
RELC = [sys.executable, "-m", "relc"]
# A child's peak memory starts at its parent's, so the parent must be a small process.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("", time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))
"""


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
    return timed_in_turn([command], repeats, accept)[0]


def timed_in_turn(
    commands: Sequence[Sequence[object]], repeats: int, accept: Sequence[int] = (0,)
) -> list[Timing]:
    """The fastest run of each. They take turns, so that a slow spell of the machine hits all alike."""
    rounds = [[_run_once([*map(str, command)], accept) for command in commands] for _ in range(repeats)]
    return [min(timings) for timings in zip(*rounds, strict=True)]


def describe(timing: Timing) -> str:
    return f"{timing.seconds:.3g} s, {timing.megabytes:.0f} MB"


def _run_once(command: list[str], accept: Sequence[int]) -> Timing:
    with tempfile.TemporaryFile("w+") as output:
        launched = [sys.executable, "-S", "-c", _LAUNCHER, *command]
        done = subprocess.run(launched, stdout=output, stderr=subprocess.PIPE, text=True, check=False)
        if done.returncode not in accept:
            raise RuntimeError(f"{' '.join(command)} exited with {done.returncode}:\n{done.stderr[-2000:]}")
        seconds, cpu_seconds, kilobytes = map(float, done.stderr.split()[-3:])
        output.seek(0)
        return Timing(seconds, cpu_seconds, kilobytes / 1024, output.read())
