"""Scans and segmented scans."""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.scan.scan_columns import (
    are_pairs,
    columns_job,
    scan_columns,
    scan_pairs,
    total_columns,
)
from mmvram_kernels.cpu.scan.scan_lines import CHUNK, lines_job, scan_lines
from mmvram_kernels.cpu.scan.seams import WORK_PER_SEAM, Seams, mend_seams
from mmvram_kernels.cpu.scan.short_lines import can_join, joined_heads, repeat_heads
from mmvram_kernels.cpu.scan.slabs import Accesses, slab_geometry, stored_accesses
from mmvram_kernels.cpu.segments.heads import IDS, Marking, heads_of, plan_marking
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import spill
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    LINES,
    Access,
    Strided,
    fill_outside,
    flat,
    part_of,
    reading,
    tile_view,
    writing,
)
from mmvram_kernels.interface import SUM, KernelChoice, ScanMode, Segments, Step, View, view_of


class _Plan(NamedTuple):
    of_lines: Accesses
    of_columns: Accesses
    rereads: Access
    """Of the result."""
    marking: Marking
    item_size: int
    """Of the accumulator."""
    repeat_heads: int
    scan_lines: int
    total_columns: int
    scan_columns: int
    scan_pairs: int
    mend_seams: int
    """It is 0 unless the scan adds floats."""


def plan_scan(
    x: torch.dtype, out: torch.dtype, segments: Segments | None, mode: ScanMode, choice: KernelChoice
) -> Step:
    """`step(x, out, segments)` scans each sequence, and gives 0 to the elements that offsets do not cover."""
    dtype = mode.op.accumulator(out, x)
    marking = plan_marking(segments, mode.reverse)
    workers = [
        pool.worker(scan_lines, dtype, mode.op, mode.exclusive),
        pool.worker(total_columns, x, dtype, mode.op),
    ]
    workers += [
        pool.worker(body, x, dtype, out, mode.op, mode.exclusive) for body in (scan_columns, scan_pairs)
    ]
    adds_floats = mode.op == SUM and dtype.is_floating_point
    workers.append(pool.worker(mend_seams, dtype, mode.exclusive) if adds_floats else 0)
    of_lines = Accesses(reading(x, dtype), writing(out, dtype))
    enter = entry(
        _scan,
        _Plan(
            of_lines,
            stored_accesses(x, out),
            reading(out, dtype),
            marking,
            dtype.itemsize,
            compiler.helper(repeat_heads),
            *workers,
        ),
    )

    def scan(x: View, out: View, segments: Any) -> None:
        given = flat(None if segments is None else view_of(segments))
        if enter(*flat(x), *flat(out), *given, torch.get_num_threads()):
            fill_outside(out, segments, are_ids=marking.kind == IDS)

    return scan


@routine
def _scan(plan: _Plan, x: Strided, out: Strided, segments: Strided, threads: int, call: Any) -> int:
    """Returns whether any element is in no segment."""
    marking = plan.marking
    geometry = slab_geometry(x, marking)
    joins = can_join(marking, x, out)
    heads, first, last = heads_of(
        call, marking, segments, geometry, x.n, int64(geometry.axis == ALONG_N and not joins)
    )
    if joins and last - first == x.n:
        heads, geometry, last = joined_heads(call, plan.repeat_heads, spill(heads), x.n), LINES, x.outer * x.n
    n = last - first
    if n == 0:
        return 1
    reads, writes = plan.of_lines if geometry.axis == ALONG_N else plan.of_columns
    x_part, out_part = (
        part_of(x, reads, first, last, marking.reverse),
        part_of(out, writes, first, last, marking.reverse),
    )
    source, target = tile_view(call, x_part, reads, geometry), tile_view(call, out_part, writes, geometry)
    work = geometry.num_outer * n * geometry.num_inner
    if geometry.axis == ALONG_N:
        lines = lines_job(call, source, target, heads, geometry, n, plan.item_size)
        launch(call, plan.scan_lines, spill(lines), work)
        chunk_size, width = CHUNK, 1
    else:
        columns = columns_job(call, source, target, heads, geometry, n, threads, plan.item_size)
        if columns.num_chunks > 1:
            launch(call, plan.total_columns, spill(columns), work)
        launch(call, plan.scan_pairs if are_pairs(columns) else plan.scan_columns, spill(columns), work)
        chunk_size, width = columns.chunk_size, columns.width
    if plan.mend_seams and n > chunk_size:
        terms = tile_view(call, x_part, plan.of_lines.x, geometry)
        sums = tile_view(call, out_part, plan.rereads, geometry)
        mended = tile_view(call, out_part, plan.of_lines.out, geometry)
        seams = Seams(terms, sums, mended, heads, geometry, n, chunk_size, width)
        launch(call, plan.mend_seams, spill(seams), work // chunk_size * WORK_PER_SEAM)
    return n < x.n
