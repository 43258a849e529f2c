"""`mmvram qualify`."""

import contextlib
import datetime
import fnmatch
import math
import os
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import torch
import typer

from mmvram_bench.report import files, machine, tables
from mmvram_bench.timing import allowance, workers
from mmvram_torch.cli.bench import busy_warnings
from mmvram_torch.cli.paper import matrix_files
from mmvram_torch.cli.qualification import journal as journaling
from mmvram_torch.cli.terminal import (
    INTERRUPTED,
    DeviceOption,
    choose_device,
    complain,
    describe_device,
    print_table,
    printable,
)

_HOST_BYTES_A_JOB, _GPU_BYTES_A_JOB = 7 << 30, 4 << 30
_REPORT_SECONDS, _REPORT_SHARE = 20, 0.2
"""The time kept back for ending the workers and drawing the reports: whichever is less."""
_LONGEST_REASON = 500


def qualify(
    minutes: Annotated[float, typer.Option(help="Stop within this time, reports included.")] = 9,
    out: Annotated[
        Path | None, typer.Option(help="The folder to save in, or to resume. Default: a new mmvram-qualify.")
    ] = None,
    device: DeviceOption = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes. Default: one for each core, as memory allows.")
    ] = None,
    step: Annotated[
        list[str] | None,
        typer.Option("--step", "-k", help="A name, or a pattern such as 'check *'. Repeatable."),
    ] = None,
    matrices: Annotated[Path | None, typer.Option(help="A folder of Matrix Market files to add.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, for a rehearsal.")] = False,
    step_seconds: Annotated[int, typer.Option(min=1, help="A step that takes longer has failed.")] = 180,
    retry: Annotated[bool, typer.Option("--retry", help="Also repeat the steps that did not pass.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start afresh in --out.")] = False,
    list_steps: Annotated[bool, typer.Option("--list", help="Run nothing; name the steps in order.")] = False,
) -> None:
    """Check and time as much as fits in a few minutes on this device, the most valuable first."""
    start = time.monotonic()
    if not 0 < minutes < math.inf:
        raise ValueError(f"--minutes must be positive and finite, got {minutes}")
    deadline = start + 60 * minutes - min(_REPORT_SECONDS, _REPORT_SHARE * 60 * minutes)
    from mmvram_torch.cli.qualification import plan, reports  # which import Numba

    place = choose_device(device)
    paths = () if matrices is None else matrix_files(matrices)
    settings = plan.Settings(
        place, quick, paths, min(torch.get_num_threads(), allowance.cores()), jobs or _jobs(place)
    )
    steps = plan.steps(settings)
    chosen = _select(steps, step or ["*"])
    if list_steps:
        return print("\n".join(map(printable, chosen)))

    circumstances = {
        "sizes": "small" if quick or settings.interpreted else "full",
        "back end": os.environ["MMVRAM_BACKEND"] if settings.interpreted else place.type,
    }
    fresh = journaling.Journal(machine.in_full(place), circumstances)
    folder, journal = _open(out, fresh, reports.FILES, overwrite)
    journal.runs += (datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),)
    journal.warnings = tuple(dict.fromkeys(journal.warnings + busy_warnings(place)))
    journal.planned |= {name: steps[name].stage for name in chosen}
    ended = {row.step for row in journal.rows if row.status == "passed" or not retry}
    tasks = [name for name in chosen if name not in ended]
    journaling.save(journal, folder)
    print(f"On {printable(describe_device(place))}, with --jobs {settings.jobs}.", end=" ")
    print(f"{len(tasks)} of {len(chosen)} steps are to do, in {minutes:g} minutes.", flush=True)

    interrupted = False
    perform = partial(plan.perform, settings)
    outcomes = workers.run(perform, tasks, settings.jobs, deadline, step_seconds, folder / reports.LOG)
    try:
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                journal.note(entry := _entry(outcome, steps[outcome.task].stage))
                journaling.save(journal, folder)
                reports.shorten_log(folder)
                why = f": {entry.why}" if entry.why else ""
                line = f"[{time.monotonic() - start:4.0f} s] {entry.status:8} {entry.step}{why}"
                print(printable(line), flush=True)
    except KeyboardInterrupt:
        interrupted = True
    reports.shorten_log(folder)
    reports.write(journal, settings, folder)

    estimates, units = reports.estimates(journal), tables.units(reports.bench_result(journal))
    if estimates.rows and settings.small_size:
        print(reports.NOT_AT_SIZE)
    for columns, rows, labels in (estimates, units, *reports.progress(journal)):
        if rows:
            print_table(columns, ([*map(printable, row)] for row in rows), labels)
    for warning in journal.warnings:
        complain("warning", warning)
    print(printable(f"Read {folder / reports.SUMMARY} first."))
    if unreached := len({*chosen} - {row.step for row in journal.rows}):
        print(printable(f"{unreached} steps were not reached. To resume, run this again with --out {folder}"))
    raise typer.Exit(INTERRUPTED if interrupted else int(any(row.status == "failed" for row in journal.rows)))


def _jobs(device: torch.device) -> int:
    """Each process holds a whole case while it waits for its turn."""
    bounds = [allowance.cores()]
    if (memory := allowance.memory_bytes()) is not None:
        bounds.append(memory // _HOST_BYTES_A_JOB)
    if device.type == "cuda":
        bounds.append(torch.cuda.mem_get_info(device)[0] // _GPU_BYTES_A_JOB)
    return max(min(bounds), 1)


def _select(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    def matches(name: str, pattern: str) -> bool:
        return name == pattern or fnmatch.fnmatchcase(name, pattern)

    for pattern in patterns:
        if not any(matches(name, pattern) for name in names):
            raise ValueError(
                f"--step {pattern!r} matches no step: * stands for any text, and --list names all"
            )
    return [name for name in names if any(matches(name, pattern) for pattern in patterns)]


def _open(
    out: Path | None, fresh: journaling.Journal, names: Sequence[str], overwrite: bool
) -> tuple[Path, journaling.Journal]:
    resumes = out is not None and (out / journaling.NAME).exists() and not overwrite
    folder = files.output_folder(out, "mmvram-qualify", () if resumes or overwrite else names, suffixes=[""])
    journal = journaling.load(folder) if resumes else fresh
    if differences := journal.differences(fresh):
        advice = "choose another --out, or give --overwrite"
        raise ValueError(f"{str(folder)!r} was measured with {'; '.join(differences)}: {advice}")
    for name in names:
        for draft in folder.glob(f".[0-9]*.{name}"):  # of a run that was killed while it saved
            draft.unlink()
        if overwrite:
            (folder / name).unlink(missing_ok=True)
    return folder, journal


def _entry(outcome: workers.Outcome, stage: str) -> journaling.Entry:
    seconds = round(outcome.seconds, 2)
    if outcome.failure is not None:
        why = " ".join(outcome.failure.split())[:_LONGEST_REASON]
        return journaling.Entry(outcome.task, stage, "failed", seconds, why)
    data, left_out = outcome.value
    return journaling.Entry(
        outcome.task, stage, "left out" if left_out else "passed", seconds, left_out, data
    )
