"""Scans down columns, a row of a column group at a time.

Where there are too few column groups to keep the threads busy, the rows are cut into chunks as well. A first
pass then totals each chunk's last segment, and the second starts each chunk from the totals before it.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import scratch
from mmvram_kernels.cpu.segments.heads import (
    TILE_WORDS,
    Heads,
    last_head,
    locate_flag,
    mark_flags,
    mark_heads,
)
from mmvram_kernels.cpu.simd.elements import BYTE, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import Total, combine, drop_if_marked, drop_marked, settle
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, prefetch_onward, stack, stack_like
from mmvram_kernels.cpu.simd.vectors import (
    ceil_div,
    deinterleave,
    interleave,
    load,
    load_before,
    splat,
    store,
    store_before,
)
from mmvram_kernels.cpu.tile.columns import (
    WIDTH,
    clear_columns,
    copy_columns,
    fold_row,
    fold_rows,
    settle_columns,
)
from mmvram_kernels.cpu.tile.lines import SETTLE_EVERY, scan_vector
from mmvram_kernels.cpu.tile.tiling import Coords
from mmvram_kernels.cpu.tile.views import (
    TILE,
    WORD,
    Geometry,
    TileView,
    commit,
    commit_rows,
    fetch,
    fetch_rows,
    locate,
    reserve,
    reserve_rows,
)

# A fixed number, not the thread count, so that the order of additions is the same on every machine.
_ENOUGH_TASKS = 32
# Flags per sequence rule chunks out, so narrower groups supply the tasks.
_PER_SEQUENCE_WIDTH = 64
_LONGEST_CHUNK = 1 << 20
_NARROW_GROUP = SETTLE_EVERY * LANES
_TWO_VECTORS = 2 * LANES


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    exclusive: int
    n: int
    num_inner: int
    width: int
    num_groups: int
    chunk_size: int
    num_chunks: int
    num_tasks: int
    totals: Address
    restarts: Address
    """For each task: the totals of its last segment, and whether it has a head."""


@routine
def columns_job(
    call: Any, x: TileView, out: TileView, heads: Heads, geometry: Geometry, n: int, exclusive: int, size: int
) -> _Job:
    """Makes the job of both passes. `size` is the accumulator's, in bytes."""
    outer, inner = geometry.num_outer, geometry.num_inner
    width = min(inner, _PER_SEQUENCE_WIDTH if heads.per_sequence and outer < _ENOUGH_TASKS else WIDTH)
    num_groups, chunk_size = ceil_div(inner, width), n
    if not heads.per_sequence:
        chunk_size = min(max(ceil_div(n, ceil_div(_ENOUGH_TASKS, outer * num_groups)), TILE), _LONGEST_CHUNK)
    num_chunks = ceil_div(n, chunk_size)
    num_tasks = outer * num_groups * num_chunks
    totals = scratch(call, num_tasks * (width * size + 1)) if num_chunks > 1 else 0
    restarts = totals + num_tasks * width * size
    return _Job(
        x,
        out,
        heads,
        exclusive,
        n,
        inner,
        width,
        num_groups,
        chunk_size,
        num_chunks,
        num_tasks,
        totals,
        restarts,
    )


@inlined
def _place(job: _Job, task: int) -> tuple[int, int, int, int, int]:
    """A task's outer index, first column, width, and range of rows."""
    strip, chunk = divmod(task, job.num_chunks)
    outer, group = divmod(strip, job.num_groups)
    column = group * job.width
    return (
        outer,
        column,
        min(job.width, job.num_inner - column),
        chunk * job.chunk_size,
        min((chunk + 1) * job.chunk_size, job.n),
    )


@routine
def _fold_packed(x: TileView, address: int, rows: int, width: int, totals: Any, buffer: Any, op: Any) -> int:
    """Totals narrow rows that lie end to end, many to a vector. It gives the number of rows that it took."""
    if width > LANES or x.converter or x.step != width * x.element_step:
        return 0
    high = stack_like(totals, WIDTH)
    low = stack_like(totals, WIDTH)
    packed = SQUARE * width
    clear_columns(high, low, packed, op)
    wide = TileView(0, 0, SQUARE * x.step, x.inner_step, x.element_step, 0, 0)
    fold_rows(wide, address, rows // SQUARE, packed, high, low, buffer, op)
    copy_columns(high, low, packed, high, op)
    while packed > width:
        packed //= 2
        for i in range(packed):
            high[i] = combine(high[i], high[packed + i], op)
    for i in range(width):
        totals[i] = high[i]
    return rows & -SQUARE


@routine
def total_columns(job: _Job, control: Any, element: Any, op: Any) -> None:
    """The first pass. One task totals the last segment of one chunk of a column group."""
    high = stack(element, WIDTH)
    low = stack(element, WIDTH)
    buffer = stack(element, TILE)
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.num_tasks, 1):
        outer, column, width, start, stop = _place(job, task)
        if stop == job.n:
            continue
        head = -1
        for at in range(start, stop, TILE):
            count = min(TILE, stop - at)
            mark_heads(job.heads, 0, 0, at, count, bits)
            found = last_head(bits, count)
            head = head if found < 0 else at + found
        clear_columns(high, low, width, op)
        first = max(head, start)
        first += _fold_packed(
            job.x, locate(job.x, outer, first, column), stop - first, width, low, buffer, op
        )
        fold_rows(job.x, locate(job.x, outer, first, column), stop - first, width, high, low, buffer, op)
        copy_columns(high, low, width, advance(pointer(job.totals, element), task * job.width), op)
        pointer(job.restarts, BYTE)[task] = head >= 0


