"""Line charts as SVG text, so that a report needs no plotting library."""

import html
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_PANEL_WIDTH, _PLOT_HEIGHT, _GAP = 280, 190, 22
_LEFT, _ABOVE, _BELOW, _LEGEND_WIDTH, _LINE_HEIGHT = 56, 30, 46, 235, 18
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Style(NamedTuple):
    color: str
    width: float = 1.3
    dashed: bool = False


class Panel(NamedTuple):
    title: str
    lines: dict[str, list[tuple[float, float]]]


class Strip(NamedTuple):
    """Panels side by side, with the same axes and one legend. x is logarithmic, and y starts at zero."""

    panels: list[Panel]
    styles: dict[str, Style]
    x_label: str
    y_label: str


def escaped(text: object) -> str:
    """For HTML and XML, which forbids control characters even as entities."""
    return html.escape("".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)))


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escaped(text)}</text>'


def _line(points: Sequence[tuple[float, float]], style: Style) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    dashes = ' stroke-dasharray="6 4"' * style.dashed
    return (
        f'<polyline points="{path}" fill="none" stroke="{style.color}" stroke-width="{style.width}"{dashes}/>'
    )


def _y_ticks(highest: float) -> list[float]:
    decade = 10.0 ** math.floor(math.log10(highest / 5))
    step = next(decade * factor for factor in (1, 2, 5, 10) if highest <= 6 * decade * factor)
    return [step * i for i in range(math.ceil(highest / step) + 1)]


def _panel(panel: Panel, strip: Strip, left: float, top: float) -> Iterator[str]:
    xs, ys = zip(
        *(point for each in strip.panels for line in each.lines.values() for point in line), strict=True
    )
    low, high = math.log10(min(xs)) - 0.35, math.log10(max(xs)) + 0.25
    ticks, bottom, grid = _y_ticks(max(ys)), top + _PLOT_HEIGHT, Style("#e3e3e3", 1)

    def at(x: float, y: float) -> tuple[float, float]:
        return left + _PANEL_WIDTH * (math.log10(x) - low) / (high - low), bottom - _PLOT_HEIGHT * y / ticks[
            -1
        ]

    for tick in ticks:
        _, y = at(1, tick)
        yield _line([(left, y), (left + _PANEL_WIDTH, y)], grid if tick else Style("#777", 1))
        if left == _LEFT:
            yield _text(left - 6, y + 4, f"{tick:g}", "end")
    for power in range(math.ceil(low), math.floor(high) + 1):
        x, _ = at(10.0**power, 0)
        yield _line([(x, top), (x, bottom)], grid)
        yield _text(
            x, bottom + 16, f"{10**power}" if 0 <= power < 3 else "10" + str(power).translate(_SUPERSCRIPTS)
        )
    yield _text(left + _PANEL_WIDTH / 2, top - 9, panel.title, more='font-weight="bold"')
    yield _text(left + _PANEL_WIDTH / 2, bottom + 33, strip.x_label, more='fill="#555"')
    for name, style in reversed(strip.styles.items()):  # the first is drawn on top
        if line := sorted(panel.lines.get(name, ())):
            yield _line([at(*point) for point in line], style)
        for point in line:
            (x, y), tip = at(*point), escaped(f"{name}: {point[1]:.3g} at {point[0]:,.0f}")
            dot = f'cx="{x:.1f}" cy="{y:.1f}" r="{style.width + 0.8:.1f}" fill="{style.color}"'
            yield f"<circle {dot}><title>{tip}</title></circle>"


def _strip(strip: Strip, top: float) -> Iterator[str]:
    lefts = itertools.count(_LEFT, _PANEL_WIDTH + _GAP)
    yield _text(0, 0, strip.y_label, more=f'transform="translate(16,{top + _PLOT_HEIGHT / 2}) rotate(-90)"')
    for panel in strip.panels:
        yield from _panel(panel, strip, next(lefts), top)
    left = next(lefts)
    for i, (name, style) in enumerate(strip.styles.items()):
        y = top + 8 + i * _LINE_HEIGHT
        yield _line([(left, y), (left + 26, y)], style)
        yield _text(left + 32, y + 4, name, "start")


def chart(strips: Sequence[Strip], caption: str) -> str:
    """Strips one under another, on white, so that it also reads on a dark page."""
    width = _LEFT + max(len(strip.panels) for strip in strips) * (_PANEL_WIDTH + _GAP) + _LEGEND_WIDTH
    pitch = _ABOVE + _PLOT_HEIGHT + _BELOW
    height = len(strips) * pitch + _LINE_HEIGHT + 6
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" role="img">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        *(part for i, strip in enumerate(strips) for part in _strip(strip, i * pitch + _ABOVE)),
        _text(_LEFT, height - 9, caption, "start", 'fill="#555"'),
        "</svg>\n",
    ]
    return "\n".join(parts)
