"""Making and saving figures in one style, without a display and without pyplot's global state."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relc.diagnostics import ModelError, error
from relc.files import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "relc",
    "text.parse_math": False,  # A `$` in a name is a `$`.
    "axes.formatter.use_mathtext": False,
}


def picture_format(path: str | os.PathLike[str]) -> str:
    """Call this before long work, so that a wrong ending is refused at once."""
    ending = Path(path).suffix.lower()
    if ending not in (".svg", ".png"):
        raise ModelError(
            error("bad-option", f"cannot draw to `{path}`", None, "end the name in `.svg` or `.png`")
        )
    return ending[1:]


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Sizes are in inches. Draw and save inside the block, where the style holds."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width, height), layout="constrained")


def plain_ticks(axis: Any) -> None:
    """Labels for a logarithmic axis, whose own would need the mathematical text that is switched off."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    from relc.display import show_number

    axis.set_major_formatter(FuncFormatter(lambda value, _: show_number(value, 3)))
    axis.set_minor_formatter(NullFormatter())


def render(figure: Figure, kind: str) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return picture.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    write_file(path, render(figure, picture_format(path)))
