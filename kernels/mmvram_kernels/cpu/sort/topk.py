"""Top-k, which sorts little more than it keeps."""

from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.keys import key_of
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    advance,
    pointer,
    prefetch_onward,
    spill,
)
from mmvram_kernels.cpu.simd.vectors import lowest_bit
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.rows import Rows
from mmvram_kernels.cpu.sort.words import POSITION, order_by_keys, word_of
from mmvram_kernels.interface import KernelChoice, Step
from mmvram_kernels.memory import empty

GLANCE = 64
"""Elements that are compared with a bound at once, in vectors."""


class _Job(NamedTuple):
    rows: Rows
    k: int
    positions: Address
    room: int
    scratch: Address
    """For each thread, `room` words and as many to spare."""


class _Plan(NamedTuple):
    check_offsets: int
    select_segments: int


def plan_topk(dtype: torch.dtype, largest: bool, choice: KernelChoice) -> Step:
    """`step(x, offsets, k)` gives [rows, segments, k] positions: the first k of `plan_sort`'s, or -1."""
    enter = entry(_topk, _Plan(sharing.offsets_checker(), pool.worker(select_segments, dtype)))

    def topk(x: Tensor, offsets: Tensor | None, k: int) -> Tensor:
        rows, m = x.shape[0], 1 if offsets is None else offsets.numel() - 1
        positions = empty(x, (rows, m, k), torch.int64)
        room = min(_room_for(k), x.shape[1])
        threads = min(sharing.threads_for(x), rows * m)
        scratch = empty(x, (2 * room * threads,), torch.int64)
        enter(
            *sharing.rows_of(x, offsets, largest), k, positions.data_ptr(), room, scratch.data_ptr(), threads
        )
        return positions

    return topk


def _room_for(k: int) -> int:
    return 2 * k + 2 * GLANCE


@routine
def _topk(plan: _Plan, job: _Job, threads: int, call: Any) -> int:
    sharing.check_offsets(call, job.rows, plan.check_offsets)
    launch(call, plan.select_segments, spill(job), threads * pool.WORK_PER_THREAD)
    return 0


@inlined
def lowest_key(x: Any, start: int, stop: int, flip: int, element: Any) -> Any:
    lowest = key_of(x[start], flip, element)
    for i in range(start, stop):
        lowest = min(lowest, key_of(x[i], flip, element))
    return lowest


@routine
def select_lowest(
    x: Any, start: int, stop: int, k: int, words: Any, room: int, flip: int, element: Any
) -> int:
    """Puts the lowest k first in `words`, in order, and gives their number. There is `room` to spare too.

    Whenever the words fill up, it selects among them. A later element must then beat the last one kept.
    """
    at = min(stop, start + room)
    count = at - start
    for i in range(count):
        words[i] = word_of(x, start + i, flip, element)
    while count:
        order_by_keys(x, words, advance(words, room), count, k, flip, element)
        if at == stop:
            break
        for i in range(k):
            words[i] = word_of(x, words[i] & POSITION, flip, element)
        count = k
        bound = key_of(x[words[k - 1] & POSITION], flip, element)
        while at < stop and count + GLANCE <= room:
            prefetch_onward(advance(x, at), GLANCE)
            if stop - at < GLANCE or lowest_key(advance(x, at), 0, GLANCE, flip, element) < bound:
                own, better = advance(x, at), 0
                for i in range(min(GLANCE, stop - at)):
                    better |= int64(key_of(own[i], flip, element) < bound) << i
                while better:
                    words[count] = word_of(x, at + lowest_bit(better), flip, element)
                    count, better = count + 1, better & better - 1
            at = min(at + GLANCE, stop)
    return min(count, k)


@routine
def select_segments(job: _Job, control: Any, element: Any) -> None:
    """One task selects from the segments that start in one chunk."""
    rows = job.rows
    k = job.k
    num_chunks = sharing.chunks_in_row(job.rows)
    words = advance(pointer(job.scratch, INT64), 2 * job.room * pool.thread_number(control))
    for task in pool.claim_tasks(control, rows.height * num_chunks, sharing.tasks_per_claim(rows)):
        row, chunk = divmod(task, num_chunks)
        x = advance(pointer(rows.x, element), row * rows.n)
        for segment in range(*sharing.segments_in(rows, chunk)):
            start, stop = sharing.bounds_of(rows, segment)
            count = select_lowest(x, start, stop, k, words, job.room, rows.flip, element)
            positions = advance(
                pointer(job.positions, INT64), (row * max(rows.offsets.length - 1, 1) + segment) * k
            )
            for i in range(k):
                positions[i] = words[i] & POSITION if i < count else -1
