"""One plot for each figure, from its rows alone."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mmvram_bench.cases.workloads import COPY
from mmvram_bench.paper.primitives import FUSED, WHOLE
from mmvram_bench.paper.trials import Row
from mmvram_bench.report import plotting

_LONGEST_LABEL = 24
_CONTRACT = 2.0**-18

Measure = Callable[[Row, Any], Any]
"""From a row and a time in milliseconds, what to plot."""


def _giga_elements(row: Row, ms: Any) -> Any:
    return row["elements"] / ms / 1e6


def _gigabytes(row: Row, ms: Any) -> Any:
    return row["bytes"] / ms / 1e6


def grouped(rows: Iterable[Row], field: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[field], []).append(row)
    return groups


def _with_interval(rows: list[Row], measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    medians = np.array([measure(row, row["median_ms"]) for row in rows])
    ends = np.sort([measure(row, np.array(row["interval_ms"])) for row in rows]).T
    return medians, np.abs(ends - medians)


def _legend(canvas: Any) -> None:
    entries: dict[str, Any] = {}
    for axes in canvas.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    canvas.legend(entries.values(), entries.keys(), loc="outside right center")


def _matrix_label(row: Row) -> str:
    name = row["matrix"].removesuffix(".gz").removesuffix(".tar").removesuffix(".mtx")
    name = "".join(character if character.isprintable() else "?" for character in name)
    return f"{name if len(name) <= _LONGEST_LABEL else name[:_LONGEST_LABEL] + '…'} ({row['elements']:,})"


def _bars_by_matrix(axes: Any, rows: list[Row], measure: Measure) -> None:
    series = grouped(sorted(rows, key=lambda row: row["elements"]), "series")
    width = 0.8 / len(series)
    for i, (name, own) in enumerate(series.items()):
        heights, errors = _with_interval(own, measure)
        places = np.arange(len(own)) + (i + 0.5) * width - 0.4
        axes.bar(places, heights, width, yerr=errors, label=name, color=f"C{i}", error_kw={"linewidth": 0.8})
    axes.set_xticks(range(len(own)), map(_matrix_label, own), rotation=30, ha="right", rotation_mode="anchor")
    axes.grid(axis="x", visible=False)


def by_matrix(canvas: Any, rows: list[Row]) -> None:
    axes = canvas.subplots()
    _bars_by_matrix(axes, rows, _giga_elements)
    axes.set(xlabel="matrix (entries)", ylabel="billion elements a second")
    _legend(canvas)


def by_density(canvas: Any, rows: list[Row]) -> None:
    absolute, relative = canvas.subplots(1, 2)
    for i, (name, own) in enumerate(grouped(rows, "series").items()):
        speeds, errors = _with_interval(own, _gigabytes)
        labels = [f"{100 * row['density']:g}" for row in own]
        style = {"fmt": "k:" if name == COPY else f"C{i}o-", "label": name}
        absolute.errorbar(labels, speeds, errors, **style)
        relative.errorbar(labels, 100 * speeds / speeds[0], 100 * errors / speeds[0], **style)
    for axes, label in ((absolute, "GB/s"), (relative, "% of its own speed with no flags")):
        axes.set(xlabel="flags, in % of the elements", ylabel=label, ylim=(0, None))
    _legend(canvas)


def breakdown(canvas: Any, rows: list[Row]) -> None:
    colors = {name: f"C{i}" for i, name in enumerate(grouped(rows, "series"))}
    pipelines = grouped(rows, "pipeline")
    for axes, (pipeline, own) in zip(canvas.subplots(1, 2, sharey=True), pipelines.items(), strict=True):
        lengths = [f"{n:,}" for n in grouped(own, "elements")]
        places = np.arange(len(lengths))
        stacked = np.zeros(len(lengths))
        for name, series in grouped(own, "series").items():
            heights, errors = _with_interval(series, lambda row, ms: 1e6 * ms / row["elements"])
            if name in (WHOLE, FUSED):
                color, shift = ("0.65", 0) if name == WHOLE else ("0.15", 0.27)
                axes.bar(places + shift, heights, 0.27, yerr=errors, label=name, color=color, ecolor="0.4")
            else:
                axes.bar(places - 0.27, heights, 0.27, stacked, label=name, color=colors[name])
                stacked += heights
        axes.set_xticks(places, lengths)
        axes.set(title=pipeline, xlabel="elements", ylabel="nanoseconds an element")
        axes.grid(axis="x", visible=False)
    _legend(canvas)


def bandwidth(canvas: Any, rows: list[Row]) -> None:
    series = grouped(rows, "series")
    colors = {name: f"C{i}" for i, name in enumerate(name for name in series if "fused" not in name)}
    measures = {"GB/s": _gigabytes, "billion elements a second": _giga_elements}
    for axes, (label, measure) in zip(canvas.subplots(1, 2), measures.items(), strict=True):
        for name, own in series.items():
            color = colors[name.removesuffix(", fused")]
            style = "k:" if name == COPY else f"{color}--" if "fused" in name else f"{color}o-"
            axes.errorbar(
                [row["elements"] for row in own], *_with_interval(own, measure), fmt=style, label=name
            )
        axes.set(xlabel="elements", ylabel=label)
        plotting.log_scale(axes, "x", 2)
        plotting.log_scale(axes, "y")
    _legend(canvas)


def spmv(canvas: Any, rows: list[Row]) -> None:
    groups = grouped(rows, "group")
    panels = canvas.subplots(len(groups), squeeze=False)[:, 0]
    for axes, (group, own) in zip(panels, groups.items(), strict=True):
        _bars_by_matrix(axes, own, lambda _, ms: ms)
        title = f"BigBird, {own[0]['rows']:,} rows" if group == "BigBird" else "Matrix files"
        axes.set(title=f"{title} (entries)", ylabel="milliseconds")
        plotting.log_scale(axes, "y")
    _legend(canvas)


def float_error(canvas: Any, rows: list[Row]) -> None:
    labels = {
        "median_error": "median error / Σ|terms|",
        "largest_error": "largest error / Σ|terms|",
        "spoilt": "other outputs that one NaN spoils, plus 1",
    }
    for axes, (field, label) in zip(canvas.subplots(1, 3), labels.items(), strict=True):
        for i, (name, own) in enumerate(grouped(rows, "series").items()):
            values = [row[field] + (field == "spoilt") for row in own]
            style = f"C{i}x--" if "fused" in name else f"C{i}o-"
            axes.plot([row["elements"] for row in own], values, style, label=name)
        if field != "spoilt":
            axes.axhline(_CONTRACT, color="k", linestyle=":", label="the fused ops' bound")
        axes.set(xlabel="elements", ylabel=label)
        plotting.log_scale(axes, "x", 2)
        plotting.log_scale(axes, "y")
    _legend(canvas)
