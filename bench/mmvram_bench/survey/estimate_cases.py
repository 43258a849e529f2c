"""The cases that test the estimates, and the table of their times."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmvram_bench.cases.suite import Case
from mmvram_bench.cases.workloads import Run, Workload
from mmvram_bench.peers.limits import COPY
from mmvram_bench.report.results import Row
from mmvram_bench.report.tables import NOT_MEASURED, Table
from mmvram_bench.survey import racing
from mmvram_bench.survey.cells import Cell
from mmvram_bench.survey.estimates import ESTIMATES, Estimate, Timed
from mmvram_bench.survey.families import FAMILIES
from mmvram_bench.survey.racing import OURS
from mmvram_bench.survey.ways.common import DEFINITION
from mmvram_torch.samples import Call

_BY_OFFSETS = f"{OURS}, offsets"
# A peer only has to compute the same thing: it may add in 16 bits, or cut a nucleus a few tokens late.
_PEER_TOLERANCE, _PEER_STRAYS = 0.1, 0.01


def case_name(estimate: Estimate) -> str:
    return estimate.timed.case or f"estimate-{estimate.title}"


def cases(elements: int | None = None) -> Iterator[Case]:
    """Those that the suite lacks. `elements` shrinks them."""
    for estimate in ESTIMATES:
        if (timed := estimate.timed).case is None:
            yield Case(case_name(estimate), partial(_workload, timed.shrunk(elements) if elements else timed))


def backward_pass(forward: Run, call: Call, upstream: Tensor) -> Run:
    """It gives every gradient. The forward pass runs here, once."""
    return partial(torch.autograd.grad, forward(), racing.leaves(call), upstream, retain_graph=True)


def _peer_fault(result: Any, expected: Sequence[Tensor]) -> str | None:
    got, wanted = racing.as_tuple(result)[0], expected[0]
    if got.shape != wanted.shape:
        return f"has shape {list(got.shape)}, not {list(wanted.shape)}"
    is_close = got.double().isclose(wanted.to(got.device, torch.float64), _PEER_TOLERANCE, _PEER_TOLERANCE)
    strays = got.numel() - int(is_close.sum())
    return f"is off in {strays} places" if strays > _PEER_STRAYS * got.numel() else None


def _bytes_of(tensor: Tensor) -> int:
    if tensor.layout == torch.strided:
        return tensor.nbytes
    return tensor.crow_indices().nbytes + tensor.col_indices().nbytes + tensor.values().nbytes


def _workload(timed: Timed, device: torch.device) -> Workload:
    """Every peer is optional, since torch lacks some kernels for some types and devices."""
    cell, call = Cell(timed.family, 0, timed.sample, "mm", timed.backward), timed.call(device)
    results, gradients, upstream = racing.expected(cell, call)
    results = () if timed.backward else results
    call = call.differentiable() if timed.backward else call

    def run_of(way: Run) -> Run:
        return way if upstream is None else backward_pass(way, call, upstream)

    def our_fault(got: Any, _: Any) -> str | None:
        return racing.fault(cell, racing.as_tuple(got), results, gradients)

    ours = run_of(call.through_mm())
    moved = [*call.tensors(), *racing.as_tuple(ours()), *([] if upstream is None else [upstream] * 2)]
    peers: dict[str, Callable[[], Run]] = {
        name: partial(run_of, way)
        for name, way in FAMILIES[timed.family].ways(call).items()
        if name != DEFINITION
    }
    return Workload(
        device,
        results + gradients,
        sum(map(_bytes_of, moved)),
        {OURS: ours},
        optional=peers,
        our_fault=our_fault,
        peer_fault=_peer_fault,
    )


def _microseconds(ms: float) -> str:
    return f"{1e3 * ms:,.1f}"


def _line(estimate: Estimate, row: Row | None) -> tuple[str, ...]:
    estimated = f"{estimate.microseconds:,g}"
    if row is None or not row.timings:
        why = "FAILED" if row and row.failure else row.left_out if row else None
        return estimate.title, why or "not reached", estimated, "", "", "", "", ""
    ours = _BY_OFFSETS if _BY_OFFSETS in row.timings else OURS
    whole = _microseconds(row.timings[ours].median_ms)
    # A peer that no graph can hold is still a rival, by its whole call.
    kernels = row.of_kernels().timings
    best = Row(row.case, timings=row.timings | kernels)
    rival = best.best("peer") or best.limit_of(ours, (COPY,)) or ours
    label = rival + " (whole call)" * (rival not in kernels) + " (busy)" * row.busy
    theirs = _microseconds(best.timings[rival].median_ms)
    if ours not in kernels:
        return estimate.title, label, estimated, NOT_MEASURED, "", whole, theirs, ""
    ms = kernels[ours].median_ms
    ratio, lead = f"{1e3 * ms / estimate.microseconds:.2f}x", f"{best.speed(ours, rival):.2f}x"
    return estimate.title, label, estimated, _microseconds(ms), ratio, whole, theirs, lead


def table(rows: Iterable[Row]) -> Table:
    """Each estimate beside the time of our kernels, in µs. It is empty if no row is for any of them."""
    by_case = {row.case.partition("@")[0]: row for row in rows}
    found = [by_case.get(case_name(estimate)) for estimate in ESTIMATES]
    columns = (
        *("call", "best rival", "H100 estimate, us", "kernels, us", "over the estimate"),
        *("whole call, us", "rival, us", "lead"),
    )
    return Table(columns, list(map(_line, ESTIMATES, found)) if any(found) else [], 2)
