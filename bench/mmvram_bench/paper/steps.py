"""Steps and work of the model's programs, over a grid of n and s."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mmvram_bench.report import plotting
from mmvram_torch.model import catalog

FORMAT_VERSION = 1
DEFAULT_ALGORITHMS = ("scan", "scd", "sscr", "segscan")
DEFAULT_S = (4, 8, 16, 32, 64, 128)

Row = dict[str, Any]


def sizes(largest: int) -> list[int]:
    """Powers of four, or of two where those would be few, and then `largest`."""
    step = 2 if largest > 256 else 1
    return [1 << power for power in range(step, (largest - 1).bit_length(), step)] + [largest]


def sweep(name: str, lengths: Sequence[int], tile_sizes: Sequence[int]) -> Iterator[list[Row]]:
    """For each n, a row for each s, and one with no s for the vector-only rival."""
    rival = catalog.find(name).rival
    for n in lengths:
        rows = [_row(name, n, s) for s in tile_sizes]
        yield rows if rival is None else [*rows, _row(rival, n, 2) | {"s": None}]


def _row(name: str, n: int, s: int) -> Row:
    cost = catalog.cost_of(name, n, s)
    units = {unit: getattr(cost, unit)._asdict() for unit in ("mmu", "vcu", "scalar")}
    totals = {"steps": cost.steps, "work": cost.work, "word_bits": cost.word_bits, "mmu_rows": cost.mmu_rows}
    return {"algorithm": name, "n": n, "s": s, **totals, **units}


def plot(name: str, rows: list[Row], path: Path) -> None:
    algorithm = catalog.find(name)
    ours, rival = ([row for row in rows if (row["s"] is None) == wanted] for wanted in (False, True))
    largest = rows[-1]["n"]
    tile_sizes = list(dict.fromkeys(row["s"] for row in ours))
    caption = "Counted on the model, not timed. Work is gates, with words as wide as the run's widest value."
    with plotting.figure(path, f"{name}: {algorithm.steps} steps", caption, (10, 7)) as canvas:
        from matplotlib import colormaps

        measures = {"steps": lambda row: row["steps"], "work / n": lambda row: row["work"] / row["n"]}
        for (by_n, by_s), (label, measure) in zip(canvas.subplots(2, 2), measures.items(), strict=True):
            for i, s in enumerate(tile_sizes):
                line = [row for row in ours if row["s"] == s]
                color = colormaps["viridis"](i / len(tile_sizes))
                by_n.plot(
                    [row["n"] for row in line], list(map(measure, line)), "o-", color=color, label=f"s = {s}"
                )
            by_s.plot(tile_sizes, [measure(row) for row in ours if row["n"] == largest], "o-")
            if rival:
                style = {"color": "C3", "linestyle": "--", "label": algorithm.rival}
                by_n.plot([row["n"] for row in rival], list(map(measure, rival)), **style)
                by_s.axhline(measure(rival[-1]), **style)
            for axes, x_label in ((by_n, f"n: {algorithm.size}"), (by_s, f"s, at n = {largest:,}")):
                axes.set(xlabel=x_label, ylabel=label)
                plotting.log_scale(axes, "x", 2)
                if label == "steps":
                    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
                else:
                    plotting.log_scale(axes, "y")
        canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside right center")
