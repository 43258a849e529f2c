"""A result as one HTML page, which loads nothing else."""

import html
from collections.abc import Iterator
from pathlib import Path

from mmvram_bench.report import charts, files, tables
from mmvram_bench.report.results import Result

DATA, PAGE, PLOT = "results.json", "report.html", "flat-line.svg"

_STYLE = """
body { font: 14px/1.45 sans-serif; color: #1c1c1c; background: white; max-width: 1220px; margin: 2em auto; }
body { padding: 0 1em; }
h2 { margin-top: 1.8em; }
table { border-collapse: collapse; margin: 0.6em 0; }
th, td { padding: 2px 9px; text-align: left; border-bottom: 1px solid #e3e3e3; }
th { border-color: #777; }
summary { cursor: pointer; }
svg { max-width: 100%; height: auto; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.met { color: #14692e; }
.missed { color: #b3141c; font-weight: bold; }
.unknown { color: #666; white-space: nowrap; }
.caution { background: #fff3cd; border-left: 4px solid #d9a400; padding: 0.4em 0.8em; }
"""
_CLASSES = {tables.MET: "met", tables.MISSED: "missed", tables.NOT_MEASURED: "unknown"}
_METHOD = (
    "Every result was checked against an oracle, and contenders were then timed in turns. Times are medians. "
    "The lead is a peer's time over ours: the best peer's, unless a target names one. "
    "The memory limit is a copy that moves as many bytes as the op must or, for an op that mostly reads, "
    "the faster of that and a read of those bytes. The share is the limit's time over ours."
)


def _escaped(text: object) -> str:
    return html.escape(tables.printable(text))


def _table(table: tables.Table) -> str:
    def line(tag: str, cells: tuple[str, ...]) -> str:
        kinds = (_CLASSES.get(cell, "") if i < table.labels else "number" for i, cell in enumerate(cells))
        opened = (f'<{tag} class="{kind}">' if kind else f"<{tag}>" for kind in kinds)
        return "".join(f"{start}{_escaped(cell)}</{tag}>" for start, cell in zip(opened, cells, strict=True))

    lines = [line("th", table.columns), *(line("td", row) for row in table.rows)]
    return "<table>\n" + "".join(f"<tr>{cells}</tr>\n" for cells in lines) + "</table>"


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{_escaped(title)}</summary>\n{content}</details>"


def _body(result: Result) -> Iterator[str]:
    yield f"<h1>mmvram bench</h1>\n<p>{_escaped(result.machine)}. {_escaped(result.date)}.</p>"
    yield from (f'<p class="caution">{_escaped(caution)}</p>' for caution in tables.cautions(result))
    yield f"<p>{_escaped(_METHOD)}</p>"
    if plot := charts.flat_line(result):
        yield f"<h2>Speed by segment length</h2>\n{plot}"
    if result.targets:
        yield f"<h2>Targets</h2>\n{_table(tables.target_summary(result))}"
    for target in result.targets:
        if (details := tables.target_details(result, target)).rows:
            yield _folded(target.title, _table(details))
    units = tables.units(result)
    yield "<h2>MMU against vector</h2>"
    yield _table(units) if units.rows else "<p>Not measured: no case ran both units, which needs a GPU.</p>"
    if (peers := tables.gpu_peers(result)).rows:
        yield f"<h2>The peers</h2>\n{_table(peers)}"
    if (absences := tables.absences(result)).rows:
        yield f"<h2>Not timed</h2>\n{_table(absences)}"
    if plot := charts.by_size(result):
        yield f"<h2>Speed by size</h2>\n{plot}"
    timed = [row for row in result.rows if row.timings]
    for op in dict.fromkeys(row.op for row in timed):
        rows = [row for row in timed if row.op == op]
        yield f"<h2>{_escaped(op)}</h2>\n{_table(tables.cases(rows))}"
        if (kernels := tables.kernels(rows)).rows:
            yield f"<h3>Kernels alone, replayed from a CUDA graph</h3>\n{_table(kernels)}"
        yield _folded("every contender", "\n".join(_table(tables.contenders(row)) for row in rows))
    circumstances = tables.Table(("", ""), list(tables.circumstances(result).items()), 2)
    yield f"<h2>Machine and settings</h2>\n{_table(circumstances)}"


def page(result: Result) -> str:
    head = f'<meta charset="utf-8">\n<title>mmvram bench</title>\n<style>{_STYLE}</style>'
    body = "\n".join(_body(result))
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>\n{body}\n</body>\n</html>\n'


def write(result: Result, folder: Path) -> list[Path]:
    """The page, and the flat-line plot by itself if there is one."""
    written = []
    for name, text in ((PAGE, page(result)), (PLOT, charts.flat_line(result))):
        if text is None:
            (folder / name).unlink(missing_ok=True)  # --overwrite must not leave another run's plot
            continue
        with files.replacing(folder / name) as draft:
            draft.write_text(text, encoding="utf-8")
        written.append(folder / name)
    return written
