"""`mmvram bench --survey`. It imports Numba, so `bench` imports it on demand."""

import time
import warnings
from collections.abc import Sequence

import torch
import typer

from mmvram_bench.survey import racing, summary
from mmvram_bench.survey.cells import Cell
from mmvram_bench.survey.racing import OURS, Outcome
from mmvram_bench.survey.summary import ratio_text, time_text
from mmvram_bench.timing import load
from mmvram_torch.cli.terminal import INTERRUPTED, complain, describe_device, print_table, printable, progress

_WORST_CELLS = 12


def run(cells: Sequence[Cell], seed: int, device: torch.device, rounds: int | None, verbose: bool) -> None:
    print(f"Survey of {len(cells)} calls with --seed {seed}, on {describe_device(device)}.")
    print("A ratio is the best rival's time over ours. Each kernel is compiled at its first use, and cached.")
    warnings.filterwarnings("ignore", r"index_reduce\(\) is in beta")
    start, watch, outcomes = time.perf_counter(), load.Watch(), []
    try:
        for cell in cells if verbose else progress(cells, "Surveying", len(cells)):
            outcomes.append(racing.measure(cell, device, rounds or racing.ROUNDS))
            if verbose:
                _print_cell(outcomes[-1])
    except KeyboardInterrupt:
        print("interrupted")
    _print_figures(outcomes)
    failures = [outcome for outcome in outcomes if outcome.failure]
    for failure in failures:
        _print_cell(failure)
    if load.is_busy(others := watch.other_cores()):
        complain("warning", f"other work kept {others:.1f} of {len(load.cores())} cores busy")
    seconds = time.perf_counter() - start
    print(f"{len(outcomes) - len(failures)} verified, {len(failures)} failed in {seconds:.0f} s.")
    print(f"To repeat a cell or a family: mmvram bench --survey --seed {seed} -v -k NAME")
    raise typer.Exit(INTERRUPTED if len(outcomes) < len(cells) else 1 if failures else 0)


def _print_cell(outcome: Outcome) -> None:
    cell = outcome.cell
    verdict = "FAILED" if outcome.failure else ratio_text(outcome.ratio)
    times = (
        f"{name} {time_text(outcome.seconds[name])}"
        for name in sorted(outcome.seconds, key=outcome.seconds.__getitem__)
    )
    absent = (f"{name} cannot run" for name in outcome.skipped)
    print(f"{cell.name}: {verdict}, {cell.description()}")
    print(f"    {printable(outcome.failure or '; '.join([*times, *absent]))}", flush=True)


def _print_families(title: str, outcomes: Sequence[Outcome]) -> None:
    rows = [
        (family, each.cells, ratio_text(each.geometric_mean), ratio_text(each.worst.ratio))
        for family, each in summary.by_family(outcomes).items()
    ]
    if rows:
        print_table((title, "cells", "geometric mean", "worst"), rows)


def _print_figures(outcomes: Sequence[Outcome]) -> None:
    _print_families("against torch", summary.against_torch(outcomes))
    _print_families("against a copy, and not in the headline", summary.against_a_copy(outcomes))
    if not (counted := summary.in_headline(outcomes)):
        return
    print("The worst cells of the headline:")
    for outcome in summary.worst_first(counted)[:_WORST_CELLS]:
        ours, theirs = (time_text(outcome.seconds[name]) for name in (OURS, outcome.rival))
        print(f"{ratio_text(outcome.ratio):>7} {outcome.cell.name}: {outcome.cell.description()}")
        print(f"        {ours}, against {theirs} for {outcome.rival}")
    print(f"\n{summary.headline(counted)}")
