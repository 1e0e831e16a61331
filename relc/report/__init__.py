"""One self-contained HTML page for a design review."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral

from relc.diagnostics import ModelError, Reporter, error
from relc.engines.protocol import Progress
from relc.model import Model
from relc.report.findings import Settings, gather
from relc.report.page import render_page

SKIPPABLE = ("ranking", "times", "variants", "uncertainty", "campaigns", "source")


def build_report(
    model: Model,
    *,
    title: str | None = None,
    skip: Iterable[str] = (),
    engine: str | None = None,
    tolerance: float | None = None,
    runs: int | None = None,
    samples: int | None = None,
    campaigns: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> str:
    """The text of an HTML page that needs no network and no script. The same arguments give the same text.

    `engine` and `runs` are for the verdict, the failure types and the variants. `samples` is the number of draws
    for the uncertainty, and `campaigns` how often each campaign is played. `seed` is 1 unless given.
    A section that is refused, or named in `skip`, says so in the page.
    """
    skipped = [skip] if isinstance(skip, str) else list(skip)
    reporter = Reporter()
    for name in skipped:
        if name not in SKIPPABLE:
            reporter.unknown("section to skip", name, None, SKIPPABLE)
    reporter.stop_on_errors()
    for name, number, least in (("samples", samples, 2), ("campaigns", campaigns, 2), ("seed", seed, 0)):
        if number is not None and not (isinstance(number, Integral) and number >= least):
            raise ModelError(
                error("bad-option", f"`{name}` must be a whole number, {least} or more, not {number}")
            )
    seed = 1 if seed is None else seed
    settings = Settings(engine, tolerance, runs, samples, campaigns, seed, skipped, workers, progress)
    return render_page(model, gather(model, settings), settings, title)
