"""Scans and segmented scans."""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.scan.scan_columns import columns_job, scan_columns, total_columns
from mmvram_kernels.cpu.scan.scan_lines import lines_job, scan_lines
from mmvram_kernels.cpu.segments.heads import IDS, NONE, PERIODIC, Heads, Marking, heads_of, plan_marking
from mmvram_kernels.cpu.segments.indices import NO_INDICES
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import spill
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    ALONG_N,
    LINES,
    NO_VIEW,
    Access,
    Geometry,
    Strided,
    fill_outside,
    flat,
    geometry_of,
    part_of,
    reading,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments, Step, View, view_of

# Setting a line up costs as much as scanning this many elements, so shorter ones are segments of one line.
_LONGEST_JOINED = 256


class _Plan(NamedTuple):
    x: Access
    out: Access
    marking: Marking
    exclusive: int
    item_size: int
    """Of the accumulator."""
    scan_lines: int
    total_columns: int
    scan_columns: int


def plan_scan(
    x: torch.dtype, out: torch.dtype, segments: Segments | None, mode: ScanMode, choice: KernelChoice
) -> Step:
    """`step(x, out, segments)` scans each sequence, and gives 0 to the elements that offsets do not cover."""
    dtype = mode.op.accumulator(out, x)
    marking = plan_marking(segments, mode.reverse)
    workers = [pool.worker(scan_lines, dtype, mode.op, mode.exclusive)]
    workers += [pool.worker(body, dtype, mode.op) for body in (total_columns, scan_columns)]
    plan = _Plan(reading(x, dtype), writing(out, dtype), marking, mode.exclusive, dtype.itemsize, *workers)
    enter = entry(_scan, plan)

    def scan(x: View, out: View, segments: Any) -> None:
        if enter(*flat(x), *flat(out), *flat(None if segments is None else view_of(segments))):
            fill_outside(out, segments, are_ids=marking.kind == IDS)

    return scan


@inlined
def _are_short_lines(x: Strided) -> bool:
    return x.inner == 1 and x.stride == 1 and x.outer_stride == x.n <= _LONGEST_JOINED


@inlined
def _are_packed_rows(x: Strided) -> bool:
    """However narrow they are, taking them whole reads and writes memory once."""
    return x.inner == x.stride > 1 and x.inner_stride == 1 and x.n > _LONGEST_JOINED and x.address > 0


@routine
def _scan(plan: _Plan, x: Strided, out: Strided, segments: Strided, call: Any) -> int:
    """Returns whether any element is in no segment."""
    marking, geometry = plan.marking, geometry_of(x)
    if _are_packed_rows(x) and _are_packed_rows(out) and not (marking.per_sequence or marking.reverse):
        geometry = Geometry(x.outer, x.inner, 0, ALONG_INNER)
    heads, first, last = heads_of(call, marking, segments, geometry, x.n, int64(geometry.axis == ALONG_N))
    if marking.kind == NONE and _are_short_lines(x) and _are_short_lines(out):
        heads = Heads(PERIODIC, linked(call, marking.marker), NO_VIEW, NO_INDICES, x.n, 0, 0)
        geometry, last = LINES, x.outer * x.n
    n = last - first
    if n == 0:
        return 1
    source = tile_view(call, part_of(x, plan.x, first, last, marking.reverse), plan.x, geometry)
    target = tile_view(call, part_of(out, plan.out, first, last, marking.reverse), plan.out, geometry)
    work = geometry.num_outer * n * geometry.num_inner
    if geometry.axis == ALONG_N:
        lines = lines_job(call, source, target, heads, geometry, n, plan.item_size)
        launch(call, plan.scan_lines, spill(lines), work)
    else:
        columns = columns_job(call, source, target, heads, geometry, n, plan.exclusive, plan.item_size)
        if columns.num_chunks > 1:
            launch(call, plan.total_columns, spill(columns), work)
        launch(call, plan.scan_columns, spill(columns), work)
    return n < x.n
