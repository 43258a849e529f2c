"""Scans down columns, a slab of a column group at a time.

Where there are too few column groups to keep the threads busy, the rows are cut into chunks as well. A first
pass then totals each chunk's last segment, and the second starts each chunk from the totals before it.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import scratch
from mmvram_kernels.cpu.scan import slabs
from mmvram_kernels.cpu.scan.slabs import MARK_WORDS, WIDEST, Marks, Slab, below, from_column
from mmvram_kernels.cpu.segments.heads import TILE_WORDS, Heads, last_head, mark_heads
from mmvram_kernels.cpu.simd.elements import BYTE, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import Total, combine, identity, settle
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, prefetch_onward, stack
from mmvram_kernels.cpu.simd.spans import SPAN, choose, keep_rolled, load_span, span_of, store_span
from mmvram_kernels.cpu.simd.vectors import (
    ceil_div,
    deinterleave,
    interleave,
    load_before,
    splat,
    store_before,
)
from mmvram_kernels.cpu.tile.lines import SETTLE_EVERY, scan_vector
from mmvram_kernels.cpu.tile.tiling import Coords, locate_at
from mmvram_kernels.cpu.tile.views import ALONG_INNER, TILE, WORD, Geometry, TileView

# These are fixed numbers, not the thread count, so that the order of additions is the same on every machine.
_ENOUGH_TASKS = 32
_COLUMNS_A_TASK = 256
_LONGEST_CHUNK = 1 << 20
_TWO_VECTORS = 2 * LANES


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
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
    call: Any, x: TileView, out: TileView, heads: Heads, geometry: Geometry, n: int, threads: int, size: int
) -> _Job:
    """Makes the job of both passes. `size` is the accumulator's, in bytes."""
    outer, inner, chunk_size = geometry.num_outer, geometry.num_inner, n
    if not heads.per_sequence:
        wanted = ceil_div(_ENOUGH_TASKS, outer * ceil_div(inner, _COLUMNS_A_TASK))
        chunk_size = min(max(ceil_div(n, wanted), TILE), _LONGEST_CHUNK)
    num_chunks = ceil_div(n, chunk_size)
    width = slabs.shared_width(
        Geometry(outer * max(n // chunk_size, 1), inner, 0, ALONG_INNER), threads, WIDEST
    )
    num_groups = ceil_div(inner, width)
    num_tasks = outer * num_groups * num_chunks
    totals = scratch(call, num_tasks * (width * size + 1)) if num_chunks > 1 else 0
    restarts = totals + num_tasks * width * size
    return _Job(
        x, out, heads, n, inner, width, num_groups, chunk_size, num_chunks, num_tasks, totals, restarts
    )


@inlined
def _place(job: _Job, task: int) -> tuple[Coords, int, int]:
    """A task's first element, its width, and the end of its rows."""
    strip, chunk = divmod(task, job.num_chunks)
    outer, group = divmod(strip, job.num_groups)
    first = Coords(outer, chunk * job.chunk_size, group * job.width)
    return first, min(job.width, job.num_inner - first.inner), min(first.position + job.chunk_size, job.n)


@inlined
def _clear(state: Total, width: int, op: Any) -> None:
    for column in range(0, width, SPAN):
        keep_rolled()
        store_span(state.high, column, SPAN, span_of(identity(state.high, op)))
        store_span(state.low, column, SPAN, span_of(identity(state.low, op)))


@separate
def _fold_slab(
    terms: Slab, done: int, rows: int, width: int, state: Total, source: Any, element: Any, op: Any
) -> None:
    """Takes a slab into each column's running total, which has taken `done` rows."""
    for column in range(0, width, SPAN):
        x = from_column(terms, column)
        high, low = load_span(state.high, column, SPAN), load_span(state.low, column, SPAN)
        for row in range(done + 1, done + rows + 1):
            keep_rolled()
            low, x = combine(low, slabs.read(x, width - column, rows, source, element), op), below(x)
            if row % SETTLE_EVERY == 0:
                high, low = settle(high, low, op)
        store_span(state.high, column, SPAN, high)
        store_span(state.low, column, SPAN, low)


@routine
def _fold_rows(
    x: TileView, first: Coords, count: int, width: int, state: Total, source: Any, element: Any, op: Any
) -> None:
    buffer, height = stack(source, TILE), slabs.slab_height(width)
    for done in range(0, count, height):
        rows = min(height, count - done)
        terms = slabs.fetch_slab(
            x, Coords(first.outer, first.position + done, first.inner), rows, width, buffer
        )
        _fold_slab(terms, done, rows, width, state, source, element, op)


@inlined
def _lie_end_to_end(view: TileView, width: int) -> bool:
    return view.converter == 0 and view.step == width * view.element_step


@routine
def total_columns(job: _Job, control: Any, source: Any, element: Any, op: Any) -> None:
    """The first pass. One task totals the last segment of one chunk of a column group."""
    state = Total(stack(element, WIDEST), stack(element, WIDEST))
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.num_tasks, 1):
        (outer, start, column), width, stop = _place(job, task)
        if stop == job.n:
            continue
        for at in range(start + (stop - 1 - start & -TILE), start - 1, -TILE):
            mark_heads(job.heads, 0, 0, at, min(TILE, stop - at), bits)
            found = last_head(bits, min(TILE, stop - at))
            if found >= 0:
                start, pointer(job.restarts, BYTE)[task] = at + found, 1
                break

        # Narrow rows that lie end to end are taken SPAN at a time, as one wide row.
        packing = SPAN if job.num_inner <= SPAN and _lie_end_to_end(job.x, width) else 1
        packed, rest = divmod(stop - start, packing)
        x, address = job.x, locate_at(job.x, Coords(outer, start, column))
        wide = TileView(address, 0, packing * x.step, x.inner_step, x.element_step, x.converter, x.reordering)
        _clear(state, packing * width, op)
        _fold_rows(x, Coords(outer, stop - rest, column), rest, width, state, source, element, op)
        for spare in range(width, SPAN):  # they have taken what lies past a row
            state.high[spare] = state.low[spare] = identity(state.high, op)
        _fold_rows(wide, Coords(0, 0, 0), packed, packing * width, state, source, element, op)
        totals = advance(pointer(job.totals, element), task * job.width)
        for i in range(width):
            total = Total(identity(totals, op), identity(totals, op))
            for at in range(i, packing * width, width):
                keep_rolled()
                total = settle(
                    total.high, combine(total.low, combine(state.high[at], state.low[at], op), op), op
                )
            totals[i] = total.high


@inlined
def _scan_pairs(
    job: _Job,
    first: Coords,
    stop: int,
    carry: Total,
    source: Any,
    element: Any,
    target: Any,
    op: Any,
    exclusive: Any,
) -> None:
    """Rows of two, such as complex numbers. They are taken apart in registers, and scanned as two lines."""
    bits = stack(INT64, TILE_WORDS)
    even = Total(splat(carry.high[0]), splat(carry.low[0]))
    odd = Total(splat(carry.high[1]), splat(carry.low[1]))
    for at in range(first.position, stop, TILE):
        rows, corner = min(TILE, stop - at), Coords(first.outer, at, 0)
        terms, results = (
            pointer(locate_at(job.x, corner), source),
            pointer(locate_at(job.out, corner), target),
        )
        mark_heads(job.heads, 0, 0, at, rows, bits)
        for row in range(0, rows, LANES):
            keep_rolled()
            i, marks = 2 * row, bits[row // WORD] >> row % WORD
            prefetch_onward(advance(terms, i), _TWO_VECTORS)
            left = convert(load_before(terms, i, 2 * rows), source, element)
            evens, odds = deinterleave(
                left, convert(load_before(terms, i + LANES, 2 * rows), source, element)
            )
            evens, even_high, even_low = scan_vector(evens, marks, even.high, even.low, exclusive, op)
            odds, odd_high, odd_low = scan_vector(odds, marks, odd.high, odd.low, exclusive, op)
            left, right = interleave(evens, odds)
            store_before(results, i, 2 * rows, convert(left, element, target))
            store_before(results, i + LANES, 2 * rows, convert(right, element, target))
            even, odd = Total(even_high, even_low), Total(odd_high, odd_low)
            if (row + LANES) % (SETTLE_EVERY * LANES) == 0:
                even, odd = settle(even_high, even_low, op), settle(odd_high, odd_low, op)


@separate
def _scan_slab(
    operands: tuple,
    marks: Marks,
    done: int,
    rows: int,
    width: int,
    state: Total,
    source: Any,
    element: Any,
    target: Any,
    op: Any,
    exclusive: Any,
) -> None:
    """`_fold_slab`, which also starts afresh at each head, and stores every total."""
    nothing = span_of(identity(state.high, op))
    for column in range(0, width, SPAN):
        x, out = from_column(operands[0], column), from_column(operands[1], column)
        continues, count = slabs.marks_from(marks, column), width - column
        high, low = load_span(state.high, column, SPAN), load_span(state.low, column, SPAN)
        for row in range(done + 1, done + rows + 1):
            keep_rolled()
            high, before = choose(continues.data[0], high, nothing), choose(continues.data[0], low, nothing)
            low = combine(before, slabs.read(x, count, rows, source, element), op)
            slabs.write(out, count, rows, combine(high, before if exclusive else low, op), element, target)
            x, out, continues = below(x), below(out), below(continues)
            if row % SETTLE_EVERY == 0:
                high, low = settle(high, low, op)
        store_span(state.high, column, SPAN, high)
        store_span(state.low, column, SPAN, low)


@inlined
def _carry_into(job: _Job, task: int, width: int, state: Total, element: Any, op: Any) -> None:
    """Totals the earlier chunks, back to the last one that has a head."""
    _clear(state, width, op)
    for earlier in range(task - task % job.num_chunks, task):
        if pointer(job.restarts, BYTE)[earlier]:
            _clear(state, width, op)
        totals = advance(pointer(job.totals, element), earlier * job.width)
        for column in range(0, width, SPAN):
            keep_rolled()
            low = combine(load_span(state.low, column, SPAN), load_span(totals, column, width - column), op)
            high, low = settle(load_span(state.high, column, SPAN), low, op)
            store_span(state.high, column, SPAN, high)
            store_span(state.low, column, SPAN, low)


@routine
def scan_pairs(
    job: _Job, control: Any, source: Any, element: Any, target: Any, op: Any, exclusive: Any
) -> None:
    """The second pass, where the columns `are_pairs`. One task scans one chunk."""
    state = Total(stack(element, SPAN), stack(element, SPAN))
    for task in pool.claim_tasks(
        control, job.num_tasks, slabs.tasks_per_claim(min(job.chunk_size, job.n), 2)
    ):
        first, width, stop = _place(job, task)
        _carry_into(job, task, width, state, element, op)
        _scan_pairs(job, first, stop, state, source, element, target, op, exclusive)


@inlined
def are_pairs(job: _Job) -> bool:
    is_packed = _lie_end_to_end(job.x, 2) and _lie_end_to_end(job.out, 2)
    return job.num_inner == 2 and is_packed and not job.heads.per_sequence


@routine
def scan_columns(
    job: _Job, control: Any, source: Any, element: Any, target: Any, op: Any, exclusive: Any
) -> None:
    """The second pass. One task scans one chunk of a column group."""
    state = Total(stack(element, WIDEST), stack(element, WIDEST))
    read_buffer, write_buffer = stack(source, TILE), stack(target, TILE)
    bits, words = stack(INT64, TILE_WORDS), stack(INT64, MARK_WORDS)
    for task in pool.claim_tasks(
        control, job.num_tasks, slabs.tasks_per_claim(min(job.chunk_size, job.n), job.width)
    ):
        (outer, start, column), width, stop = _place(job, task)
        _carry_into(job, task, width, state, element, op)
        height = slabs.slab_height(width)
        for done in range(0, stop - start, height):
            corner, rows = Coords(outer, start + done, column), min(height, stop - start - done)
            marks = slabs.mark_next(job.heads, corner, done, stop, rows, width, bits, words)
            terms = slabs.fetch_slab(job.x, corner, rows, width, read_buffer)
            operands = terms, slabs.reserve_slab(job.out, corner, width, write_buffer)
            _scan_slab(operands, marks, done, rows, width, state, source, element, target, op, exclusive)
            slabs.commit_slab(job.out, corner, rows, width, write_buffer)
