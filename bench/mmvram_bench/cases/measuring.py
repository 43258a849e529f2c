"""Builds a case, verifies every contender, and times them in turns."""

import gc
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch

from mmvram_bench.cases import first_call
from mmvram_bench.cases.suite import Case
from mmvram_bench.cases.workloads import LeftOutError, Run, Workload, reason
from mmvram_bench.peers.optional_peers import CUPY
from mmvram_bench.report import targets
from mmvram_bench.report.results import Role, Row, Timing
from mmvram_bench.timing import allowance, graphs, load, turns
from mmvram_bench.timing.gpu_timing import EventTimer, KernelTimes

_BYTES_AN_ELEMENT = 80
"""The most that a case holds at once: inputs, the oracle's result, and the peers' temporaries."""


class Effort(NamedTuple):
    rounds: int
    seconds_a_peer: float | None = None
    """A slow peer sits out rounds, to stay near this."""
    why_not_compile: str | None = None


FULL = Effort(11, 0.25)
QUICK = Effort(7, 0.1, "--quick does not wait for torch.compile")


class Entrant(NamedTuple):
    role: Role
    bytes_moved: int
    run: Run


def entrants(case: Case, workload: Workload) -> dict[str, Entrant]:
    limits = {} if workload.parts else workload.limits(case.mostly_reads)
    return {
        **{name: Entrant("ours", workload.bytes_of(name), run) for name, run in workload.ours.items()},
        **{name: Entrant("peer", workload.bytes_moved, run) for name, run in workload.peers.items()},
        **{name: Entrant("limit", limit.bytes_moved, limit.run) for name, limit in limits.items()},
    }


def timed_row(
    case: Case,
    workload: Workload,
    field: Mapping[str, Entrant],
    seconds: Mapping[str, Sequence[float]],
    watch: load.Watch,
    earlier: Mapping[str, Row],
) -> Row:
    row = Row(case.name, case.elements, case.distribution, case.mean_length, skipped=workload.skipped)
    row.other_cores = watch.other_cores()
    row.busy = load.is_busy(row.other_cores)
    calls = len(workload.parts) or 1
    for name, samples in seconds.items():
        ms = _milliseconds(samples, calls)
        row.timings[name] = Timing(field[name].role, field[name].bytes_moved, statistics.median(ms), ms)
    wanted = [target for target in case.targets if target.device == workload.device.type]
    row.verdicts = tuple(targets.judge(row, wanted if wanted and case.is_judged() else (), earlier))
    return row


def measure(
    case: Case,
    device: torch.device,
    effort: Effort,
    earlier: Mapping[str, Row],
    before_timing: Callable[[], None] = lambda: None,
) -> Row:
    """A wrong result or a crash is recorded in the row, with no times."""
    start = time.perf_counter()
    try:
        row = race(case, device, effort, earlier, before_timing)
    except LeftOutError as error:
        row = Row(case.name, case.elements, left_out=str(error))
    except Exception as error:  # one failure must not cost the other results
        row = Row(case.name, case.elements, failure=reason(error))
    gc.collect(1)  # a cycle may hold gigabytes
    row.seconds = round(time.perf_counter() - start, 2)
    return row


def _check_memory(case: Case, device: torch.device) -> None:
    needed = _BYTES_AN_ELEMENT * (case.elements or 0)
    memories = {"machine": allowance.memory_bytes()}
    if device.type == "cuda":
        memories["GPU"] = torch.cuda.get_device_properties(device).total_memory
    for owner, size in memories.items():
        if size is not None and size < needed:
            raise LeftOutError(f"it may need {needed / 1e9:.1f} GB, and the {owner} has {size / 1e9:.1f}")


def verified(case: Case, device: torch.device, why_not_compile: str | None) -> Workload:
    workload = case.build(device)
    workload.enlist(why_not_compile or (None if case.compiles else "each size would be compiled anew"))
    workload.verify()
    return workload


def race(
    case: Case,
    device: torch.device,
    effort: Effort,
    earlier: Mapping[str, Row],
    before_timing: Callable[[], None] = lambda: None,
    is_chosen: Callable[[str], bool] = lambda name: True,
) -> Row:
    """Verifies every contender, calls `before_timing`, and times the chosen ones. A fault is raised."""
    _check_memory(case, device)
    with graphs.recordable(device):
        workload = verified(case, device, effort.why_not_compile)
        field = {name: entrant for name, entrant in entrants(case, workload).items() if is_chosen(name)}
        budgets = dict.fromkeys(workload.peers, effort.seconds_a_peer) if effort.seconds_a_peer else {}
        # Small calls wait for the host, whose clock times them.
        by_events = device.type == "cuda" and not workload.parts and not case.fresh_op
        timer = EventTimer(device, workload.bytes_moved) if by_events else None
        copies = {name: [entrant.run] for name, entrant in field.items()}
        for _ in range(timer.copies - 1 if timer else 0):
            copy = entrants(case, verified(case, device, effort.why_not_compile))
            copies = {name: [*runs, copy[name].run] for name, runs in copies.items()}
        turns.finish(device)
        before_timing()
        watch = load.Watch()
        if case.fresh_op:
            seconds = {"mmvram": [first_call.seconds(case.fresh_op, device)]}
        elif timer:
            seconds = turns.take_turns(
                copies, lambda runs, calls, _: timer.seconds(runs, calls), effort.rounds, budgets
            )
        else:
            runs = {name: runs[0] for name, runs in copies.items()}
            clock = partial(turns.seconds, workload.device)
            with workload.context():
                seconds = turns.take_turns(runs, clock, effort.rounds, budgets)
        row = timed_row(case, workload, field, seconds, watch, earlier)
        if timer:
            in_torch = {name: runs for name, runs in copies.items() if not name.startswith(CUPY)}
            _add_kernel_times(row, timer.kernel_times(in_torch, effort.rounds, budgets))
    return row


def _add_kernel_times(row: Row, times: KernelTimes) -> None:
    for name, timing in row.timings.items():
        if name in times.seconds:
            timing.kernel_ms = _milliseconds(times.seconds[name])
        else:
            timing.not_replayed = times.not_replayed.get(name, "a graph of torch's cannot own CuPy's memory")


def _milliseconds(seconds: Sequence[float], calls: int = 1) -> tuple[float, ...]:
    return tuple(float(f"{1e3 * sample / calls:.5g}") for sample in seconds)
