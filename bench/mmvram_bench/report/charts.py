"""The plots of a result. Each is SVG text, or None if the result has too few cases for it."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable

from mmvram_bench.peers.names import LOOP
from mmvram_bench.report import svg
from mmvram_bench.report.results import DESCRIPTIONS, Result, Row

_LIMIT = "memory limit"
_OUR_COLORS = ("#0b57b8", "#2fa8e0", "#00796b", "#53c2a8", "#4527a0", "#9c8ae0")
_PEER_COLORS = ("#d55e00", "#c49a00", "#b0479a", "#6b8e23", "#8c564b")


def _label(row: Row, name: str) -> str:
    """Where only the call with offsets is named so, the other has flags."""
    return f"{name}, flags" if f"{name}, offsets" in row.timings else name


def _panel(title: str, rows: Iterable[Row], x: Callable[[Row], float | None]) -> svg.Panel:
    lines = defaultdict(list)
    for row in rows:
        speeds = {_label(row, name): timing.gb_per_second for name, timing in row.named("ours").items()}
        speeds |= {name: timing.gb_per_second for name, timing in row.named("peer").items()}
        speeds[_LIMIT] = max((timing.gb_per_second for timing in row.named("limit").values()), default=0)
        for name, speed in speeds.items():
            if speed and (place := x(row)):
                lines[name].append((place, speed))
    return svg.Panel(title, lines)


def _strip(panels: Iterable[svg.Panel], x_label: str, y_label: str) -> svg.Strip:
    drawn = [panel for panel in panels if any(len(line) > 1 for line in panel.lines.values())]
    names = dict.fromkeys(name for panel in drawn for name in panel.lines)
    ours = sorted(name for name in names if name.startswith("mmvram"))
    peers = [name for name in names if name not in (*ours, _LIMIT, LOOP)]
    styles = {
        **{name: svg.Style(color, 2.5) for name, color in zip(ours, itertools.cycle(_OUR_COLORS))},
        _LIMIT: svg.Style("#111", dashed=True),
        LOOP: svg.Style("#7a7a7a"),
        **{name: svg.Style(color) for name, color in zip(peers, itertools.cycle(_PEER_COLORS))},
    }
    return svg.Strip(
        drawn, {name: style for name, style in styles.items() if name in names}, x_label, y_label
    )


def _chart(strips: Iterable[svg.Strip], caption: str, rows: Iterable[Row]) -> str | None:
    drawn = [strip for strip in strips if strip.panels]
    busy = " The machine was busy." * any(row.busy for row in rows)
    return svg.chart(drawn, caption + busy) if drawn else None


def flat_line(result: Result) -> str | None:
    """Bytes a second against the mean length of a segment, at the size that has the most cases."""
    rows = [row for row in result.rows if row.timings and row.mean_length and row.elements]
    sizes = [row.elements for row in rows]
    n = max(sizes, key=lambda size: (sizes.count(size), size), default=None)
    rows, strips = [row for row in rows if row.elements == n], []
    for op in dict.fromkeys(row.op for row in rows):
        own = [row for row in rows if row.op == op]
        panels = (
            _panel(
                title, (row for row in own if row.distribution in (kind, None)), lambda row: row.mean_length
            )
            for kind, title in DESCRIPTIONS.items()
        )
        strips.append(_strip(panels, "mean segment length", f"{op}, GB/s"))
    return _chart(strips, f"{n or 0:,} fp32 elements on {result.machine}.", rows)


def by_size(result: Result) -> str | None:
    sweeps = defaultdict(list)
    for row in result.rows:
        if row.elements:
            sweeps[row.case.partition("@")[0]].append(row)
    strips = (
        _strip([_panel(case, rows, lambda row: row.elements)], "elements", "GB/s")
        for case, rows in sweeps.items()
    )
    drawn = (row for rows in sweeps.values() if len(rows) > 1 for row in rows)
    return _chart(strips, f"On {result.machine}.", drawn)
