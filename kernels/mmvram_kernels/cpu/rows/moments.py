"""Variances and normalization of whole segments, so that a segment's second reading is from the cache."""

from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.rows.blocks import WIDEST_BLOCK, chunk_size_for, work_of
from mmvram_kernels.cpu.rows.listing import has_rows, picked
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.segments.indices import Indices, index_at, indices_of
from mmvram_kernels.cpu.segments.merge_path import MergePath, chunk_start, path_of_offsets
from mmvram_kernels.cpu.simd.elements import INT64, bits_of_number
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer, spill
from mmvram_kernels.cpu.simd.row_moments import MomentsVariant, Segment, take_segment
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.views import fill_outside
from mmvram_kernels.interface import Moments, Reordered, Step, View

# The error of a variance from one reading is at most 2⁻⁵³ times the square of the segment's length.
# A longer segment is also worth sharing among threads.
LONGEST_SEGMENT = 1 << 16
# Segments this long on average may be too few for the threads, which then share their columns.
_LONG_SEGMENT, _NARROW_BLOCK = 512, 64
_COST = 3
"""Of an element, beside one that is only added."""


class _Rows(NamedTuple):
    """Its steps are in bytes."""

    address: Address
    outer_step: int
    step: int
    item_size: int


class _Problem(NamedTuple):
    x: _Rows
    y: _Rows
    out: _Rows
    order: Address
    """Of int64s in [lowest, size), or 0. It serves every array that has a row for each element."""
    lowest: int
    size: int
    num_outer: int
    n: int
    num_inner: int
    offsets: Indices
    correction: int
    number: int
    """These two are the bits of fp64s."""


class _Plan(NamedTuple):
    take_segments: int


class _Job(NamedTuple):
    problem: _Problem
    path: MergePath
    width: int
    num_groups: int
    chunk_size: int
    num_chunks: int


def suits(moments: Moments, offsets: Tensor, x: View, y: View | None, out: View) -> bool:
    """The sums are in fp64, and need the digits that it has beyond the data's."""
    if moments.x == torch.float64 or not (has_rows(x) and has_rows(out) and (y is None or has_rows(y))):
        return False
    return x.n <= LONGEST_SEGMENT or int(offsets.diff().max()) <= LONGEST_SEGMENT


def _rows_of(view: View | None, dtype: torch.dtype | None) -> tuple[int, ...]:
    if view is None or dtype is None:
        return 0, 0, 0, 0
    return *picked(view, dtype.itemsize)[:3], dtype.itemsize


def plan_moments(moments: Moments) -> Step:
    """The step of `reduce.moments.plan_moments`, for a call that it `suits`."""
    variant = MomentsVariant(moments.x, torch.float32, moments.x, q=moments.y, result=moments.result)
    enter = entry(_take, _Plan(pool.worker(take_segments, variant)))

    def take(out: View, offsets: Tensor, x: View, y: View | None, correction: float, number: float) -> None:
        data: Any = x.tensor
        order = data.order.long() if type(data) is Reordered else None
        picks = (0, 0, 0) if order is None else (order.data_ptr(), -data.pads, data.size)
        arrays = *_rows_of(x, moments.x), *_rows_of(y, moments.y), *_rows_of(out, moments.x)
        numbers = bits_of_number(correction, torch.float64), bits_of_number(number, torch.float64)
        if enter(*arrays, *picks, *x[4:], *indices_of(offsets), *numbers) and not variant.reduces:
            fill_outside(out, offsets)

    return take


@routine
def _take(plan: _Plan, problem: _Problem, call: Any) -> int:
    """Returns whether any element is in no segment."""
    path = path_of_offsets(call, problem.offsets, problem.n, int64(0))
    are_long = problem.n >= _LONG_SEGMENT * path.num_segments
    width = min(problem.num_inner, _NARROW_BLOCK if are_long else WIDEST_BLOCK)
    chunk_size = chunk_size_for(path.work, problem.num_outer, problem.num_inner)
    num_groups, num_chunks = ceil_div(problem.num_inner, width), ceil_div(path.work, chunk_size)
    job = _Job(problem, path, width, num_groups, chunk_size, num_chunks)
    work = _COST * work_of(path.work, problem.num_outer, problem.num_inner)
    launch(call, plan.take_segments, spill(job), work)
    return path.last - path.first < problem.n


@inlined
def _count_rows(problem: _Problem, start: int, stop: int) -> tuple[int, int]:
    """The number of a segment's rows, or -1 if a pick is bad, and where one of them lies."""
    if not problem.order:
        return stop - start, start
    picks, count, pivot, is_bad = pointer(problem.order, INT64), 0, 0, False
    for i in range(start, stop):
        is_bad |= (picks[i] < problem.lowest) | (picks[i] >= problem.size)
        count += picks[i] >= 0
        pivot = picks[i] if picks[i] >= 0 else pivot
    return -1 if is_bad else count, pivot


@inlined
def _corner(rows: _Rows, outer: int, column: int) -> int:
    return rows.address + outer * rows.outer_step + column * rows.item_size


@routine
def take_segments(job: _Job, control: Any, variant: Any) -> None:
    """One task takes the segments that end in one chunk, in one group of columns."""
    problem, path = job.problem, job.path
    for task in pool.claim_own_tasks(control, problem.num_outer * job.num_groups * job.num_chunks):
        block, chunk = divmod(task, job.num_chunks)
        outer, group = divmod(block, job.num_groups)
        column = group * job.width
        first = chunk_start(path, chunk, job.chunk_size)[0]
        for number in range(first, chunk_start(path, chunk + 1, job.chunk_size)[0]):
            start, stop = index_at(path.offsets, number), index_at(path.offsets, number + 1)
            count, pivot = _count_rows(problem, start, stop) if 0 <= start <= stop <= problem.n else (-1, 0)
            if count < 0:
                pool.report_bad_index(control)
                return
            segment = Segment(
                number,
                start,
                stop,
                count,
                pivot,
                problem.order,
                problem.n,
                min(job.width, problem.num_inner - column),
                _corner(problem.x, outer, column),
                problem.x.step,
                _corner(problem.y, outer, column),
                problem.y.step,
                _corner(problem.out, outer, column),
                problem.out.step,
                problem.correction,
                problem.number,
            )
            take_segment(segment, variant)
