"""A stable sort of each segment. One thread takes a whole segment, unless that is much of the work.

Then all the threads count and place its elements by their highest digit, and share out the buckets.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, scratch
from mmvram_kernels.cpu.segments.indices import index_at
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    address_of,
    advance,
    fetch_add,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div, highest_bit
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.counting import counts_to_starts
from mmvram_kernels.cpu.sort.rows import CHUNK, Rows
from mmvram_kernels.cpu.sort.words import (
    MOST_DIGIT_BITS,
    MOST_DIGITS,
    POSITION,
    POSITION_BITS,
    Line,
    Window,
    key_range,
    order_by_keys,
    window_between,
    window_of,
    word_of,
)
from mmvram_kernels.cpu.tile.views import TILE
from mmvram_kernels.interface import KernelChoice, Step
from mmvram_kernels.memory import empty

_MOST_LARGE = 8
_LARGE_WORDS = 1 + 2 * _MOST_LARGE
# Sorting an element takes at least as long as this many of the pool's units of work.
_WORK_AN_ELEMENT = 4
_SHORTEST_LARGE = pool.WORK_PER_THREAD
_MOST_PARTS = 16
_MEASURE, _COUNT, _PLACE, _SORT_BUCKETS = range(4)


class _Job(NamedTuple):
    rows: Rows
    positions: Address
    """The result. It holds the words until they are sorted."""
    spare: Address
    large: Address
    """How many segments were left for all the threads, and then each one's row and number."""


class _LargeJob(NamedTuple):
    job: _Job
    row: int
    start: int
    stop: int
    step: int
    window: Window
    shift: int
    """Of a word, down to its highest digit."""
    parts: int
    table: Address
    """[parts, MOST_DIGITS]. First each part's lowest and highest key, and then its counts and its starts."""


class _Plan(NamedTuple):
    check_offsets: int
    sort_segments: int
    sort_large: int


def plan_sort(dtype: torch.dtype, descending: bool, choice: KernelChoice) -> Step:
    """`step(x, offsets)` sorts each segment of each row of a contiguous x. It gives values and positions.

    With no offsets a row is one segment. An element in no segment keeps its place. The values may be None, as
    they are here, for the caller to gather.
    """
    workers = (pool.worker(body, dtype) for body in (sort_segments, sort_large))
    enter = entry(_sort, _Plan(sharing.offsets_checker(), *workers))

    def sort(x: Tensor, offsets: Tensor | None) -> tuple[None, Tensor]:
        positions = empty(x, x.shape, torch.int64)
        spare = empty(x, x.shape, torch.int64) if x.shape[1] > TILE else positions
        addresses = positions.data_ptr(), spare.data_ptr()
        enter(*sharing.rows_of(x, offsets, descending), *addresses, torch.get_num_threads())
        return None, positions

    return sort


@routine
def _sort(plan: _Plan, rows: Rows, positions: int, spare: int, threads: int, call: Any) -> int:
    large = stack(INT64, _LARGE_WORDS)
    large[0], job = 0, _Job(rows, positions, spare, address_of(large))
    sharing.check_offsets(call, rows, plan.check_offsets)
    launch(call, plan.sort_segments, spill(job), _WORK_AN_ELEMENT * rows.height * rows.n)
    for i in range(min(large[0], _MOST_LARGE)):
        start, stop = sharing.bounds_of(rows, large[2 + 2 * i])
        parts = min(threads, _MOST_PARTS)
        address = scratch(call, 8 * parts * MOST_DIGITS)
        table, window, shift = pointer(address, INT64), Window(0, 0), 0
        for step in range(_SORT_BUCKETS + 1 if address else 0):
            if step == _COUNT:
                lowest, highest = table[0], table[1]
                for at in range(0, parts * MOST_DIGITS, MOST_DIGITS):
                    lowest = min(lowest, table[at])
                    highest = max(highest, table[at + 1])
                    table[at] = 0
                    table[at + 1] = 0
                window = window_between(lowest, highest)
                key_bits = highest_bit(highest - lowest) + 1 - window.shift
                shift = POSITION_BITS + max(key_bits - MOST_DIGIT_BITS, 0)
            elif step == _PLACE:
                counts_to_starts(table, parts, MOST_DIGITS, MOST_DIGITS)
            shared = _LargeJob(job, large[1 + 2 * i], start, stop, step, window, shift, parts, address)
            launch(call, plan.sort_large, spill(shared), _WORK_AN_ELEMENT * (stop - start))
    return 0


