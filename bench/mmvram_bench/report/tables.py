"""A result as tables of text, for the terminal and the report alike."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mmvram_bench.peers.descriptions import ON_A_GPU
from mmvram_bench.peers.names import HOST_ONLY
from mmvram_bench.report import targets
from mmvram_bench.report.results import Result, Row, Target, Verdict

MET, MISSED, NOT_MEASURED = "met", "MISSED", "not measured"


class Table(NamedTuple):
    columns: tuple[str, ...]
    rows: list[tuple[str, ...]]
    labels: int = 1
    """This many columns are text, and the rest numbers."""


def printable(text: object) -> str:
    """Control characters are spelled out: a terminal would obey them, and XML forbids them."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in str(text))


def milliseconds(ms: float) -> str:
    return f"{ms:.{max(2 - math.floor(math.log10(ms)), 0)}f}"


def _figure(kind: str, value: float | None) -> str:
    if value is None:
        return ""
    return {"share": f"{value:.1%}", "seconds": f"{value:.2f} s"}.get(kind, f"{value:.2f}x")


def _bound(target: Target) -> str:
    value = {"share": f"{target.bound:.0%}", "seconds": f"{target.bound:g} s"}.get(target.kind)
    return f"{'>=' if target.is_floor else '<='} {value or f'{target.bound:g}x'}"


def _outcome(verdicts: Iterable[Verdict]) -> str:
    outcomes = {verdict.met for verdict in verdicts}
    if False in outcomes:
        return MISSED
    return NOT_MEASURED if True not in outcomes else f"{MET} where measured" if None in outcomes else MET


def _verdicts(result: Result, target: Target) -> list[tuple[Row, Verdict]]:
    return [
        (row, verdict) for row in result.rows for verdict in row.verdicts if verdict.target == target.title
    ]


def _where(row: Row, verdict: Verdict) -> str:
    return row.case + verdict.contender.removeprefix("mmvram") + " (busy)" * row.busy


def target_summary(result: Result, unmeasured: bool = True) -> Table:
    """A line for each target. `unmeasured` keeps those that no case of this run has."""
    lines: list[tuple[str, ...]] = []
    for target in result.targets:
        found = _verdicts(result, target)
        measured = [
            (verdict.figure, _where(row, verdict)) for row, verdict in found if verdict.figure is not None
        ]
        if measured:
            worst, *_ = measured = sorted(measured, reverse=not target.is_floor)
            figures = (worst[0], statistics.median(figure for figure, _ in measured), measured[-1][0])
            count = f"{sum(bool(verdict.met) for _, verdict in found)} of {len(found)}"
            outcome = _outcome(verdict for _, verdict in found)
            shown = (_figure(target.kind, figure) for figure in figures)
            lines.append((target.title, outcome, worst[1], _bound(target), *shown, count))
        elif found or unmeasured:
            why = found[0][1].note if found else _why_no_case(result, target)
            lines.append((target.title, NOT_MEASURED, why, _bound(target), "", "", "", ""))
    return Table(("target", "", "worst case", "wanted", "worst", "median", "best", "met in"), lines, 3)


def _why_no_case(result: Result, target: Target) -> str:
    if (target.device == "cuda") == (result.machine.gpu is not None):
        return "no such case was timed"
    return "needs a GPU" if target.device == "cuda" else "a CPU target"


def target_details(result: Result, target: Target) -> Table:
    lines: list[tuple[str, ...]] = [
        (_where(row, verdict), _outcome([verdict]), verdict.note, _figure(target.kind, verdict.figure))
        for row, verdict in _verdicts(result, target)
    ]
    return Table(("case", "", "against", f"wanted {_bound(target)}"), lines, 3)


def cases(rows: Iterable[Row]) -> Table:
    """A line for each of ours."""
    lines: list[tuple[str, ...]] = []
    for row in rows:
        peer = row.best("peer")
        for name, timing in row.named("ours").items():
            limit = row.limit_of(name)
            verdicts = [verdict for verdict in row.verdicts if verdict.contender == name]
            lines.append(
                (
                    row.case + " (busy)" * row.busy,
                    name,
                    _outcome(verdicts) if verdicts else "",
                    peer or "",
                    (limit or "").partition(",")[0],
                    milliseconds(timing.median_ms),
                    f"{timing.gb_per_second:.1f}" if timing.bytes else "",
                    _figure("lead", row.speed(name, peer)),
                    _figure("share", row.speed(name, limit)),
                )
            )
    return Table(("case", "ours", "targets", "best peer", "limit", "ms", "GB/s", "lead", "share"), lines, 5)


def progress(row: Row) -> Iterator[str]:
    """What to print when a case ends."""
    if not row.timings:
        yield f"FAILED: {row.failure}" if row.failure else f"left out: {row.left_out}"
    for _, name, outcome, peer, limit, ms, _, lead, share in cases([row]).rows:
        variant = name.removeprefix("mmvram").strip(", ")
        against = (f"{share:>6} of {limit}" * bool(limit), f"{lead:>6} {peer}" * bool(peer))
        growth = (
            f"{verdict.figure:.2f}x the time an element"
            for verdict in row.verdicts
            if (verdict.target, verdict.contender) == (targets.GROWTH.title, name) and verdict.figure
        )
        replays = row.timings[name].kernel_ms
        alone = f"(kernels {milliseconds(statistics.median(replays))})" if replays else ""
        parts = (f"{variant:7} {ms:>7} ms", alone, *against, *growth, outcome, "(busy)" * row.busy)
        yield "  ".join(filter(None, parts))


