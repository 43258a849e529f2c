"""Scans along lines, in one pass over memory.

A thread totals its chunk's last segment, publishes that, and then scans the chunk, which is now in its cache.
Its carry is the earlier chunks' totals, folded in order. If one is not published yet, it computes that total
itself. So no thread waits, and the bits do not depend on timing.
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
"""This chunk and the prefetched next one fit the L2 cache."""
# An output of this many bytes would not stay in the cache, so it is written past it.
_LARGE_OUTPUT = 32 << 20
_CHUNK_WORDS = CHUNK // WORD
_UNPUBLISHED, _CONTINUES, _RESTARTS = range(3)


class _Job(NamedTuple):
    x: TileView
    out: TileView
    heads: Heads
    n: int
    num_inner: int
    num_chunks: int
    num_tasks: int
    tasks_per_claim: int
    large: int
    """Whether the output is written past the cache."""
    states: Address
    totals: Address
    """For each task: whether it has published its total and has a head, and that total."""


@routine
def lines_job(
    call: Any, x: TileView, out: TileView, heads: Heads, geometry: Geometry, n: int, size: int
) -> _Job:
    """Makes the job of `scan_lines`. `size` is the accumulator's, in bytes."""
    num_sequences = geometry.num_outer * geometry.num_inner
    num_chunks = ceil_div(n, CHUNK)
    num_tasks = num_sequences * num_chunks
    large = num_sequences * n * size >= _LARGE_OUTPUT
    states = scratch(call, 16 * num_tasks) if num_chunks > 1 else 0
    tasks_per_claim = max(CHUNK // n, 1)
    totals = states + 8 * num_tasks
    return _Job(
        x, out, heads, n, geometry.num_inner, num_chunks, num_tasks, tasks_per_claim, large, states, totals
    )


@routine
def _mark_chunk(job: _Job, outer: int, inner: int, start: int, stop: int, bits: Any) -> bool:
    """Marks a chunk's heads in `bits`. It returns False if the offsets are out of order."""
    if job.heads.kind == OFFSETS:
        return mark_heads(job.heads, outer, inner, start, stop - start, bits) != 0
    if job.heads.kind != NONE:
        for at in range(start, stop, TILE):
            mark_heads(job.heads, outer, inner, at, min(TILE, stop - at), advance(bits, (at - start) // WORD))
    return True


@routine
def _last_segment(job: _Job, outer: int, inner: int, start: int, bits: Any, buffer: Any, op: Any) -> Any:
    """Gives the state to publish for a full chunk, and the total of its last segment."""
    head = last_head(bits, CHUNK)
    total = no_carry(buffer, op)
    for at in range(max(head, 0), CHUNK, TILE):
        count = min(TILE, CHUNK - at)
        terms = fetch(job.x, locate(job.x, outer, start + at, inner), count, buffer)
        total = fold(total, reduce_fragment(terms, 0, count, op), op)
    return _CONTINUES if head < 0 else _RESTARTS, total.high


@routine
def scan_lines(job: _Job, control: Any, element: Any, op: Any, exclusive: Any) -> None:
    """One task scans one chunk of one line."""
    read_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    bits = stack(INT64, _CHUNK_WORDS)
    other_bits = stack(INT64, _CHUNK_WORDS)
    clear(bits, _CHUNK_WORDS)
    clear(other_bits, _CHUNK_WORDS)
    states = pointer(job.states, INT64)
    totals = pointer(job.totals, element)
    nothing = no_carry(totals, op)
    folded, folded_to = nothing, 0  # the carry into task `folded_to`
    is_marked = False
    first = pool.claim(control, job.tasks_per_claim)
    while first < job.num_tasks:
        upcoming = pool.claim(control, job.tasks_per_claim)
        for task in range(first, min(first + job.tasks_per_claim, job.num_tasks)):
            sequence, chunk = divmod(task, job.num_chunks)
            outer, inner = divmod(sequence, job.num_inner)
            start = chunk * CHUNK
            stop = min((chunk + 1) * CHUNK, job.n)

            # 1. Find the chunk's heads, and publish the total of its last segment.
            if not (is_marked or _mark_chunk(job, outer, inner, start, stop, bits)):
                pool.report_bad_index(control)
            is_marked = job.num_chunks == 1 and not job.heads.per_sequence  # then every line has these heads
            if stop < job.n:
                state, totals[task] = _last_segment(job, outer, inner, start, bits, read_buffer, op)
                fetch_add(states, task, state)

            # 2. Fold the earlier chunks' totals into its carry.
            if folded_to <= task - chunk:
                folded, folded_to = nothing, task - chunk
            while folded_to < task:
                state = load_acquire(states, folded_to)
                if state == _UNPUBLISHED:
                    other = start - (task - folded_to) * CHUNK
                    _mark_chunk(job, outer, inner, other, other + CHUNK, other_bits)
                    state, total = _last_segment(job, outer, inner, other, other_bits, read_buffer, op)
                else:
                    total = totals[folded_to]
                folded = fold(nothing if state == _RESTARTS else folded, total, op)
                folded_to += 1

            # 3. Scan it tile by tile, and prefetch the chunk that this thread takes next.
            carry = folded
            lead = (upcoming - first) * CHUNK if job.num_chunks > 1 else 0
            for at in range(start, stop, TILE):
                count = min(TILE, stop - at)
                if job.heads.view.step == 1:
                    for line in range(0, count, WORD):
                        prefetch(locate(job.heads.view, outer, at + lead + line, inner))
                terms = fetch(job.x, locate(job.x, outer, at, inner), count, read_buffer)
                target = locate(job.out, outer, at, inner)
                results = reserve(job.out, target, write_buffer)
                heads = advance(bits, (at - start) // WORD)
                ahead = locate(job.x, outer, at + lead, inner)
                uncached = job.large != 0 and job.out.converter == 0 and target % CACHE_LINE == 0
                carry = scan_tile(
                    terms, results, count, heads, carry, exclusive, uncached, ahead, job.x.step, op
                )
                commit(job.out, target, count, write_buffer)
        first = upcoming
    fence()