@inlined
def _finish(line: Line, words: Any, spare: Any, count: int, window: Window, element: Any) -> None:
    """Sorts the words, and leaves only their positions."""
    if count > 1:
        order_by_keys(line, words, spare, count, count, window, element)
    for i in range(count):
        words[i] &= POSITION


@inlined
def _keep_places(rows: Rows, chunk: int, positions: Any) -> None:
    """Leaves in place those elements of a chunk that are in no segment."""
    start = chunk * CHUNK
    stop = min((chunk + 1) * CHUNK, rows.n)
    for i in range(start, min(stop, index_at(rows.offsets, 0))):
        positions[i] = i
    for i in range(max(start, index_at(rows.offsets, rows.offsets.length - 1)), stop):
        positions[i] = i


@routine
def sort_segments(job: _Job, control: Any, element: Any) -> None:
    """One task sorts the segments that start in one chunk, but leaves the large ones to `sort_large`."""
    rows = job.rows
    near = stack(INT64, TILE)
    large = pointer(job.large, INT64)
    num_chunks = sharing.chunks_in_row(rows)
    shortest_large = max(rows.height * rows.n // _MOST_LARGE + 1, _SHORTEST_LARGE)
    for task in pool.claim_tasks(control, rows.height * num_chunks, sharing.tasks_per_claim(rows)):
        row, chunk = divmod(task, num_chunks)
        line = Line(advance(pointer(rows.x, element), row * rows.n), 1, rows.flip)
        words = advance(pointer(job.positions, INT64), row * rows.n)
        if rows.offsets.length:
            _keep_places(rows, chunk, words)
        for segment in range(*sharing.segments_in(rows, chunk)):
            start, stop = sharing.bounds_of(rows, segment)
            if stop - start >= shortest_large:
                slot = min(fetch_add(large, 0, 1), _MOST_LARGE - 1)
                large[1 + 2 * slot], large[2 + 2 * slot] = row, segment
                continue
            if start == stop:
                continue
            window = window_of(line, start, stop, element)
            for i in range(start, stop):
                words[i] = word_of(line, i, window, element)
            spare = near if stop - start <= TILE else advance(pointer(job.spare, INT64), row * rows.n + start)
            _finish(line, advance(words, start), spare, stop - start, window, element)


@inlined
def _sort_buckets(large: _LargeJob, line: Line, control: Any, element: Any) -> None:
    """One task sorts the buckets that start in one tile."""
    first, size = large.row * large.job.rows.n + large.start, large.stop - large.start
    words = advance(pointer(large.job.positions, INT64), first)
    spare = advance(pointer(large.job.spare, INT64), first)
    near = stack(INT64, TILE)
    ends = advance(pointer(large.table, INT64), (large.parts - 1) * MOST_DIGITS)
    bucket = low = 0
    for start in pool.claim_chunks(control, size, TILE):
        while bucket < MOST_DIGITS and low < start + TILE:
            high = min(max(ends[bucket], low), size)
            if low >= start:
                room = near if high - low <= TILE else advance(spare, low)
                _finish(line, advance(words, low), room, high - low, large.window, element)
            bucket, low = bucket + 1, high


@routine
def sort_large(large: _LargeJob, control: Any, element: Any) -> None:
    """One of the four steps that sort a large segment on all the threads."""
    rows, size, window = large.job.rows, large.stop - large.start, large.window
    line = Line(advance(pointer(rows.x, element), large.row * rows.n), 1, rows.flip)
    if large.step == _SORT_BUCKETS:
        _sort_buckets(large, line, control, element)
        return
    words = advance(pointer(large.job.positions, INT64), large.row * rows.n + large.start)
    part_size = ceil_div(size, large.parts)
    for part in pool.claim_tasks(control, large.parts, 1):
        own = advance(pointer(large.table, INT64), part * MOST_DIGITS)
        start = large.start + part * part_size
        stop = min(start + part_size, large.stop)
        if large.step == _MEASURE:
            own[0], own[1] = key_range(line, start, stop, element)
        elif large.step == _COUNT:
            for i in range(start, stop):
                own[word_of(line, i, window, element) >> large.shift & MOST_DIGITS - 1] += 1
        else:
            for i in range(start, stop):
                word = word_of(line, i, window, element)
                digit = word >> large.shift & MOST_DIGITS - 1
                words[min(own[digit], size - 1)] = word
                own[digit] += 1