def contenders(row: Row) -> Table:
    lines: list[tuple[str, ...]] = [
        (
            name,
            timing.role,
            milliseconds(timing.median_ms),
            " to ".join(milliseconds(max(end(timing.ms), 1e-9)) for end in (min, max)) if timing.ms else "",
            str(len(timing.ms) or ""),
            f"{timing.gb_per_second:.1f}" if timing.bytes else "",
        )
        for name, timing in row.timings.items()
    ]
    return Table((row.case, "", "median ms", "range", "turns", "GB/s"), lines, 2)


def kernels(rows: Iterable[Row]) -> Table:
    """On a GPU, each contender's kernels beside its whole call. The lead and the share are the kernels'."""
    lines: list[tuple[str, ...]] = []
    for row in rows:
        replayed = row.of_kernels()
        for name, timing in row.timings.items():
            if timing.not_replayed:
                note = f"not replayed: {timing.not_replayed}"
                lines.append((row.case, name, note, milliseconds(timing.median_ms), "", "", ""))
            elif name in replayed.timings:
                times = (milliseconds(each.timings[name].median_ms) for each in (row, replayed))
                peer = replayed.best("peer") if timing.role == "ours" else None
                lead = _figure("lead", replayed.speed(name, peer))
                share = _figure("share", replayed.speed(name, replayed.limit_of(name)))
                lines.append((row.case, name, peer or "", *times, lead, share))
    columns = ("case", "contender", "best replayed peer", "call ms", "kernels ms", "lead", "share")
    return Table(columns, lines, 3)


def units(result: Result) -> Table:
    """Tensor cores against the vector baseline, wherever both ran. Kernels count if both were replayed."""
    lines: list[tuple[str, ...]] = []
    for row in result.rows:
        replayed = row.of_kernels().timings
        for mmu in row.timings:
            vector = mmu.replace("mmvram mmu", "mmvram vector")
            if vector != mmu and vector in row.timings:
                by_kernels = mmu in replayed and vector in replayed
                times = [(replayed if by_kernels else row.timings)[name].median_ms for name in (mmu, vector)]
                case = row.case + mmu.removeprefix("mmvram mmu")
                labels = "kernels" if by_kernels else "call", "MMU" if times[0] < times[1] else "vector"
                lines.append((case, *labels, *map(milliseconds, times), _figure("lead", times[1] / times[0])))
    return Table(("case", "time of", "faster", "MMU ms", "vector ms", "MMU's lead"), lines, 3)


def gpu_peers(result: Result) -> Table:
    """What each peer of a run on a GPU really is."""
    timed = {name for row in result.rows for name in row.named("peer") if result.machine.gpu}
    return Table(("peer", "what it is"), [pair for pair in ON_A_GPU.items() if pair[0] in timed], 2)


def absences(result: Result) -> Table:
    """Cases that failed or were left out, and peers that were skipped."""
    lines: list[tuple[str, ...]] = [
        (f"FAILED: {row.case}", row.failure, "1") for row in result.rows if row.failure
    ]
    lines += [(f"left out: {row.case}", row.left_out, "1") for row in result.rows if row.left_out]
    skipped: dict[tuple[str, str], int] = defaultdict(int)
    for row in result.rows:
        for peer_and_reason in row.skipped.items():
            skipped[peer_and_reason] += 1
    lines += [(f"skipped: {peer}", why, str(count)) for (peer, why), count in skipped.items()]
    return Table(("not timed", "why", "cases"), lines, 2)


def cautions(result: Result) -> Iterator[str]:
    """What a reader must know before trusting the figures."""
    yield from result.warnings
    if len(result.rows) < result.planned:
        yield f"The run was interrupted after {len(result.rows)} of {result.planned} cases."
    if failed := sum(row.failure is not None for row in result.rows):
        yield f"{failed} of {len(result.rows)} cases failed, and have no times."
    if busy := sum(row.busy for row in result.rows):
        yield f"The machine was busy during {busy} of {len(result.rows)} cases. Do not rely on their figures."
    if any(HOST_ONLY in row.timings for row in result.rows):
        yield f"'{HOST_ONLY}' is not a GPU timing: its driver launches nothing, so no result is verified."
    machine = result.machine
    if any(row.verdicts for row in result.rows):
        if machine.gpu is None and machine.threads != targets.THREADS:
            yield f"The CPU targets are set for {targets.THREADS} threads; this run had {machine.threads}."
        if machine.gpu is not None and targets.GPU not in machine.gpu:
            yield f"The GPU targets are set for an {targets.GPU}; this run was on {machine.gpu}."


def circumstances(result: Result) -> dict[str, str]:
    """The hardware, the versions and the settings, where the file has them."""
    machine = result.machine
    hardware = {
        "CPU": machine.cpu,
        "threads": machine.threads,
        "cores": machine.cores,
        "memory, GB": machine.memory_gb,
        "GPU": machine.gpu or "none",
        "system": machine.system,
    }
    versions = {name: version or "absent" for name, version in machine.packages.items()}
    return (
        {name: str(value) for name, value in hardware.items() if value is not None}
        | versions
        | result.settings
    )
