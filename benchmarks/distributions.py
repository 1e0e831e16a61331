"""Distribution queries, each as a whole `relc check`, beside the simulator."""

import json
import math
import tempfile
from pathlib import Path

from benchmarks.harness import RELC, ROOT, Row, describe, timed_process

_SIMULATED_RUNS = 1_000_000
_HARD = {
    "1 ms steps for an hour": (
        "step a takes exponential(1 ms) loop geometric(3.6e6) { step b takes exponential(1 ms) }",
        "quantile(time, 0.999)",
        3600.001 * math.log(1000),
    ),
    "a rare slow path": (
        "if 0.01 { step a takes 1 h } step b takes exponential(1 ms)",
        "P(time > 1 h + 1 ms)",
        0.01 / math.e,
    ),
    "a lognormal tail": (
        "step a takes lognormal(1 s, 2)",
        "quantile(time, 0.999)",
        math.exp(2 * 3.090232306168),
    ),
    "the longer of two lognormal times": (
        "parallel { step a takes lognormal(1 s, 2) step b takes lognormal(1 s, 2) }",
        "time",
        math.exp(2) * (1 + math.erf(1)),
    ),
}


def run(quick: bool) -> list[Row]:
    rows = [
        _beside_the_simulator("webserver.rel", "quantile(time, 0.99)", quick),
        _beside_the_simulator("shop.rel", "quantile(time, 0.999)", quick),
    ]
    if not quick:
        rows.append(_beside_the_simulator("webserver.rel", "P(time <= 1 h)", quick))
        rows.append(_beside_the_simulator("nested_usage.rel", "quantile(usage(r), 0.99)", quick))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.rel")
        for name, (body, query, truth) in _HARD.items():
            path.write_text(f"scenario s {{ {body} }}")
            timing, value, error = _check(path, query, quick)
            allowed = 1e-4 if query.startswith("P(") else 1e-3 * truth
            rows.append(
                Row(
                    f"`{query}` of {name}",
                    f"{describe(timing)}, {value:.8g} ± {error:.1g}",
                    f"closed form: {truth:.8g}",
                    f"off by {abs(value - truth):.1g}",
                    f"within its error, and that within {allowed:.2g}",
                    abs(value - truth) <= error <= allowed,
                )
            )
    return rows


def _beside_the_simulator(file, query, quick):
    path = ROOT / "examples" / file
    timing, _, error = _check(path, query, quick)
    peer, _, peer_error = _check(
        path, query, quick, "--engine", "sim", "--runs", _SIMULATED_RUNS, "--seed", 1
    )
    return Row(
        f"`{query}` of {file}",
        f"{describe(timing)}, ± {error:.1g}",
        f"simulator, {_SIMULATED_RUNS:,} runs: {describe(peer)}, ± {peer_error:.1g}",
        f"{peer.seconds / timing.seconds:.1f}× as fast",
        "under 2 s",
        timing.seconds < 2,
    )


def _check(path, query, quick, *options):
    timing = timed_process(
        [*RELC, "check", path, "-q", query, "--format", "json", *options], 1 if quick else 3
    )
    result = json.loads(timing.output)["results"][0]
    return timing, result["value"], result["error"]
