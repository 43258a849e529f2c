"""`mmvram bench`."""

import datetime
import random
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import torch
import typer

from mmvram_bench.report import comparison, files, machine, plotting, results, tables, targets
from mmvram_bench.report import page as reporting
from mmvram_bench.timing import load, turns
from mmvram_torch.cli.paper import matrix_files
from mmvram_torch.cli.terminal import (
    INTERRUPTED,
    DeviceOption,
    OverwriteOption,
    choose_device,
    complain,
    describe_device,
    print_table,
    printable,
)
from mmvram_torch.dispatch.backends import interpreting

if TYPE_CHECKING:
    from mmvram_bench.cases.measuring import Effort
    from mmvram_bench.cases.suite import Case

_FOLDER = "mmvram-bench"
_LISTENING_SECONDS = 0.5
_BUSY_GPU_PERCENT = 10
_FRESH_SEEDS = 10**6


def bench(
    case: Annotated[
        list[str] | None,
        typer.Option("--case", "-k", help="A name, or a pattern such as 'segmented_sum*'. Repeatable."),
    ] = None,
    elements: Annotated[
        list[str] | None, typer.Option("--elements", "-n", help="A length, as in 1e6 or 2^27. Repeatable.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few cases and turns, and no torch.compile.")
    ] = False,
    rounds: Annotated[
        int | None, typer.Option(min=1, help="Turns for every contender. Default: 11, fewer for slow peers.")
    ] = None,
    threads: Annotated[int | None, typer.Option(min=1, max=1024, help="Default: torch's own count.")] = None,
    device: DeviceOption = None,
    matrices: Annotated[Path | None, typer.Option(help="A folder of Matrix Market files to add.")] = None,
    no_compile: Annotated[bool, typer.Option("--no-compile", help="Skip the torch.compile peers.")] = False,
    fresh_pages: Annotated[
        bool, typer.Option("--fresh-pages", help="Let every large result pay for its page faults.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print every contender's time.")] = False,
    list_cases: Annotated[bool, typer.Option("--list", help="Measure nothing; name the cases.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="The folder for data and report. Default: a new mmvram-bench.")
    ] = None,
    overwrite: OverwriteOption = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measure nothing; write the report of a result file.")
    ] = None,
    compare: Annotated[
        tuple[Path, Path] | None,
        typer.Option(metavar="OLD NEW", help="Measure nothing; compare two results."),
    ] = None,
    survey: Annotated[
        bool, typer.Option("--survey", help="Race calls drawn at random over every op, and write no files.")
    ] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="The survey's. Default: a fresh one.")] = None,
    cells: Annotated[
        int | None, typer.Option(min=1, max=1000, help="The survey's calls in each family. Default: 10.")
    ] = None,
) -> None:
    """Verify every op, time it beside its peers and the memory limit, and write the data and a report."""
    if survey:
        if any((elements, quick, matrices, no_compile, out, overwrite, report, compare)):
            taken = "--seed, --cells, -k, -v, --list, --rounds, --threads, --device and --fresh-pages"
            raise ValueError(f"--survey draws its own calls, and takes no option but {taken}")
        from mmvram_bench.survey import cells as drawing  # which imports Numba
        from mmvram_torch.cli import survey as surveying

        seed = random.SystemRandom().randrange(_FRESH_SEEDS) if seed is None else seed
        drawn = drawing.chosen(seed, case or (), cells or drawing.CELLS_A_FAMILY)
        if list_cases:
            return print(
                "\n".join([f"With --seed {seed}:", *(f"{each.name}: {each.description()}" for each in drawn)])
            )
        return surveying.run(drawn, seed, _ready_to_time(device, threads, fresh_pages), rounds, verbose)
    if seed is not None or cells is not None:
        raise ValueError("--seed and --cells need --survey")
    measures = any(
        (case, elements, quick, rounds, threads, device, matrices, no_compile, fresh_pages, verbose)
    )
    if compare is not None:
        if measures or list_cases or report or out or overwrite:
            raise ValueError("--compare reads two results, and takes no other option")
        return _compare(*compare)
    if report is not None:
        if measures or list_cases:
            raise ValueError("--report reads a result, and takes no option but --out and --overwrite")
        saved = _load(report)
        return _conclude(saved, _folder(out, overwrite, reporting.PAGE, reporting.PLOT))

    from mmvram_bench.cases import measuring, suite  # which import Numba

    sizes = [suite.parse_size(text) for text in elements or ()]
    chosen = suite.all_cases(sizes, () if matrices is None else matrix_files(matrices))
    if case:
        chosen = suite.select(chosen, case, at_any_size=bool(sizes))
    elif quick:
        chosen = suite.quick(chosen, sizes)
    if list_cases:
        return print("\n".join(printable(each.name) for each in chosen))

    place = _ready_to_time(device, threads, fresh_pages)
    effort = measuring.QUICK if quick else measuring.FULL
    if rounds is not None:
        effort = effort._replace(rounds=rounds, seconds_a_peer=None)
    if no_compile:
        effort = effort._replace(why_not_compile="--no-compile was given")
    folder = _folder(out, overwrite, reporting.DATA, reporting.PAGE, reporting.PLOT)
    result = results.Result(
        machine.in_full(place),
        datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        {
            "timed by": "mmvram bench",
            "rounds": str(effort.rounds),
            "fresh pages": "yes" if fresh_pages else "no",
        },
        targets.ALL,
        busy_warnings(place),
        len(chosen),
    )
    _run(chosen, place, effort, result, folder, verbose)


