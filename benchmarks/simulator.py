"""The simulator beside plain C written for one model, and the time for many campaigns."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import RELC, ROOT, Row, Timing, describe, timed_process
from relc.workers import cores

CHEUNG_RELIABILITY = 0.829940812
FAULTS_FOUND = 82.74


def run(quick: bool) -> list[Row]:
    runs, campaigns, repeats = (2_000_000, 2_000, 1) if quick else (100_000_000, 100_000, 2)
    _simulate(1000, 1)  # The kernel is compiled once for each installation, not for each run.
    few, alone, together = (
        _simulate(runs // 10, 1),
        _simulate(runs, 1, repeats),
        _simulate(runs, cores(), repeats),
    )
    in_c = _baseline(runs, repeats)
    grown = timed_process(
        [
            *RELC,
            "grow",
            ROOT / "examples/growth.rel",
            "--campaign",
            "shared",
            "--runs",
            campaigns,
            "--format",
            "json",
        ],
        repeats,
    )
    found = json.loads(grown.output)
    assert abs(found["detected"] - FAULTS_FOUND) < 3 * found["detected_error"] + 0.06

    rows = []
    for timing, workers in ((alone, 1), (together, cores())):
        share = in_c.seconds / timing.seconds / workers if in_c else 0.0
        rows.append(
            Row(
                f"{runs:,} runs of `cheung.rel` on {workers} core{'s' * (workers > 1)}",
                f"{describe(timing)}, {runs / timing.seconds / 1e6:.1f} million runs/s",
                f"C on 1 core: {runs / in_c.seconds / 1e6:.1f} million runs/s" if in_c else "no C compiler",
                f"{share:.2f} for each core",
                "at least 1/3",
                share >= 1 / 3,
            )
        )
    growth = alone.megabytes / few.megabytes
    beside = f"a tenth of the runs: {few.megabytes:.0f} MB"
    return [
        *rows,
        Row(
            "the simulator's memory",
            f"{alone.megabytes:.0f} MB",
            beside,
            f"{growth:.2f}",
            "no growth",
            growth < 1.1,
        ),
        Row(
            f"{campaigns:,} campaigns of `growth.rel`",
            describe(grown),
            f"{grown.cpu_seconds:.3g} s of CPU",
            f"{grown.seconds / 10:.2f} of the target",
            "100,000 in 10 s",
            grown.seconds <= 10,
        ),
    ]


def _simulate(runs: int, workers: int, repeats: int = 1) -> Timing:
    options = ["--engine", "sim", "--runs", runs, "--workers", workers, "--seed", 1, "--format", "json"]
    queries = ["-q", "reliability", "-q", "time"]
    timing = timed_process([*RELC, "check", ROOT / "examples/cheung.rel", *options, *queries], repeats)
    result = json.loads(timing.output)["results"][0]
    assert abs(result["value"] - CHEUNG_RELIABILITY) < 3 * result["error"]
    return timing


def _baseline(runs: int, repeats: int) -> Timing | None:
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "cheung"
        subprocess.run(
            [compiler, "-O3", "-march=native", "-o", program, ROOT / "benchmarks/cheung.c"], check=True
        )
        timing = timed_process([program, runs], repeats)
    assert abs(float(timing.output.split()[0]) - CHEUNG_RELIABILITY) < 3 / runs**0.5
    return timing
