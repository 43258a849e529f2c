"""Top-k: along lines, or across columns where k is small and the sequences are strided or short."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, raw_scratch
from mmvram_kernels.cpu.segments.indices import NO_INDICES, Indices, indices_of
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, spill
from mmvram_kernels.cpu.simd.spans import SPAN, keep_rolled
from mmvram_kernels.cpu.simd.vectors import ceil_div, narrowed
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.rows import Rows, Selection
from mmvram_kernels.cpu.sort.selection import room_for, select_lowest
from mmvram_kernels.cpu.sort.topk_columns import LARGEST_K, WIDEST, select_columns
from mmvram_kernels.cpu.sort.words import POSITION, Line, key_dtype
from mmvram_kernels.cpu.tile.views import Strided, flat
from mmvram_kernels.interface import SIGNED_OF_SIZE, KernelChoice, Step, View
from mmvram_kernels.memory import empty

# Setting a line up costs as much as gathering this many of its elements into a column.
_LONGEST_GATHERED = 48


class _Plan(NamedTuple):
    flip: int
    filler: int
    check_offsets: int
    select_lines: int
    select_columns: int


def plan_topk(dtype: torch.dtype, largest: bool, filler: int, choice: KernelChoice) -> Step:
    """`step(x, offsets, k, shape)` gives the first k of `plan_sort`'s order: their values and positions.

    Both have that shape, and lie as [outer, segments * k, inner]. A short segment is padded with the bits
    `filler` and the position -1.
    """
    constants = dtype, SIGNED_OF_SIZE[dtype.itemsize], key_dtype(dtype)
    workers = (pool.worker(body, *constants) for body in (select_lines, select_columns))
    enter = entry(_topk, _Plan(-largest, filler, sharing.offsets_checker(), *workers))

    def topk(x: View, offsets: Tensor | None, k: int, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        values, positions = empty(x.tensor, shape, dtype), empty(x.tensor, shape, torch.int64)
        given = NO_INDICES if offsets is None else indices_of(offsets)
        enter(*flat(x), *given, k, values.data_ptr(), positions.data_ptr(), torch.get_num_threads())
        return values, positions

    return topk


@inlined
def _swapped(x: Strided) -> Strided:
    return Strided(x.address, x.inner_stride, x.stride, x.outer_stride, x.inner, x.n, x.outer)


@routine
def _topk(
    plan: _Plan, x: Strided, offsets: Indices, k: int, values: int, positions: int, threads: int, call: Any
) -> int:
    rows = Rows(x.address, x.outer * x.inner, x.n, offsets, plan.flip)
    sharing.check_offsets(call, rows, plan.check_offsets)
    num_segments = max(offsets.length - 1, 1)
    out = Strided(positions, num_segments * k * x.inner, x.inner, 1, x.outer, num_segments * k, x.inner)
    work = rows.height * (x.n + SPAN * num_segments * k)
    are_short = x.n <= _LONGEST_GATHERED * num_segments and x.inner < SPAN // 2 <= x.outer
    if k <= LARGEST_K and (are_short or (x.inner > 1 and x.stride != 1)):
        x, out = (_swapped(x), _swapped(out)) if are_short else (x, out)
        width = min(ceil_div(x.inner, SPAN * ceil_div(threads, x.outer)) * SPAN, min(x.inner, WIDEST))
        launch(
            call,
            plan.select_columns,
            spill(Selection(rows, x, out, values, plan.filler, k, width, 0, 0)),
            work,
        )
        return 0
    threads = max(min(min(threads, work // pool.WORK_PER_THREAD), rows.height * num_segments), 1)
    room = min(room_for(k), x.n)
    job = Selection(rows, x, out, values, plan.filler, k, 1, room, raw_scratch(call, 16 * room * threads))
    launch(call, plan.select_lines, spill(job), threads * pool.WORK_PER_THREAD)
    return 0


@routine
def select_lines(job: Selection, control: Any, element: Any, bits: Any, key: Any) -> None:
    """One task selects from the segments that start in one chunk of a line."""
    rows, x, out, k = job.rows, job.x, job.out, job.k
    num_chunks = sharing.chunks_in_row(rows)
    words = advance(pointer(job.scratch, INT64), 2 * job.room * pool.thread_number(control))
    values, positions = pointer(job.values, bits), pointer(out.address, INT64)
    for task in pool.claim_tasks(control, rows.height * num_chunks, sharing.tasks_per_claim(rows)):
        sequence, chunk = divmod(task, num_chunks)
        outer, inner = divmod(sequence, x.inner)
        origin = outer * x.outer_stride + inner * x.inner_stride
        line = Line(advance(pointer(x.address, element), origin), x.stride, rows.flip)
        for segment in range(*sharing.segments_in(rows, chunk)):
            start, stop = sharing.bounds_of(rows, segment)
            count = select_lowest(line, start, stop, k, words, job.room, element, key)
            for i in range(k):
                keep_rolled()
                at = outer * out.outer_stride + (segment * k + i) * out.stride + inner
                if i < count:
                    positions[at] = position = words[i] & POSITION
                    values[at] = pointer(x.address, bits)[origin + position * x.stride]
                else:
                    values[at], positions[at] = narrowed(job.filler, values), -1
