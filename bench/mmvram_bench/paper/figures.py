"""The six figures, and their result files."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mmvram_bench.paper import float_error, plots, primitives, segmented_scans, spmv
from mmvram_bench.paper.trials import Experiment, Row, Setup
from mmvram_bench.report import files, plotting

FORMAT_VERSION = 1


class Figure(NamedTuple):
    stem: str
    title: str
    experiment: Callable[[Setup], Experiment]
    draw: Callable[[Any, list[Row]], None]
    timed: bool = True
    size: tuple[float, float] = (11, 5)


FIGURES = {
    1: Figure(
        "1-row-structures",
        "Segmented scan on matrices' rows, int8 to int32",
        segmented_scans.by_matrix,
        plots.by_matrix,
    ),
    2: Figure(
        "2-flag-density",
        "Segmented scan by the density of flags, int8 to int32",
        segmented_scans.by_density,
        plots.by_density,
    ),
    3: Figure(
        "3-breakdown",
        "SCD and SSCR by primitive, fp16 to fp32, 0.1% flags",
        primitives.breakdown,
        plots.breakdown,
    ),
    4: Figure("4-primitives", "The primitives against a copy", primitives.bandwidth, plots.bandwidth),
    5: Figure("5-spmv", "SpMV in fp32", spmv.experiment, plots.spmv, size=(11, 8)),
    6: Figure(
        "6-float-error",
        "Float error: fp32 uniform in (0, 1], segments of 10 on average",
        float_error.experiment,
        plots.float_error,
        timed=False,
    ),
}


def save(folder: Path, number: int, header: dict[str, Any], rows: list[Row]) -> Path:
    path = folder / f"{FIGURES[number].stem}.json"
    files.write_json(path, {"format": FORMAT_VERSION, "figure": number, **header}, rows)
    return path


def saved_in(folder: Path) -> list[Path]:
    return [path for figure in FIGURES.values() if (path := folder / f"{figure.stem}.json").exists()]


def describe_left_out(left_out: dict[str, str]) -> list[str]:
    reasons = plots.grouped(({"name": name, "reason": reason} for name, reason in left_out.items()), "reason")
    return [f"Left out ({why}): {'; '.join(row['name'] for row in rows)}." for why, rows in reasons.items()]


def plot(path: Path) -> Path:
    """Draws a result file, beside it."""
    try:
        result = json.loads(path.read_text())
        if result["format"] != FORMAT_VERSION:
            raise ValueError(f"its format is {result['format']!r}, and this release reads {FORMAT_VERSION}")
        figure = FIGURES[result["figure"]]
        machine = result["machine"]
        place = machine["gpu"] or f"{machine['cpu']}, {machine['threads']} threads"
        caption = ["In Triton's interpreter." if result["interpreted"] else f"On {place}."]
        if figure.timed:
            caption.append(f"Medians of {result['scale']['rounds']} turns, with 95% intervals.")
        text = " ".join(caption + describe_left_out(result["left_out"]))
        text = "".join(character if character.isprintable() else "?" for character in text)
        with plotting.figure(path.with_suffix(".png"), figure.title, text[:600], figure.size) as canvas:
            figure.draw(canvas, result["rows"])
    except (ValueError, LookupError, TypeError, ArithmeticError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"cannot plot {str(path)!r}: {cause}") from None
    return path.with_suffix(".png")
