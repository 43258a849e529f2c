"""DIFF: each element less the one before it."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.llvm import LANES, routine
from mmvram_kernels.cpu.simd.pointers import stack
from mmvram_kernels.cpu.simd.vectors import load_before, store_before, subtract
from mmvram_kernels.cpu.tile.streams import (
    ALONG_INNER,
    BLOCK,
    Stream,
    commit,
    fetch,
    lanes_swap,
    locate,
    reader,
    reserve,
    run_axis,
    writer,
)
from mmvram_kernels.interface import KernelChoice, accumulator, ceil_div

_TASK = 16 * BLOCK


class _Job(NamedTuple):
    x: Stream
    out: Stream
    lag: int
    n: int
    inner: int
    rows: int
    width: int
    """A run is `rows` by `width` elements, and one of the two is 1."""
    row_blocks: int
    groups: int
    runs: int
    batch: int


def diff(x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    if x.is_contiguous() and out.is_contiguous():  # then it is one long line, however narrow its rows
        _subtract(x.view(1, -1, 1), out.view(1, -1, 1), lag=x.shape[2])
        if x.shape[0] > 1:
            out[:, 0] = x[:, 0]
    elif lanes_swap(x):
        _subtract(x.transpose(0, 2), out.transpose(0, 2), lag=1)
    else:
        _subtract(x, out, lag=1)


def _subtract(x: Tensor, out: Tensor, lag: int) -> None:
    (outer, n, inner), axis = x.shape, run_axis(x)
    rows, width = (1, min(inner, BLOCK)) if axis == ALONG_INNER else (min(n, BLOCK), 1)
    row_blocks, groups = ceil_div(n, rows), ceil_div(inner, width)
    dtype = accumulator(out.dtype)
    job = _Job(
        reader(x, dtype, axis),
        writer(out, dtype, axis),
        lag,
        n,
        inner,
        rows,
        width,
        row_blocks,
        groups,
        outer * row_blocks * groups,
        _TASK // (rows * width),
    )
    pool.run(subtract_neighbours, job, x.numel(), dtype)


@routine
def subtract_neighbours(job: _Job, control: Any, element: Any) -> None:
    own_buffer, earlier_buffer, write_buffer = (
        stack(element, BLOCK),
        stack(element, BLOCK),
        stack(element, BLOCK),
    )
    for run in pool.share(control, job.runs, job.batch):
        strip, group = divmod(run, job.groups)
        outer, row_block = divmod(strip, job.row_blocks)
        row, column = row_block * job.rows, group * job.width
        width = min(job.width, job.inner - column)
        count = min(job.rows, job.n - row) * width
        source, target = locate(job.x, outer, row, column), locate(job.out, outer, row, column)
        own, results = fetch(job.x, source, count, own_buffer), reserve(job.out, target, write_buffer)
        kept = min(max(job.lag - row, 0) * width, count)
        for i in range(kept):
            results[i] = own[i]
        earlier = fetch(
            job.x, source + kept * job.x.run_step - job.lag * job.x.step, count - kept, earlier_buffer
        )
        for i in range(kept, count, LANES):
            difference = subtract(load_before(own, i, count), load_before(earlier, i - kept, count - kept))
            store_before(results, i, count, difference)
        commit(job.out, target, count, write_buffer)
