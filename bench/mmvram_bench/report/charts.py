"""The plots of a result. Each is SVG text, or None with too few cases or without Matplotlib."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from mmvram_bench.peers.names import LOOP
from mmvram_bench.report import plotting
from mmvram_bench.report.results import DESCRIPTIONS, Result, Row
from mmvram_bench.report.tables import printable

_LIMIT = "memory limit"
_OUR_COLORS = ("#0b57b8", "#2fa8e0", "#00796b", "#53c2a8", "#4527a0", "#9c8ae0")
_PEER_COLORS = ("#d55e00", "#c49a00", "#b0479a", "#6b8e23", "#8c564b")
_PANEL_INCHES, _LEGEND_INCHES, _STRIP_INCHES = 3.2, 2.6, 2.8
_LEGEND = {"loc": "upper left", "bbox_to_anchor": (1, 1)}

_Panel = dict[str, list[tuple[float, float]]]
"""The points of each line."""


def _label(row: Row, name: str) -> str:
    """Where only the call with offsets is named so, the other has flags."""
    return f"{name}, flags" if f"{name}, offsets" in row.timings else name


def _panel(rows: Iterable[Row], x: Callable[[Row], float | None]) -> _Panel:
    lines = defaultdict(list)
    for row in rows:
        speeds = {_label(row, name): timing.gb_per_second for name, timing in row.named("ours").items()}
        speeds |= {name: timing.gb_per_second for name, timing in row.named("peer").items()}
        speeds[_LIMIT] = max((timing.gb_per_second for timing in row.named("limit").values()), default=0)
        for name, speed in speeds.items():
            if speed and (place := x(row)):
                lines[name].append((place, speed))
    return lines


def _styles(panels: Iterable[_Panel]) -> dict[str, dict[str, Any]]:
    names = dict.fromkeys(name for panel in panels for name in panel)
    ours = sorted(name for name in names if name.startswith("mmvram"))
    peers = [name for name in names if name not in (*ours, _LIMIT, LOOP)]
    styles: dict[str, dict[str, Any]] = {
        **{name: {"color": c, "lw": 2.2, "zorder": 3} for name, c in zip(ours, itertools.cycle(_OUR_COLORS))},
        _LIMIT: {"color": "#111", "linestyle": "--"},
        LOOP: {"color": "#7a7a7a"},
        **{name: {"color": color} for name, color in zip(peers, itertools.cycle(_PEER_COLORS))},
    }
    return {name: style for name, style in styles.items() if name in names}


def _chart(strips: dict[str, dict[str, _Panel]], x_label: str, caption: str, busy: bool) -> str | None:
    """A strip is a row of titled panels with the same axes and one legend. Its key labels the y axis."""
    drawn = {}
    for y_label, panels in strips.items():
        if kept := {title: p for title, p in panels.items() if any(len(line) > 1 for line in p.values())}:
            drawn[y_label] = kept
    if not drawn or not plotting.available():
        return None
    caption = printable(caption) + " The machine was busy." * busy
    columns = max(map(len, drawn.values()))
    size = columns * _PANEL_INCHES + _LEGEND_INCHES, len(drawn) * _STRIP_INCHES
    with plotting.drawing("", caption, size) as canvas:
        grid = canvas.subplots(len(drawn), columns, sharex="row", sharey="row", squeeze=False)
        for strip, (y_label, panels) in zip(grid, drawn.items(), strict=True):
            styles, handles = _styles(panels.values()), {}
            for axes, (title, panel) in zip(strip, panels.items(), strict=False):
                for name, line in panel.items():
                    (handles[name],) = axes.plot(*zip(*sorted(line), strict=True), marker="o", **styles[name])
                axes.set(title=title, xlabel=x_label)
                plotting.log_scale(axes, "x")
            axes.legend([*map(handles.get, styles)], [*map(printable, styles)], **_LEGEND)
            strip[0].set(ylabel=printable(y_label), ylim=(0, None))
            for spare in strip[len(panels) :]:
                spare.set_visible(False)
        return plotting.as_svg(canvas)


def flat_line(result: Result) -> str | None:
    """Bytes a second against the mean length of a segment, at the size that has the most cases."""
    rows = [row for row in result.rows if row.timings and row.mean_length and row.elements]
    sizes = [row.elements for row in rows]
    n = max(sizes, key=lambda size: (sizes.count(size), size), default=None)
    rows = [row for row in rows if row.elements == n]
    strips = {}
    for op in dict.fromkeys(row.op for row in rows):
        own = [row for row in rows if row.op == op]
        strips[f"{op}, GB/s"] = {
            title: _panel((row for row in own if row.distribution in (kind, None)), lambda r: r.mean_length)
            for kind, title in DESCRIPTIONS.items()
        }
    caption = f"{n or 0:,} fp32 elements on {result.machine}."
    return _chart(strips, "mean segment length", caption, any(row.busy for row in rows))


def by_size(result: Result) -> str | None:
    sweeps = defaultdict(list)
    for row in result.rows:
        if row.elements:
            sweeps[row.case.partition("@")[0]].append(row)
    strips = {f"{case}, GB/s": {"": _panel(rows, lambda row: row.elements)} for case, rows in sweeps.items()}
    busy = any(row.busy for rows in sweeps.values() if len(rows) > 1 for row in rows)
    return _chart(strips, "elements", f"On {result.machine}.", busy)
