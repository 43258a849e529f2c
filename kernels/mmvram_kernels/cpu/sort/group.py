"""Groups elements by an unsorted index, with one counting sort: a bucket for each segment, and one for -1."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.offsets import plan_boundaries
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, scratch
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, Address, advance, pointer, prefetch, spill
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.sort.counting import counts_to_starts
from mmvram_kernels.cpu.sort.sort import plan_sort
from mmvram_kernels.interface import LARGEST_UNCHECKED_COUNT, VECTOR, KernelChoice, Segments, Step
from mmvram_kernels.memory import empty

_WORDS_A_LINE = CACHE_LINE // 8


class _Job(NamedTuple):
    numbers: Address
    n: int
    num_segments: int
    num_chunks: int
    pitch: int
    counts: Address
    order: Address
    """0 while counting."""


class _Plan(NamedTuple):
    count_or_place: int


def plan_group(dtype: torch.dtype, choice: KernelChoice) -> Step:
    """`step(index, count)` gives an int64 order and offsets, for a contiguous index. Padding comes last."""
    enter = entry(_group, _Plan(pool.worker(count_or_place, dtype)))

    def group(index: Tensor, count: int) -> tuple[Tensor, Tensor]:
        n = index.numel()
        order = empty(index, (n,), torch.int64)
        offsets = empty(index, (count + 1,), torch.int64)
        enter(index.data_ptr(), n, count, torch.get_num_threads(), order.data_ptr(), offsets.data_ptr())
        return order, offsets

    return group


def plan_arrange(dtype: torch.dtype) -> Step:
    """`step(index)` is like `plan_group`'s, but may add or drop empty segments. It never waits for a GPU."""
    group = plan_group(dtype, VECTOR)
    sparse_steps = functools.cache(
        lambda: (plan_sort(dtype, False, VECTOR), plan_boundaries(Segments("ids", dtype)))
    )

    def arrange(index: Tensor) -> tuple[Tensor, Tensor]:
        if (count := max(int(index.max()) + 1, 1)) <= index.numel() + LARGEST_UNCHECKED_COUNT:
            return group(index, count)
        sort, boundaries = sparse_steps()  # most of the segments are empty, and they might not fit in memory
        order = sort(index[None], None)[1][0]
        return order, boundaries(index[order])

    return arrange


@routine
def _group(
    plan: _Plan, index: int, n: int, num_segments: int, threads: int, order: int, offsets_at: int, call: Any
) -> int:
    """Each chunk has counts of its own, so many segments leave room for few chunks."""
    num_chunks = max(min(threads, n // max(num_segments, pool.WORK_PER_THREAD)), 1)
    pitch = (num_segments // _WORDS_A_LINE + 2) * _WORDS_A_LINE
    address = scratch(call, 8 * num_chunks * pitch)
    work = num_chunks * pool.WORK_PER_THREAD
    if address:
        counts = pointer(address, INT64)
        offsets = pointer(offsets_at, INT64)
        launch(
            call,
            plan.count_or_place,
            spill(_Job(index, n, num_segments, num_chunks, pitch, address, 0)),
            work,
        )
        counts_to_starts(counts, num_chunks, pitch, num_segments + 1)
        for segment in range(num_segments + 1):
            offsets[segment] = counts[segment]
        launch(
            call,
            plan.count_or_place,
            spill(_Job(index, n, num_segments, num_chunks, pitch, address, order)),
            work,
        )
    return 0


@inlined
def _bucket(value: int, num_segments: int) -> int:
    return value if 0 <= value < num_segments else num_segments


@routine
def count_or_place(job: _Job, control: Any, element: Any) -> None:
    """One task takes one chunk of the index. The first launch counts it, and the second places it."""
    index = pointer(job.numbers, element)
    order = pointer(job.order, INT64)
    num_segments = job.num_segments
    chunk_size = ceil_div(job.n, job.num_chunks)
    for chunk in pool.claim_tasks(control, job.num_chunks, 1):
        counts = advance(pointer(job.counts, INT64), chunk * job.pitch)
        start = chunk * chunk_size
        stop = min((chunk + 1) * chunk_size, job.n)
        if job.order:
            for i in range(start, stop):
                bucket = _bucket(index[i], num_segments)
                place = min(counts[bucket], job.n - 1)
                prefetch(job.order + 8 * (place + _WORDS_A_LINE))
                order[place], counts[bucket] = i, place + 1
            continue
        is_bad = False
        for i in range(start, stop):
            if 0 <= index[i] < num_segments:
                counts[index[i]] += 1
            else:
                counts[num_segments], is_bad = counts[num_segments] + 1, is_bad | (index[i] != -1)
        if is_bad:
            pool.report_bad_index(control)
