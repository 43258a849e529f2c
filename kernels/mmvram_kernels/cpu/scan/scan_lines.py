"""Scans along lines, in one pass over memory.

A thread totals its tile's last segment, publishes that, and then scans the tile, which is now in its cache.
Its carry is the earlier tiles' totals, folded in order. If one is not published yet, it computes that total
itself: no thread waits, and the bits do not depend on timing.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import scratch
from mmvram_kernels.cpu.segments.heads import LONGEST_MARKED, NONE, OFFSETS, Heads, last_head, mark_heads
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    Address,
    advance,
    clear,
    fence,
    fetch_add,
    load_acquire,
    pointer,
    prefetch,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.lines import fold, no_carry, reduce_fragment, scan_tile
from mmvram_kernels.cpu.tile.views import TILE, WORD, Geometry, TileView, commit, fetch, locate, reserve

CHUNK = LONGEST_MARKED
"""This tile and the prefetched next one fit the L2 cache."""
# An output of this many bytes would not stay in the cache, so it is written past it.
_LARGE_OUTPUT = 32 << 20
_CHUNK_WORDS = CHUNK // WORD
_UNPUBLISHED, _CONTINUES, _RESTARTS = range(3)


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    n: int
    inner: int
    tiles: int
    tasks: int
    batch: int
    large: int
    states: Address
    totals: Address


@routine
def lines_job(
    call: Any, x: TileView, out: TileView, heads: Heads, geometry: Geometry, n: int, size: int
) -> _Job:
    """`size` is that of the accumulator."""
    lanes, tiles = geometry.outer * geometry.inner, ceil_div(n, CHUNK)
    tasks, large = lanes * tiles, lanes * n * size >= _LARGE_OUTPUT
    states = scratch(call, 16 * tasks) if tiles > 1 else 0
    batch, totals = max(CHUNK // n, 1), states + 8 * tasks
    return _Job(x, out, heads, n, geometry.inner, tiles, tasks, batch, large, states, totals)


@routine
def _mark_tile(job: _Job, outer: int, inner: int, start: int, stop: int, bits: Any) -> bool:
    """False if the offsets are out of order."""
    if job.heads.kind == OFFSETS:
        return mark_heads(job.heads, outer, inner, start, stop - start, bits) != 0
    if job.heads.kind != NONE:
        for at in range(start, stop, TILE):
            mark_heads(job.heads, outer, inner, at, min(TILE, stop - at), advance(bits, (at - start) // WORD))
    return True


@routine
def _last_segment(job: _Job, outer: int, inner: int, start: int, bits: Any, buffer: Any, op: Any) -> Any:
    """The state and the total of the last segment of a full tile."""
    head = last_head(bits, CHUNK)
    total = no_carry(buffer, op)
    for at in range(max(head, 0), CHUNK, TILE):
        count = min(TILE, CHUNK - at)
        terms = fetch(job.x, locate(job.x, outer, start + at, inner), count, buffer)
        total = fold(total, reduce_fragment(terms, 0, count, op), op)
    return _CONTINUES if head < 0 else _RESTARTS, total[0]


@routine
def scan_tiles(job: _Job, control: Any, element: Any, op: Any, exclusive: Any) -> None:
    read_buffer, write_buffer = stack(element, TILE), stack(element, TILE)
    bits, other_bits = stack(INT64, _CHUNK_WORDS), stack(INT64, _CHUNK_WORDS)
    clear(bits, _CHUNK_WORDS)
    clear(other_bits, _CHUNK_WORDS)
    states, totals = pointer(job.states, INT64), pointer(job.totals, element)
    nothing = no_carry(totals, op)
    folded, folded_to = nothing, 0  # the carry into task `folded_to`
    first = pool.claim(control, job.batch)
    while first < job.tasks:
        upcoming = pool.claim(control, job.batch)
        for task in range(first, min(first + job.batch, job.tasks)):
            lane, tile = divmod(task, job.tiles)
            outer, inner = divmod(lane, job.inner)
            start, stop = tile * CHUNK, min((tile + 1) * CHUNK, job.n)
            if not _mark_tile(job, outer, inner, start, stop, bits):
                pool.report_bad_index(control)
            if stop < job.n:
                state, totals[task] = _last_segment(job, outer, inner, start, bits, read_buffer, op)
                fetch_add(states, task, state)

            if folded_to <= task - tile:
                folded, folded_to = nothing, task - tile
            while folded_to < task:
                state = load_acquire(states, folded_to)
                if state == _UNPUBLISHED:
                    other = start - (task - folded_to) * CHUNK
                    _mark_tile(job, outer, inner, other, other + CHUNK, other_bits)
                    state, total = _last_segment(job, outer, inner, other, other_bits, read_buffer, op)
                else:
                    total = totals[folded_to]
                folded = fold(nothing if state == _RESTARTS else folded, total, op)
                folded_to += 1

            carry, lead = folded, (upcoming - first) * CHUNK if job.tiles > 1 else 0
            for at in range(start, stop, TILE):
                count = min(TILE, stop - at)
                if job.heads.stream.step == 1:
                    for line in range(0, count, WORD):
                        prefetch(locate(job.heads.stream, outer, at + lead + line, inner))
                terms = fetch(job.x, locate(job.x, outer, at, inner), count, read_buffer)
                target = locate(job.out, outer, at, inner)
                results, heads = reserve(job.out, target, write_buffer), advance(bits, (at - start) // WORD)
                ahead = locate(job.x, outer, at + lead, inner)
                uncached = job.large != 0 and job.out.converter == 0 and target % CACHE_LINE == 0
                carry = scan_tile(
                    terms, results, count, heads, carry, exclusive, uncached, ahead, job.x.step, op
                )
                commit(job.out, target, count, write_buffer)
        first = upcoming
    fence()
