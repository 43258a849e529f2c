"""Scans down columns, a row of lanes at a time.

Where there are too few column groups to keep threads busy, rows are cut into spans as well. A first pass
then totals each span's last segment, and the second starts each span from the totals before it.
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
from mmvram_kernels.cpu.simd.operators import combine, drop_if_marked, drop_marked, settle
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
# Flags per lane rule spans out, so narrower groups supply the tasks.
_PER_LANE_WIDTH = 64
_LONGEST_SPAN = 1 << 20
_NARROW_GROUP, _TWO_VECTORS = SETTLE_EVERY * LANES, 2 * LANES


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    exclusive: int
    n: int
    inner: int
    width: int
    groups: int
    span: int
    spans: int
    tasks: int
    totals: Address
    restarts: Address


@routine
def columns_job(
    call: Any, x: TileView, out: TileView, heads: Heads, geometry: Geometry, n: int, exclusive: int, size: int
) -> _Job:
    """`size` is that of the accumulator."""
    outer, inner = geometry.outer, geometry.inner
    width = min(inner, _PER_LANE_WIDTH if heads.per_sequence and outer < _ENOUGH_TASKS else WIDTH)
    groups, span = ceil_div(inner, width), n
    if not heads.per_sequence:
        span = min(max(ceil_div(n, ceil_div(_ENOUGH_TASKS, outer * groups)), TILE), _LONGEST_SPAN)
    spans = ceil_div(n, span)
    tasks = outer * groups * spans
    totals = scratch(call, tasks * (width * size + 1)) if spans > 1 else 0
    restarts = totals + tasks * width * size
    return _Job(x, out, heads, exclusive, n, inner, width, groups, span, spans, tasks, totals, restarts)


@inlined
def _place(job: _Job, task: int) -> tuple[int, int, int, int, int]:
    """A task's outer index, first column, width, and range of rows."""
    strip, span = divmod(task, job.spans)
    outer, group = divmod(strip, job.groups)
    column = group * job.width
    return (
        outer,
        column,
        min(job.width, job.inner - column),
        span * job.span,
        min((span + 1) * job.span, job.n),
    )


@routine
def _fold_packed(x: TileView, address: int, rows: int, width: int, totals: Any, buffer: Any, op: Any) -> int:
    """Totals narrow rows that lie end to end, many to a vector. It gives the number of rows that it took."""
    if width > LANES or x.converter or x.step != width * x.element_step:
        return 0
    high, low, packed = stack_like(totals, WIDTH), stack_like(totals, WIDTH), SQUARE * width
    clear_columns(high, low, packed, op)
    wide = TileView(0, 0, SQUARE * x.step, x.inner, x.element_step, 0, 0)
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
def total_spans(job: _Job, control: Any, element: Any, op: Any) -> None:
    high, low, buffer = stack(element, WIDTH), stack(element, WIDTH), stack(element, TILE)
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.tasks, 1):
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
def _scan_narrow(job: _Job, first: tuple, stop: int, carry: tuple, buffers: tuple, op: Any) -> None:
    """Rows of at most LANES, whose totals stay in registers. Each store spills into the next row's place."""
    (outer, start, column), (high, low), width = first, carry, job.width
    bits, most = stack(INT64, TILE_WORDS), TILE // LANES
    for at in range(start, stop, most):
        rows, target = min(most, stop - at), locate(job.out, outer, at, column)
        mark_heads(job.heads, 0, 0, at, rows, bits)
        terms = fetch_rows(job.x, locate(job.x, outer, at, column), rows, width, buffers[0])
        results, count = reserve_rows(job.out, target, rows, width, buffers[1]), rows * width
        for group in range(0, rows, SETTLE_EVERY):
            marks = bits[group // WORD] >> group % WORD
            prefetch_onward(advance(terms, group * width), _NARROW_GROUP)
            for i in range(group * width, min((group + SETTLE_EVERY) * width, count), width):
                high, before = drop_if_marked(high, marks & 1, op), drop_if_marked(low, marks & 1, op)
                low, marks = combine(before, load_before(terms, i, count), op), marks >> 1
                store_before(results, i, count, combine(high, before if job.exclusive else low, op))
            high, low = settle(high, low, op)
        commit_rows(job.out, target, rows, width, buffers[1])


@routine
def _scan_pairs(job: _Job, outer: int, start: int, stop: int, carry: tuple, buffers: tuple, op: Any) -> None:
    """Rows of two, such as complex numbers. They are taken apart in registers, and scanned as two lines."""
    bits, most, exclusive = stack(INT64, TILE_WORDS), TILE // 2, job.exclusive != 0
    even, odd = (splat(carry[0][0]), splat(carry[1][0])), (splat(carry[0][1]), splat(carry[1][1]))
    for at in range(start, stop, most):
        rows, target = min(most, stop - at), locate(job.out, outer, at, 0)
        mark_heads(job.heads, 0, 0, at, rows, bits)
        terms = fetch_rows(job.x, locate(job.x, outer, at, 0), rows, 2, buffers[0])
        results, count = reserve_rows(job.out, target, rows, 2, buffers[1]), 2 * rows
        for row in range(0, rows, LANES):
            i, marks = 2 * row, bits[row // WORD] >> row % WORD
            prefetch_onward(advance(terms, i), _TWO_VECTORS)
            evens, odds = deinterleave(load_before(terms, i, count), load_before(terms, i + LANES, count))
            evens, even_high, even_low = scan_vector(evens, marks, even[0], even[1], exclusive, op)
            odds, odd_high, odd_low = scan_vector(odds, marks, odd[0], odd[1], exclusive, op)
            first, second = interleave(evens, odds)
            store_before(results, i, count, first)
            store_before(results, i + LANES, count, second)
            even, odd = (even_high, even_low), (odd_high, odd_low)
            if row % _NARROW_GROUP == _NARROW_GROUP - LANES:
                even, odd = settle(even_high, even_low, op), settle(odd_high, odd_low, op)
        commit_rows(job.out, target, rows, 2, buffers[1])


@routine
def scan_spans(job: _Job, control: Any, element: Any, op: Any) -> None:
    high, low = stack(element, WIDTH), stack(element, WIDTH)
    read_buffer, write_buffer = stack(element, TILE), stack(element, TILE)
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.tasks, 1):
        outer, column, width, start, stop = _place(job, task)
        clear_columns(high, low, width, op)
        for earlier in range(task - task % job.spans, task):
            if pointer(job.restarts, BYTE)[earlier]:
                clear_columns(high, low, width, op)
            fold_row(advance(pointer(job.totals, element), earlier * job.width), low, width, op)
            settle_columns(high, low, width, op)

        if job.inner == 2 and not job.heads.per_sequence:
            _scan_pairs(job, outer, start, stop, (high, low), (read_buffer, write_buffer), op)
            continue
        if job.inner <= LANES and not job.heads.per_sequence:
            carry = load(high, 0), load(low, 0)
            _scan_narrow(job, (outer, start, column), stop, carry, (read_buffer, write_buffer), op)
            continue
        for row in range(start, stop):
            within = (row - start) % TILE
            if not job.heads.per_sequence:
                if within == 0:
                    mark_heads(job.heads, 0, 0, row, min(TILE, stop - row), bits)
                if bits[within // WORD] >> within % WORD & 1:
                    clear_columns(high, low, width, op)
            elif row > 0:
                mark_flags(job.heads.stream, locate_flag(job.heads, outer, row, column), width, bits)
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
