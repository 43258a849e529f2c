"""Top-k of many sequences side by side, for a small k. Each lane keeps its k best in order, by insertion."""

from typing import Any, NamedTuple

from numba import int32

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    address_of,
    advance,
    item_size,
    pointer,
    prefetch,
    stack,
)
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    first_lanes,
    keep_rolled,
    lanes_below,
    load_span,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div, narrowed
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.rows import CHUNK, Selection
from mmvram_kernels.cpu.sort.words import Line, fill_keys
from mmvram_kernels.cpu.tile.views import TILE

LARGEST_K = 2 * SPAN
"""An insertion moves up to k slots, so past this a line's selection is quicker."""
WIDEST = TILE // LARGEST_K
"""The most columns in a column group."""

_PADDED_TILE = TILE + SPAN
_ROWS_AHEAD = 8


class _Best(NamedTuple):
    """For each span of columns, k spans of slots, from the best down."""

    keys: Any
    positions: Any


@inlined
def _insert(best: _Best, last: int, beats: int, key: Any, position: Any) -> None:
    """Inserts among the slots up to `last`. `beats` marks the lanes in which that one gives way."""
    held_key, held_position = (
        load_span(best.keys, last * SPAN, SPAN),
        load_span(best.positions, last * SPAN, SPAN),
    )
    for at in range(last * SPAN, 0, -SPAN):
        keep_rolled()
        upper_key, upper_position = (
            load_span(best.keys, at - SPAN, SPAN),
            load_span(best.positions, at - SPAN, SPAN),
        )
        passes = lanes_below(key, upper_key)
        store_span(best.keys, at, SPAN, choose(passes, upper_key, choose(beats, key, held_key)))
        store_span(
            best.positions, at, SPAN, choose(passes, upper_position, choose(beats, position, held_position))
        )
        beats, held_key, held_position = passes, upper_key, upper_position
    store_span(best.keys, 0, SPAN, choose(beats, key, held_key))
    store_span(best.positions, 0, SPAN, choose(beats, position, held_position))


@separate
def _offer(keys: Any, rows: int, width: int, top: int, seen: int, k: int, best: _Best) -> None:
    """Offers [rows, width] keys, from position `top`, to columns that have `seen` some rows already."""
    for column in range(0, width, SPAN):
        own = _Best(advance(best.keys, column * k), advance(best.positions, column * k))
        inside = first_lanes(width - column)
        for row in range(rows):
            keep_rolled()
            key = load_span(keys, row * width + column, SPAN)
            beats = lanes_below(key, load_span(own.keys, (k - 1) * SPAN, SPAN)) if seen + row >= k else -1
            if beats & inside:
                _insert(own, min(seen + row, k - 1), beats, key, span_of(int32(top + row)))


@inlined
def _fill_rows(job: Selection, x: Any, rows: int, width: int, keys: Any, element: Any) -> None:
    stride, inner_stride = job.x.stride, job.x.inner_stride
    unbroken = stride == width * inner_stride
    for row in range(1 if unbroken else rows):
        own = advance(x, row * stride)
        for line in range(0, width * item_size(x) if inner_stride == 1 else 0, CACHE_LINE):
            keep_rolled()
            prefetch(address_of(advance(own, _ROWS_AHEAD * stride)) + line)
        count = rows * width if unbroken else width
        fill_keys(Line(own, inner_stride, job.rows.flip), 0, count, advance(keys, row * width), element)


@inlined
def _store(job: Selection, x: Any, first: int, count: int, width: int, chosen: Any, bits: Any) -> None:
    """Stores the `count` best of each column and pads them, from element `first` of the results."""
    values, positions = pointer(job.values, bits), pointer(job.out.address, INT64)
    for slot in range(job.k):
        for column in range(width):
            keep_rolled()
            at = first + slot * job.out.stride + column * job.out.inner_stride
            if slot < count:
                position = chosen[(column & -SPAN) * job.k + slot * SPAN + column % SPAN]
                values[at], positions[at] = x[position * job.x.stride + column * job.x.inner_stride], position
            else:
                values[at], positions[at] = narrowed(job.filler, values), -1


@routine
def select_columns(job: Selection, control: Any, element: Any, bits: Any, key: Any) -> None:
    """One task selects from the segments that start in one chunk of a column group."""
    keys, best = stack(key, _PADDED_TILE), _Best(stack(key, TILE), stack(INT32, TILE))
    rows, out = job.rows, job.out
    num_chunks, num_groups = sharing.chunks_in_row(rows), ceil_div(job.x.inner, job.width)
    num_tasks = job.x.outer * num_groups * num_chunks
    for task in pool.claim_tasks(control, num_tasks, max(CHUNK // (rows.n * job.width), 1)):
        strip, chunk = divmod(task, num_chunks)
        outer, group = divmod(strip, num_groups)
        column = group * job.width
        width = min(job.width, job.x.inner - column)
        x = advance(pointer(job.x.address, element), outer * job.x.outer_stride + column * job.x.inner_stride)
        for segment in range(*sharing.segments_in(rows, chunk)):
            start, stop = sharing.bounds_of(rows, segment)
            for top in range(start, stop, TILE // width):
                height = min(TILE // width, stop - top)
                _fill_rows(job, advance(x, top * job.x.stride), height, width, keys, element)
                _offer(keys, height, width, top, top - start, job.k, best)
            first = outer * out.outer_stride + segment * job.k * out.stride + column * out.inner_stride
            _store(job, pointer(address_of(x), bits), first, stop - start, width, best.positions, bits)
