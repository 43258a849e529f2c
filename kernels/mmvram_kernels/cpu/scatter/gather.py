"""Copies the elements that an index picks."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer
from mmvram_kernels.cpu.simd.vectors import narrowed
from mmvram_kernels.cpu.tile.views import TILE, Strided, flat
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step


class _Job(NamedTuple):
    x: Strided
    out: Strided
    picks: Strided
    filler: int


def plan_gather(dtype: torch.dtype, index: torch.dtype) -> Step:
    """`step(x, out, index, filler)`: out[o, i, c] = x[o, index[o, i, c], c], or for -1 the bits `filler`."""
    launch_job = plan_launch(gather_rows, SIGNED_OF_SIZE[dtype.itemsize], index)
    return lambda x, out, index, filler: launch_job(
        out.outer * out.n * out.inner, *flat(x), *flat(out), *flat(index), filler
    )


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


@inlined
def _gather_whole_rows(job: _Job, source: Any, target: Any, picks: Any, count: int) -> bool:
    """Gathers rows whose columns share an index. It returns False if one is out of range."""
    width = job.out.inner
    filler = narrowed(job.filler, target)
    for i in range(count):
        picked = picks[i * job.picks.stride]
        row = advance(target, i * job.out.stride)
        if 0 <= picked < job.x.n:
            chosen = advance(source, picked * job.x.stride)
            for column in range(width):
                row[column] = chosen[column * job.x.inner_stride]
        elif picked == -1:
            for column in range(width):
                row[column] = filler
        else:
            return False
    return True


@routine
def gather_rows(job: _Job, control: Any, element: Any, index: Any) -> None:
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
            if job.picks.inner_stride == 0 and out.inner_stride == 1:
                is_valid &= _gather_whole_rows(job, source, target, picks, count)
            else:
                for c in range(out.inner):
                    column = advance(source, c * job.x.inner_stride)
                    results = advance(target, c * out.inner_stride)
                    is_valid &= _gather_line(
                        job, column, results, advance(picks, c * job.picks.inner_stride), count
                    )
            first += count
        if not is_valid:
            pool.report_bad_index(control)
