"""Figures, drawn with no display. Matplotlib is optional, and is imported only to draw."""

import contextlib
import importlib.util
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mmvram_bench.report.files import replacing

MISSING = "plots need Matplotlib: pip install matplotlib"

_STYLE: Any = {
    "text.parse_math": False,  # a `$` in a file's name stays a `$`
    "axes.formatter.use_mathtext": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.markersize": 4,
    "svg.fonttype": "none",  # text stays text, and is not drawn as outlines
    "svg.hashsalt": "mmvram",  # the same data gives the same file
}
_CHARACTERS_AN_INCH = 15
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


@contextlib.contextmanager
def drawing(title: str, caption: str, size: tuple[float, float]) -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        canvas = Figure(size, layout="constrained")
        canvas.suptitle(title, fontsize=12)
        canvas.supxlabel(textwrap.fill(caption, int(size[0] * _CHARACTERS_AN_INCH)), fontsize=8, color="0.3")
        yield canvas


@contextlib.contextmanager
def figure(path: Path, title: str, caption: str, size: tuple[float, float]) -> Iterator[Any]:
    with drawing(title, caption, size) as canvas:
        yield canvas
        with replacing(path) as draft:
            canvas.savefig(draft, dpi=110)


def as_svg(canvas: Any) -> str:
    """Call it inside `drawing`. The text has no XML prolog, so that a page can hold it too."""
    text = io.StringIO()
    canvas.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def log_scale(axes: Any, axis: str, base: int = 10) -> None:
    """Labels such as 0.1 or 2²⁰, as plain text."""

    def label(value: float, _: int) -> str:
        plain = 1e-3 <= value <= (1000 if base == 10 else 128)
        return (
            f"{value:g}" if plain else f"{base}{str(round(math.log(value, base))).translate(_SUPERSCRIPTS)}"
        )

    getattr(axes, f"set_{axis}scale")("log", base=base)
    ticks = getattr(axes, f"{axis}axis")
    ticks.set_major_formatter(label)
    low, high = ticks.get_view_interval()
    narrow = base == 10 and high < 30 * low
    ticks.set_minor_formatter(lambda value, _: f"{value:g}" if narrow and f"{value:e}"[0] in "235" else "")
