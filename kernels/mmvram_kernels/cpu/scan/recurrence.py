"""Linear recurrences, by the plain loop, with a 64-bit state.

Composing factors would let them overflow where the state does not, so no segment is cut. A task takes a
group of sequences, and the segments that start in its chunk. The bits therefore do not depend on the tasks.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.segments.heads import (
    IDS,
    NONE,
    TILE_WORDS,
    Heads,
    Marking,
    first_head,
    heads_of,
    locate_flag,
    mark_flags,
    mark_heads,
    plan_marking,
)
from mmvram_kernels.cpu.segments.partition import Tile
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, drop_marked
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    NOTHING_AHEAD,
    advance,
    clear,
    prefetch,
    prefetch_onward,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import (
    ceil_div,
    load,
    load_before,
    multiply_add,
    store,
    store_before,
    zero_if,
)
from mmvram_kernels.cpu.tile.columns import WIDTH
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    NO_VIEW,
    TILE,
    WORD,
    Access,
    Geometry,
    Strided,
    TileView,
    commit,
    commit_rows,
    fetch,
    fetch_rows,
    fill_outside,
    flat,
    geometry_of,
    locate,
    part_of,
    reading,
    reserve,
    reserve_rows,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Parts, Segments, Step, accumulator, view_of

_CHUNK = 16 * TILE
_NARROWEST_GROUP = 2 * LANES
_TWO_ROWS = 2 * WIDTH
_ROWS_AHEAD = 8


class _Job(NamedTuple):
    a: TileView
    b: TileView
    out: TileView
    ai: TileView
    bi: TileView
    out_i: TileView
    """The imaginary parts, if there are any."""
    heads: Heads
    columns: int
    """Whether vectors run across the sequences."""
    n: int
    num_inner: int
    width: int
    num_groups: int
    chunk_size: int
    num_chunks: int
    num_tasks: int
    tasks_per_claim: int


class _Plan(NamedTuple):
    a: Access
    b: Access
    out: Access
    marking: Marking
    recur: int


class _Part(NamedTuple):
    """The real or the imaginary part of each operand."""

    a: Strided
    b: Strided
    out: Strided


def plan_recurrence(
    a: torch.dtype, b: torch.dtype, out: torch.dtype, segments: Segments | None, reverse: bool
) -> Step:
    """`step(a, b, out, segments)`, on `Parts` of these real dtypes: y[i] = a[i] * y[i-1] + b[i], in 64 bits.

    A segment starts from b, whatever its first a.
    """
    dtype = accumulator(out, a, b)
    worker = pool.worker(recur, dtype, torch.float64 if dtype.is_floating_point else dtype)
    marking = plan_marking(segments, reverse)
    accesses = reading(a, dtype), reading(b, dtype), writing(out, dtype)
    enter = entry(_recur, _Plan(*accesses, marking, worker))
    absent = flat(None) * 3

    def recurrence(a: Parts, b: Parts, out: Parts, segments: Any) -> None:
        imaginary = (*flat(a[1]), *flat(b[1]), *flat(out[1])) if len(out) > 1 else absent
        given = flat(None if segments is None else view_of(segments))
        if enter(*flat(a[0]), *flat(b[0]), *flat(out[0]), *imaginary, *given, torch.get_num_threads()):
            for part in out:
                fill_outside(part, segments, are_ids=marking.kind == IDS)

    return recurrence


@routine
def _views(call: Any, plan: _Plan, part: _Part, geometry: Geometry, first: int, last: int) -> tuple:
    if not part.out.address:
        return NO_VIEW, NO_VIEW, NO_VIEW
    reverse = plan.marking.reverse
    return (
        tile_view(call, part_of(part.a, plan.a, first, last, reverse), plan.a, geometry),
        tile_view(call, part_of(part.b, plan.b, first, last, reverse), plan.b, geometry),
        tile_view(call, part_of(part.out, plan.out, first, last, reverse), plan.out, geometry),
    )


@routine
def _recur(plan: _Plan, real: _Part, imaginary: _Part, segments: Strided, threads: int, call: Any) -> int:
    """Returns whether any element is in no segment."""
    geometry = geometry_of(real.b)
    heads, first, last = heads_of(call, plan.marking, segments, geometry, real.b.n, int64(0))
    outer = geometry.num_outer
    n = last - first
    inner = geometry.num_inner
    columns = geometry.axis != ALONG_N
    if n == 0:
        return 1
    a, b, out = _views(call, plan, real, geometry, first, last)
    ai, bi, out_i = _views(call, plan, imaginary, geometry, first, last)
    per_thread = ceil_div(inner, _NARROWEST_GROUP * ceil_div(threads, outer)) * _NARROWEST_GROUP
    width = min(min(inner, per_thread), WIDTH) if columns else 1
    chunk_size = n if heads.kind == NONE or (heads.per_sequence and columns) else max(_CHUNK // width, TILE)
    num_groups = ceil_div(inner, width)
    num_chunks = ceil_div(n, chunk_size)
    tasks_per_claim = max(_CHUNK // (n * width), 1)
    job = _Job(
        a,
        b,
        out,
        ai,
        bi,
        out_i,
        heads,
        columns,
        n,
        inner,
        width,
        num_groups,
        chunk_size,
        num_chunks,
        outer * num_groups * num_chunks,
        tasks_per_claim,
    )
    launch(call, plan.recur, spill(job), outer * n * inner)
    return n < real.b.n


@routine
def _next_head(job: _Job, outer: int, column: int, start: int, stop: int, bits: Any) -> int:
    """The first position in [start, stop) at which a segment starts, or `stop`."""
    for at in range(start, stop if start else 0, TILE):
        count = min(TILE, stop - at)
        mark_heads(job.heads, outer, column, at, count, bits)
        found = first_head(bits, count)
        if found < count:
            return at + found
    return stop if start else 0


@routine
def _step_line(job: _Job, tile: Tile, bits: Any, state: Any, element: Any, wide: Any) -> None:
    """Takes the recurrence through one tile of a line."""
    corner = (tile.outer, tile.start, tile.column)
    count = tile.rows
    buffer = stack(element, TILE)
    a = fetch(job.a, locate(job.a, *corner), count, stack(element, TILE))
    b = fetch(job.b, locate(job.b, *corner), count, stack(element, TILE))
    out = reserve(job.out, locate(job.out, *corner), buffer)
    y = state[0]
    for start in range(0, count, WORD):
        marks = bits[start // WORD]
        prefetch_onward(advance(a, start), WORD)
        prefetch_onward(advance(b, start), WORD)
        if marks == 0:
            for i in range(start, min(start + WORD, count)):
                y = multiply_add(convert(a[i], element, wide), y, convert(b[i], element, wide))
                out[i] = convert(y, wide, element)
            continue
        for i in range(start, min(start + WORD, count)):
            head = marks >> i - start & 1
            factor = zero_if(convert(a[i], element, wide), head)
            y = multiply_add(factor, zero_if(y, head), convert(b[i], element, wide))
            out[i] = convert(y, wide, element)
    state[0] = y
    commit(job.out, locate(job.out, *corner), count, buffer)


@inlined
def _mark_columns(job: _Job, tile: Tile, row: int, bits: Any, column_bits: Any) -> bool:
    """Marks the sequences in which a row starts a segment. False if it can tell that none does."""
    head = bits[row // WORD] >> row % WORD & 1
    position = tile.start + row
    if job.heads.per_sequence and job.columns and position > 0:
        flags = locate_flag(job.heads, tile.outer, position, tile.column)
        mark_flags(job.heads.view, flags, tile.width, column_bits)
        return True
    for word in range((tile.width + WORD - 1) // WORD):
        column_bits[word] = -head
    return head != 0


@routine
def _step_columns(job: _Job, tile: Tile, bits: Any, state: Any, element: Any, wide: Any) -> None:
    """Takes the recurrence through one tile of a column group."""
    a_buffer = stack(element, WIDTH)
    b_buffer = stack(element, WIDTH)
    buffer = stack(element, WIDTH)
    column_bits = stack(INT64, TILE_WORDS)
    width = tile.width
    for row in range(tile.rows):
        corner = (tile.outer, tile.start + row, tile.column)
        restarts = _mark_columns(job, tile, row, bits, column_bits)
        a = fetch(job.a, locate(job.a, *corner), width, a_buffer)
        b = fetch(job.b, locate(job.b, *corner), width, b_buffer)
        out = reserve(job.out, locate(job.out, *corner), buffer)
        for view in (job.a, job.b, job.out):
            ahead = locate(view, *corner) + _ROWS_AHEAD * view.step
            for line in range(0, min(width * view.element_step, width * 8), CACHE_LINE):
                prefetch(ahead + line)
        for i in range(0, width, LANES):
            factor = convert(load_before(a, i, width), element, wide)
            y = load(state, i)
            if restarts:
                marks = column_bits[i // WORD] >> i % WORD
                factor = drop_marked(factor, marks, ADD)
                y = drop_marked(y, marks, ADD)
            y = multiply_add(factor, y, convert(load_before(b, i, width), element, wide))
            store(state, i, y)
            store_before(out, i, width, convert(y, wide, element))
        commit(job.out, locate(job.out, *corner), width, buffer)


@routine
def _step_complex(job: _Job, tile: Tile, bits: Any, state: Any, element: Any, wide: Any) -> None:
    """Takes a complex recurrence through one tile. A trailing i marks an imaginary part."""
    corner = (tile.outer, tile.start, tile.column)
    rows = tile.rows
    width = tile.width
    a = fetch_rows(job.a, locate(job.a, *corner), rows, width, stack(element, TILE))
    ai = fetch_rows(job.ai, locate(job.ai, *corner), rows, width, stack(element, TILE))
    b = fetch_rows(job.b, locate(job.b, *corner), rows, width, stack(element, TILE))
    bi = fetch_rows(job.bi, locate(job.bi, *corner), rows, width, stack(element, TILE))
    buffer = stack(element, TILE)
    buffer_i = stack(element, TILE)
    column_bits = stack(INT64, TILE_WORDS)
    out = reserve_rows(job.out, locate(job.out, *corner), rows, width, buffer)
    out_i = reserve_rows(job.out_i, locate(job.out_i, *corner), rows, width, buffer_i)
    for row in range(rows):
        _mark_columns(job, tile, row, bits, column_bits)
        for column in range(width):
            i = row * width + column
            y = state[2 * column]
            yi = state[2 * column + 1]
            real = convert(b[i], element, wide)
            imaginary = convert(bi[i], element, wide)
            if not column_bits[column // WORD] >> column % WORD & 1:
                c = convert(a[i], element, wide)
                ci = convert(ai[i], element, wide)
                real = c * y - ci * yi + real
                imaginary = c * yi + ci * y + imaginary
            state[2 * column], state[2 * column + 1] = real, imaginary
            out[i], out_i[i] = convert(real, wide, element), convert(imaginary, wide, element)
    commit_rows(job.out, locate(job.out, *corner), rows, width, buffer)
    commit_rows(job.out_i, locate(job.out_i, *corner), rows, width, buffer_i)


@routine
def recur(job: _Job, control: Any, element: Any, wide: Any) -> None:
    """One task takes the segments that start in one chunk, each to its end."""
    state = stack(wide, _TWO_ROWS)
    bits = stack(INT64, TILE_WORDS)
    for task in pool.claim_tasks(control, job.num_tasks, job.tasks_per_claim):
        strip, chunk = divmod(task, job.num_chunks)
        outer, group = divmod(strip, job.num_groups)
        column = group * job.width
        chunk_end = min((chunk + 1) * job.chunk_size, job.n)
        width = min(job.width, job.num_inner - column)
        start = _next_head(job, outer, column, chunk * job.chunk_size, chunk_end, bits)
        stop = _next_head(job, outer, column, chunk_end, job.n, bits) if start < chunk_end else start
        most = TILE // width if job.out_i.address else TILE
        for at in range(start, stop, most):
            tile = Tile(outer, column, width, at, min(most, stop - at), 0, 0, 0, NOTHING_AHEAD)
            if job.heads.kind == NONE or (job.heads.per_sequence and job.columns):
                clear(bits, TILE_WORDS)
            else:
                mark_heads(job.heads, outer, column, at, tile.rows, bits)
            bits[0] |= at == start
            if job.out_i.address:
                _step_complex(job, tile, bits, state, element, wide)
            elif job.columns:
                _step_columns(job, tile, bits, state, element, wide)
            else:
                _step_line(job, tile, bits, state, element, wide)
