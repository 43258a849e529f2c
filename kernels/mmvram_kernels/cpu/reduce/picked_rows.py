"""Totals short segments of rows that an order picks, with any weights, straight into registers.

It is the quick way for a graph's neighbours. One thread takes a whole segment, so long ones go the usual way.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.segments.indices import Indices, index_at, indices_of
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import combine, combine_each, identity
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, advance, item_size, pointer, prefetch, stack
from mmvram_kernels.cpu.simd.vectors import (
    load_before,
    load_square,
    multiply,
    scale_each,
    splat,
    store_before,
    store_square,
)
from mmvram_kernels.cpu.tile.columns import WIDTH, clear_columns, copy_columns, fold_row, settle_columns
from mmvram_kernels.cpu.tile.views import Strided, flat
from mmvram_kernels.interface import Operator, Reordered, Step, View

_CHAIN = 32
_LONGEST_ON_AVERAGE = 256
_ROWS_AHEAD, _MOST_PREFETCHED = 16, 8 * CACHE_LINE
_ENTRIES_A_TASK = 2048


class _Job(NamedTuple):
    x: Strided
    weights: Strided
    out: Strided
    order: Indices
    offsets: Indices
    row_bytes: int
    """How much of x to prefetch for each entry."""


def suits(x: View, out: View) -> bool:
    """Whether this way suits a reordered x that needs no conversion on the way in or out."""
    is_by_rows = x.inner_stride == out.inner_stride == 1 and 1 < x.inner <= WIDTH
    return is_by_rows and x.n <= _LONGEST_ON_AVERAGE * out.n


def plan_picked_rows(dtype: torch.dtype, operator: Operator, is_weighted: bool) -> Step:
    """`step(out, offsets, x, w)` is as `plan_reduce`'s. The weights are the same across a row."""
    launch_job = plan_launch(total_picked_rows, dtype, operator, is_weighted)

    def total(out: View, offsets: Tensor, x: View, w: View | None) -> None:
        source: Reordered = x.tensor  # type: ignore[assignment]
        data = source.tensor.data_ptr(), *x[1:5], source.size, x.inner
        row = x.outer * x.inner if x.outer_stride == x.inner else x.inner
        indices = *indices_of(source.order), *indices_of(offsets)
        launch_job(
            x.outer * (x.n + out.n) * x.inner // 4,
            *data,
            *flat(w),
            *flat(out),
            *indices,
            row * dtype.itemsize,
        )

    return total


@inlined
def _total_chain(
    x: Any, rows: Any, weights: Any, step: int, count: int, width: int, out: Any, op: Any, is_weighted: bool
) -> None:
    """Totals up to _CHAIN rows, which start at the offsets `rows` in x."""
    squares = width & -SQUARE if count else 0
    for column in range(0, squares, SQUARE):
        totals = load_square(advance(x, rows[0] + column))
        totals = scale_each(totals, weights[0]) if is_weighted else totals
        for i in range(1, count):
            terms = load_square(advance(x, rows[i] + column))
            totals = combine_each(totals, scale_each(terms, weights[i * step]) if is_weighted else terms, op)
        store_square(advance(out, column), totals)
    for column in range(squares, width, LANES):
        total = splat(identity(x, op))
        for i in range(count):
            term = load_before(advance(x, rows[i]), column, width)
            total = combine(total, multiply(term, splat(weights[i * step])) if is_weighted else term, op)
        store_before(out, column, width, total)


@inlined
def _pick(job: _Job, start: int, count: int, rows: Any, size: int) -> None:
    """Lists where `count` rows start, and prefetches later ones. It stays within x for any order."""
    for i in range(count):
        rows[i] = min(max(index_at(job.order, start + i), 0), job.x.n - 1) * job.x.stride
        later = index_at(job.order, min(start + i + _ROWS_AHEAD, job.order.length - 1))
        for line in range(0, min(job.row_bytes, _MOST_PREFETCHED), CACHE_LINE):
            prefetch(job.x.address + later * job.x.stride * size + line)


@routine
def total_picked_rows(job: _Job, control: Any, element: Any, op: Any, is_weighted: Any) -> None:
    """One task totals one segment."""
    high = stack(element, WIDTH)
    low = stack(element, WIDTH)
    chain = stack(element, WIDTH)
    rows = stack(INT64, _CHAIN)
    width, step, segments = job.x.inner, job.weights.stride, job.out.n
    for segment in pool.claim_tasks(
        control, segments, max(_ENTRIES_A_TASK * segments // (job.order.length + segments), 1)
    ):
        start = index_at(job.offsets, segment)
        stop = index_at(job.offsets, segment + 1)
        if not 0 <= start <= stop <= job.order.length:
            pool.report_bad_index(control)
            return
        is_short = stop - start <= _CHAIN
        for outer in range(job.x.outer):
            x = advance(pointer(job.x.address, element), outer * job.x.outer_stride)
            weights = advance(pointer(job.weights.address, element), outer * job.weights.outer_stride)
            out = advance(
                pointer(job.out.address, element), outer * job.out.outer_stride + segment * job.out.stride
            )
            if not is_short:
                clear_columns(high, low, width, op)
            for at in range(start, max(stop, start + 1), _CHAIN):
                count = min(stop - at, _CHAIN)
                if outer == 0 or not is_short:
                    _pick(job, at, count, rows, item_size(x))
                _total_chain(
                    x,
                    rows,
                    advance(weights, at * step),
                    step,
                    count,
                    width,
                    out if is_short else chain,
                    op,
                    is_weighted,
                )
                if not is_short:
                    fold_row(chain, low, width, op)
                    settle_columns(high, low, width, op)
            if not is_short:
                copy_columns(high, low, width, out, op)