def _ready_to_time(device: str | None, threads: int | None, fresh_pages: bool) -> torch.device:
    place = choose_device(device)
    if place.type == "cpu" and interpreting():
        raise ValueError("the interpreter is never timed: unset MMVRAM_BACKEND")
    if threads is not None:
        torch.set_num_threads(threads)
    if not fresh_pages:
        turns.reuse_memory()
    return place


def _folder(out: Path | None, overwrite: bool, *names: str) -> Path:
    return files.output_folder(out, _FOLDER, () if overwrite else names, suffixes=[""])


def busy_warnings(device: torch.device) -> tuple[str, ...]:
    """Of a machine that is already at work."""
    watch = load.Watch()
    time.sleep(_LISTENING_SECONDS)
    found = []
    if load.is_busy(others := watch.other_cores()):
        found.append(f"At the start, other work kept {others:.1f} of {len(load.cores())} cores busy.")
    if device.type == "cuda" and (percent := load.gpu_percent(device) or 0) > _BUSY_GPU_PERCENT:
        found.append(f"At the start, other work kept the GPU {percent}% busy.")
    if others is None:
        found.append("This system does not tell whether other work was running.")
    return tuple(found)


def _run(
    cases: Sequence["Case"],
    device: torch.device,
    effort: "Effort",
    result: results.Result,
    folder: Path,
    verbose: bool,
) -> None:
    from mmvram_bench.cases import measuring

    print(f"On {describe_device(device)}. Each kernel is compiled at its first use, and cached.")
    for warning in result.warnings:
        complain("warning", warning)
    width = max(len(printable(case.name)) for case in cases)
    try:
        for number, case in enumerate(cases, 1):
            start = f"[{number:{len(str(len(cases)))}}/{len(cases)}] {printable(case.name):{width}}  "
            print(start, end="", flush=True)
            row = measuring.measure(case, device, effort, {row.case: row for row in result.rows})
            result.rows += (row,)
            results.save(result, folder / reporting.DATA)
            print(f"\n{' ' * len(start)}".join(map(printable, tables.progress(row))), flush=True)
            if verbose and row.timings:
                _print(tables.contenders(row))
                _print(tables.kernels([row]))
    except KeyboardInterrupt:
        print("interrupted")
    if result.rows:
        results.save(result, folder / reporting.DATA)
        _conclude(result, folder, folder / reporting.DATA)
    if len(result.rows) < len(cases):
        raise typer.Exit(INTERRUPTED)
    if any(row.failure for row in result.rows):
        raise typer.Exit(1)


def _print(table: tables.Table) -> None:
    if table.rows:
        rows = ([*map(printable, row)] for row in table.rows)
        print_table([*map(printable, table.columns)], rows, table.labels)


def _conclude(result: results.Result, folder: Path, *written: Path) -> None:
    written += tuple(reporting.write(result, folder))
    _print(tables.target_summary(result, unmeasured=False))
    _print(tables.units(result))
    _print(tables.absences(result))
    for caution in tables.cautions(result):
        complain("warning", caution)
    if not plotting.available():
        complain("warning", f"the report has tables only, since {plotting.MISSING}")
    print(printable(f"Wrote {', '.join(map(str, written))}"))


def _load(path: Path) -> results.Result:
    return results.load(path / reporting.DATA if path.is_dir() else path)


def _compare(old: Path, new: Path) -> None:
    table, notes = comparison.compare(_load(old), _load(new))
    _print(table)
    print("\n".join(map(printable, notes)))