@routine
def _scan_narrow(
    job: _Job, first: Coords, stop: int, carry: Total, read_buffer: Any, write_buffer: Any, op: Any
) -> None:
    """Rows of at most LANES, whose totals stay in registers. Each store spills into the next row's place."""
    (outer, start, column), (high, low), width = first, carry, job.width
    bits, most = stack(INT64, TILE_WORDS), TILE // LANES
    for at in range(start, stop, most):
        rows = min(most, stop - at)
        target = locate(job.out, outer, at, column)
        mark_heads(job.heads, 0, 0, at, rows, bits)
        terms = fetch_rows(job.x, locate(job.x, outer, at, column), rows, width, read_buffer)
        results = reserve_rows(job.out, target, rows, width, write_buffer)
        count = rows * width
        for group in range(0, rows, SETTLE_EVERY):
            marks = bits[group // WORD] >> group % WORD
            prefetch_onward(advance(terms, group * width), _NARROW_GROUP)
            for i in range(group * width, min((group + SETTLE_EVERY) * width, count), width):
                high = drop_if_marked(high, marks & 1, op)
                before = drop_if_marked(low, marks & 1, op)
                low = combine(before, load_before(terms, i, count), op)
                marks = marks >> 1
                store_before(results, i, count, combine(high, before if job.exclusive else low, op))
            high, low = settle(high, low, op)
        commit_rows(job.out, target, rows, width, write_buffer)


@routine
def _scan_pairs(
    job: _Job, outer: int, start: int, stop: int, carry: Total, read_buffer: Any, write_buffer: Any, op: Any
) -> None:
    """Rows of two, such as complex numbers. They are taken apart in registers, and scanned as two lines."""
    bits = stack(INT64, TILE_WORDS)
    most = TILE // 2
    exclusive = job.exclusive != 0
    even = Total(splat(carry.high[0]), splat(carry.low[0]))
    odd = Total(splat(carry.high[1]), splat(carry.low[1]))
    for at in range(start, stop, most):
        rows = min(most, stop - at)
        target = locate(job.out, outer, at, 0)
        mark_heads(job.heads, 0, 0, at, rows, bits)
        terms = fetch_rows(job.x, locate(job.x, outer, at, 0), rows, 2, read_buffer)
        results = reserve_rows(job.out, target, rows, 2, write_buffer)
        count = 2 * rows
        for row in range(0, rows, LANES):
            i, marks = 2 * row, bits[row // WORD] >> row % WORD
            prefetch_onward(advance(terms, i), _TWO_VECTORS)
            evens, odds = deinterleave(load_before(terms, i, count), load_before(terms, i + LANES, count))
            evens, even_high, even_low = scan_vector(evens, marks, even.high, even.low, exclusive, op)
            odds, odd_high, odd_low = scan_vector(odds, marks, odd.high, odd.low, exclusive, op)
            first, second = interleave(evens, odds)
            store_before(results, i, count, first)
            store_before(results, i + LANES, count, second)
            even = Total(even_high, even_low)
            odd = Total(odd_high, odd_low)
            if row % _NARROW_GROUP == _NARROW_GROUP - LANES:
                even = settle(even_high, even_low, op)
                odd = settle(odd_high, odd_low, op)
        commit_rows(job.out, target, rows, 2, write_buffer)


@routine
def scan_columns(job: _Job, control: Any, element: Any, op: Any) -> None:
    """The second pass. One task scans one chunk of a column group."""
    high, low = stack(element, WIDTH), stack(element, WIDTH)
    read_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.num_tasks, 1):
        outer, column, width, start, stop = _place(job, task)
        clear_columns(high, low, width, op)
        # Start from the totals of the earlier chunks, back to the last one that has a head.
        for earlier in range(task - task % job.num_chunks, task):
            if pointer(job.restarts, BYTE)[earlier]:
                clear_columns(high, low, width, op)
            fold_row(advance(pointer(job.totals, element), earlier * job.width), low, width, op)
            settle_columns(high, low, width, op)

        if job.num_inner == 2 and not job.heads.per_sequence:
            _scan_pairs(job, outer, start, stop, Total(high, low), read_buffer, write_buffer, op)
            continue
        if job.num_inner <= LANES and not job.heads.per_sequence:
            carry = Total(load(high, 0), load(low, 0))
            _scan_narrow(job, Coords(outer, start, column), stop, carry, read_buffer, write_buffer, op)
            continue
        for row in range(start, stop):
            within = (row - start) % TILE
            if not job.heads.per_sequence:
                if within == 0:
                    mark_heads(job.heads, 0, 0, row, min(TILE, stop - row), bits)
                if bits[within // WORD] >> within % WORD & 1:
                    clear_columns(high, low, width, op)
            elif row > 0:
                mark_flags(job.heads.view, locate_flag(job.heads, outer, row, column), width, bits)
                for i in range(0, width, LANES):
                    store(high, i, drop_marked(load(high, i), bits[i // WORD] >> i % WORD, op))
                    store(low, i, drop_marked(load(low, i), bits[i // WORD] >> i % WORD, op))
            terms = fetch(job.x, locate(job.x, outer, row, column), width, read_buffer)
            target = locate(job.out, outer, row, column)
            results = reserve(job.out, target, write_buffer)
            for i in range(0, width, LANES):
                before = load(low, i)
                after = combine(before, load_before(terms, i, width), op)
                store(low, i, after)
                store_before(
                    results, i, width, combine(load(high, i), before if job.exclusive else after, op)
                )
            commit(job.out, target, width, write_buffer)
            if within % SETTLE_EVERY == SETTLE_EVERY - 1:
                settle_columns(high, low, width, op)
