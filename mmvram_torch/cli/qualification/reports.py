"""The files that `mmvram qualify` draws from its journal."""

import io
import tempfile
import typing
import zipfile
from collections import Counter
from pathlib import Path

from rich.console import Console

from mmvram_bench.paper import figures
from mmvram_bench.report import files, page, plotting, results, tables, targets
from mmvram_bench.survey import estimate_cases, racing, summary
from mmvram_torch.cli.qualification import journal as journaling
from mmvram_torch.cli.qualification import plan
from mmvram_torch.cli.qualification.journal import Journal
from mmvram_torch.cli.terminal import as_table, complain, printable

SUMMARY, PAPER, LOG = "summary.txt", "paper.zip", "workers.log"
FILES = (journaling.NAME, SUMMARY, page.DATA, page.PAGE, page.PLOT, PAPER, LOG)
"""With the draft of one that is being replaced, a folder never holds more than eight."""

_WIDTH = 200
_LONGEST_LOG = 4 << 20
_NOT_TIMED = "Triton's kernels ran on CPU tensors, so cases were verified and nothing was timed."
NOT_AT_SIZE = "The estimates are for the full sizes, which this rehearsal did not run."


def bench_result(journal: Journal) -> results.Result:
    prefix, rows = f"{journaling.BENCH} ", []
    for entry in journal.rows:
        if not entry.step.startswith(prefix):
            continue
        if entry.data is not None:
            rows.append(results.parsed(results.Row, entry.data, entry.step))
        elif entry.status == "failed":
            rows.append(results.Row(entry.step.removeprefix(prefix), failure=entry.why))
        else:
            rows.append(results.Row(entry.step.removeprefix(prefix), left_out=entry.why or "verified only"))
    planned = sum(step.startswith(prefix) for step in journal.planned)
    settings = {"timed by": "mmvram qualify", **journal.settings}
    return results.Result(
        journal.machine, journal.runs[-1], settings, targets.ALL, journal.warnings, planned, tuple(rows)
    )


def progress(journal: Journal) -> list[tables.Table]:
    """The count of each outcome by stage, and the steps that did not pass."""
    counts = Counter((journal.planned.get(row.step, row.stage), row.status) for row in journal.rows)
    planned = Counter(journal.planned.values())
    statuses = typing.get_args(journaling.Status)
    lines = []
    for stage in plan.STAGES:
        ended = [counts[stage, status] for status in statuses]
        lines.append((stage, *map(str, ended), str(planned[stage] - sum(ended))))
    others: list[tuple[str, ...]] = [
        (row.status, row.step, row.why or "") for row in journal.rows if row.status != "passed"
    ]
    return [
        tables.Table(("stage", *statuses, "not reached"), list(lines)),
        tables.Table(("", "step", "why"), sorted(others), 3),
    ]


def estimates(journal: Journal) -> tables.Table:
    """It is empty unless a run has planned that stage."""
    is_planned = plan.ESTIMATED in journal.planned.values()
    return estimate_cases.table(bench_result(journal).rows if is_planned else ())


def _survey(journal: Journal, settings: plan.Settings) -> tuple[tables.Table, list[racing.Outcome]]:
    """The cells that were timed, the worst first, and those of them that count in the headline."""
    cells, outcomes, calls = plan.survey_cells(settings), [], {}
    for entry in journal.rows:
        if entry.step in cells and entry.data is not None:
            row = results.parsed(results.Row, entry.data, entry.step)
            seconds = {name: timing.median_ms / 1e3 for name, timing in row.timings.items()}
            outcomes.append(racing.Outcome(cells[entry.step], seconds))
            calls[cells[entry.step].name] = row.case
    lines: list[tuple[str, ...]] = [
        (
            *(each.cell.name, calls[each.cell.name], each.rival),
            *(summary.time_text(each.seconds[name]) for name in (racing.OURS, each.rival)),
            summary.ratio_text(each.ratio),
        )
        for each in summary.worst_first(outcomes)
    ]
    columns = ("survey's cell", "call", "best rival", "ours", "rival", "lead")
    return tables.Table(columns, lines, 3), summary.in_headline(outcomes)


def _summary(journal: Journal, result: results.Result, settings: plan.Settings) -> str:
    text = io.StringIO()
    console = Console(file=text, width=_WIDTH, markup=False, highlight=False, emoji=False, color_system=None)
    about = ", ".join(f"{name} {value}" for name, value in tables.circumstances(result).items())
    for line in (f"mmvram qualify on {journal.machine}", about, *[_NOT_TIMED] * settings.interpreted):
        console.print(printable(line))
    for caution in tables.cautions(result):
        console.print(printable(caution))
    if (estimated := estimates(journal)).rows and settings.small_size:
        console.print(NOT_AT_SIZE)
    surveyed, counted = _survey(journal, settings)
    if counted:
        console.print(printable(f"The survey. {summary.headline(counted)}"))
    for columns, rows, labels in (
        *progress(journal),
        estimated,
        surveyed,
        tables.units(result),
        tables.target_summary(result, unmeasured=False),
        tables.cases(result.rows),
        tables.kernels(result.rows),
    ):
        if rows:
            console.print(as_table(columns, ([*map(printable, row)] for row in rows), labels))
    return text.getvalue()


def _plot(saved: Path) -> None:
    try:
        figures.plot(saved)
    except ValueError as error:  # the data, and the other figures, are still worth having
        complain("warning", error)


def _write_paper(journal: Journal, settings: plan.Settings, path: Path) -> None:
    """An archive of the folder that `mmvram paper` would write."""
    entries = {row.step: row for row in journal.rows}
    machine = {name: getattr(journal.machine, name) for name in ("cpu", "threads", "gpu", "packages")}
    header = {
        "machine": machine,
        "interpreted": settings.interpreted,
        "scale": settings.paper_scale._asdict(),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for number in figures.FIGURES:
            (cases, left_out), rows = plan.experiment(settings, number), []
            for name in cases:
                entry = entries.get(plan.figure_step(number, name))
                if entry and entry.data:
                    rows += entry.data
                else:
                    left_out[name] = (entry.why or "verified only") if entry else "not reached"
            if rows:
                saved = figures.save(Path(scratch), number, header | {"left_out": left_out}, rows)
                if plotting.available():
                    _plot(saved)
        if written := sorted(Path(scratch).iterdir()):
            with files.replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
                for file in written:
                    archive.write(file, file.name)


def shorten_log(folder: Path) -> None:
    """A device-side assertion prints a line for each thread. The first lines say the most."""
    if (log := folder / LOG).exists() and log.stat().st_size > _LONGEST_LOG:
        with log.open("r+b") as file:
            file.truncate(_LONGEST_LOG)


def write(journal: Journal, settings: plan.Settings, folder: Path) -> None:
    """The quickest come first."""
    result = bench_result(journal)
    if result.rows:
        results.save(result, folder / page.DATA)
    with files.replacing(folder / SUMMARY) as draft:
        draft.write_text(_summary(journal, result, settings), encoding="utf-8")
    if result.rows:
        page.write(result, folder)
    _write_paper(journal, settings, folder / PAPER)
