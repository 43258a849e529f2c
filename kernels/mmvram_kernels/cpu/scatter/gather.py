"""Copies the elements that an index picks."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.rows.listing import has_rows, packed_like, with_rows
from mmvram_kernels.cpu.rows.maps import plan_expansion
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.scatter.tables import are_lines, as_table
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import gather_one
from mmvram_kernels.cpu.simd.pointers import advance, pointer
from mmvram_kernels.cpu.simd.vectors import ceil_div, narrowed
from mmvram_kernels.cpu.tile.views import TILE, Strided
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step, View, through

_GATHER_COST = 2


class _Job(NamedTuple):
    x: Strided
    out: Strided
    picks: Strided
    of_lines: int
    filler: int


def plan_gather(dtype: torch.dtype, index: torch.dtype) -> Step:
    """`step(x, out, index, filler)`: out[o, i, c] = x[o, index[o, i, c], c], or for -1 the bits `filler`."""
    launch_job = plan_launch(gather_elements, SIGNED_OF_SIZE[dtype.itemsize], index)

    def gather(x: View, out: View, index: View, filler: int) -> None:
        of_lines = are_lines(out)
        tables = *as_table(x, of_lines), *as_table(out, of_lines), *as_table(index, of_lines)
        launch_job(_GATHER_COST * out.outer * out.n * out.inner, *tables, of_lines, filler)

    return gather


def plan_expand_by_index(
    values: torch.dtype, weights: torch.dtype | None, out: torch.dtype, index: torch.dtype
) -> Step:
    """`step(out, index, values, w)`: out[o, i] = w[o, i] * values[o, index[i]], or for -1 zeros.

    The index is contiguous, and w may be None.
    """
    expand_rows = plan_expansion(values, weights, out)
    gather = functools.cache(lambda: plan_gather(values, index))
    only_moves = weights is None and values == out

    def expand(out: View, index: Tensor, values: View, w: View | None) -> None:
        # A copy of strided values must not cost more than the result does.
        if only_moves and (out.inner == 1 or not (has_rows(out) and (has_rows(values) or values.n <= out.n))):
            gather()(values, out, View(index, 0, 1, 0, *out[4:]), 0)
            return
        target = out if has_rows(out) else packed_like(out)
        expand_rows(target, None, through(with_rows(values), index, pads=True), w)
        if target is not out:
            out.strided().copy_(target.strided())

    return expand


@inlined
def _at(table: Strided, outer: int, row: int, column: int, element: Any) -> Any:
    steps = outer * table.outer_stride + row * table.stride + column * table.inner_stride
    return advance(pointer(table.address, element), steps)


@inlined
def _range_of(picks: Any, step: int, count: int) -> tuple[int, int]:
    lowest = highest = picks[0]
    for i in range(count):
        lowest, highest = min(lowest, picks[i * step]), max(highest, picks[i * step])
    return lowest, highest


@routine
def gather_elements(job: _Job, control: Any, element: Any, index: Any) -> None:
    """One task fills one tile of a table."""
    x, out, step = job.x, job.out, job.picks.inner_stride
    size, pick_step, column_step = (
        (x.inner, x.inner_stride, 0) if job.of_lines else (x.n, x.stride, x.inner_stride)
    )
    width = min(out.inner, TILE)
    across, down = ceil_div(out.inner, width), ceil_div(out.n, TILE // width)
    lowest = highest = 0
    for task in pool.claim_own_tasks(control, out.outer * down * across):
        outer, top, left = (
            task // (down * across),
            task // across % down * (TILE // width),
            task % across * width,
        )
        count = min(width, out.inner - left)
        for row in range(top, min(top + TILE // width, out.n)):
            source = _at(x, outer, row, 0, element) if job.of_lines else _at(x, outer, 0, left, element)
            target, picks = _at(out, outer, row, left, element), _at(job.picks, outer, row, left, index)
            if row == top or job.picks.stride:
                lowest, highest = _range_of(picks, 1, count) if step == 1 else _range_of(picks, step, count)
            if lowest < -1 or highest >= size:
                pool.report_bad_index(control)
                return
            if lowest >= 0 and job.of_lines and pick_step == step == out.inner_stride == 1:
                for i in range(count):
                    target[i] = gather_one(source, picks, i)
                continue
            for i in range(count):
                value = source[max(picks[i * step], 0) * pick_step + i * column_step]
                target[i * out.inner_stride] = value if picks[i * step] >= 0 else narrowed(job.filler, target)
