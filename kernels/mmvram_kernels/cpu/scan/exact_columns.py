"""Exact scans down columns. Each running sum is two fp64s, which hold nearly any data without rounding.

Where they would round, or meet Inf or NaN, the worker gives up, and the caller scans the data as lines.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.scan import slabs
from mmvram_kernels.cpu.scan.slabs import MARK_WORDS, WIDEST, Marks, Slab, below, from_column
from mmvram_kernels.cpu.segments.heads import TILE_WORDS, Heads
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT64
from mmvram_kernels.cpu.simd.front_end import routine, separate
from mmvram_kernels.cpu.simd.pointers import Address, fetch_add, load_acquire, pointer, stack
from mmvram_kernels.cpu.simd.rounding import ready_to_round, two_sum
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    keep_rolled,
    load_span,
    nonzero_lanes,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.tiling import Coords
from mmvram_kernels.cpu.tile.views import TILE, TileView


class ColumnsJob(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    num_outer: int
    n: int
    num_inner: int
    width: int
    failures: Address
    """A counter, which stays 0 if every sum was held exactly."""


@separate
def _scan_slab(
    terms: Slab,
    sums: Slab,
    marks: Marks,
    rows: int,
    width: int,
    state: tuple,
    source: Any,
    target: Any,
    exclusive: Any,
) -> bool:
    """Returns whether nothing was rounded. `state` has each column's `high` and `low`."""
    highs, lows = state
    nothing, rounded = span_of(0.0), 0
    for column in range(0, width, SPAN):
        x, out, continues = (
            from_column(terms, column),
            from_column(sums, column),
            slabs.marks_from(marks, column),
        )
        count = width - column
        high, low = load_span(highs, column, SPAN), load_span(lows, column, SPAN)
        has_low = nonzero_lanes(low)
        for _ in range(rows):
            keep_rolled()
            before = choose(continues.data[0], high, nothing)
            high, lost = two_sum(before, slabs.read(x, count, rows, source, FLOAT64))
            if has_low | nonzero_lanes(lost):
                low_before = choose(continues.data[0], low, nothing)
                low, lost = two_sum(low_before, lost)
                has_low = nonzero_lanes(low)
                rounded |= nonzero_lanes(lost)
                nearest, error = two_sum(before, low_before) if exclusive else two_sum(high, low)
                result = ready_to_round(nearest, error, target)
            else:
                result = ready_to_round(before if exclusive else high, nothing, target)
            slabs.write(out, count, rows, result, FLOAT64, target)
            x, out, continues = below(x), below(out), below(continues)
        store_span(highs, column, SPAN, high)
        store_span(lows, column, SPAN, low)
    return rounded == 0


@routine
def scan_exact_columns(job: ColumnsJob, control: Any, source: Any, target: Any, exclusive: Any) -> None:
    """One task scans one column group, from top to bottom."""
    state = stack(FLOAT64, WIDEST), stack(FLOAT64, WIDEST)
    read_buffer, write_buffer = stack(source, TILE), stack(target, TILE)
    bits, words = stack(INT64, TILE_WORDS), stack(INT64, MARK_WORDS)
    failures, num_groups = pointer(job.failures, INT64), ceil_div(job.num_inner, job.width)
    for task in pool.claim_tasks(
        control, job.num_outer * num_groups, slabs.tasks_per_claim(job.n, job.width)
    ):
        outer, group = divmod(task, num_groups)
        column = group * job.width
        width = min(job.width, job.num_inner - column)
        height = slabs.slab_height(width)
        for top in range(0, job.n, height):
            corner, rows = Coords(outer, top, column), min(height, job.n - top)
            marks = slabs.mark_next(job.heads, corner, top, job.n, rows, width, bits, words)
            terms = slabs.fetch_slab(job.x, corner, rows, width, read_buffer)
            sums = slabs.reserve_slab(job.out, corner, width, write_buffer)
            if not _scan_slab(terms, sums, marks, rows, width, state, source, target, exclusive):
                fetch_add(failures, 0, 1)
            if load_acquire(failures, 0):
                return
            slabs.commit_slab(job.out, corner, rows, width, write_buffer)
