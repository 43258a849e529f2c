"""Copies the elements that an index picks."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.rows.listing import has_rows, packed_like, with_rows
from mmvram_kernels.cpu.rows.maps import plan_expansion
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer
from mmvram_kernels.cpu.simd.vectors import narrowed
from mmvram_kernels.cpu.tile.views import TILE, Strided, flat
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step, View, through


class _Job(NamedTuple):
    x: Strided
    out: Strided
    picks: Strided
    filler: int


def plan_gather(dtype: torch.dtype, index: torch.dtype) -> Step:
    """`step(x, out, index, filler)`: out[o, i, c] = x[o, index[o, i, c], c], or for -1 the bits `filler`."""
    launch_job = plan_launch(gather_elements, SIGNED_OF_SIZE[dtype.itemsize], index)
    return lambda x, out, index, filler: launch_job(
        out.outer * out.n * out.inner, *flat(x), *flat(out), *flat(index), filler
    )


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
def _row(view: Strided, outer: int, position: int, element: Any) -> Any:
    return advance(pointer(view.address, element), outer * view.outer_stride + position * view.stride)


@inlined
def _gather_line(job: _Job, source: Any, target: Any, picks: Any, count: int) -> bool:
    """Gathers one column. It returns False if an index is out of range."""
    size = job.x.n
    step = job.x.stride
    filler = narrowed(job.filler, target)
    is_valid = True
    for i in range(count):
        picked = picks[i * job.picks.stride]
        value = source[(picked if 0 <= picked < size else 0) * step]
        target[i * job.out.stride] = value if picked >= 0 else filler
        is_valid &= (picked >= -1) & (picked < size)
    return is_valid


@routine
def gather_elements(job: _Job, control: Any, element: Any, index: Any) -> None:
    """One task fills a chunk of the rows of `out`."""
    out, rows = job.out, max(TILE // job.out.inner, 16)
    for first in pool.claim_chunks(control, out.outer * out.n, rows):
        stop = min(first + rows, out.outer * out.n)
        is_valid = True
        while first < stop:
            outer, start = divmod(first, out.n)
            count = min(stop - first, out.n - start)
            source = _row(job.x, outer, 0, element)
            target = _row(out, outer, start, element)
            picks = _row(job.picks, outer, start, index)
            for c in range(out.inner):
                column = advance(source, c * job.x.inner_stride)
                results = advance(target, c * out.inner_stride)
                is_valid &= _gather_line(
                    job, column, results, advance(picks, c * job.picks.inner_stride), count
                )
            first += count
        if not is_valid:
            pool.report_bad_index(control)
