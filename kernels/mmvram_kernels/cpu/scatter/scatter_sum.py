"""Sums by unsorted indices. One thread takes a lane in order, which is still far quicker than sorting it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.operators import ADD
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, stack
from mmvram_kernels.cpu.tile.blocks import fold
from mmvram_kernels.cpu.tile.streams import BLOCK, Stream, commit, fetch, locate, reader, reserve, writer
from mmvram_kernels.interface import accumulator
from mmvram_kernels.memory import empty


class _Job(NamedTuple):
    x: Stream
    targets: Stream
    out: Stream
    sums: Address
    """For each output, a pair as in `blocks`."""
    n: int
    size: int
    inner: int
    lanes: int


def scatter_sum(x: Tensor, out: Tensor, index: Tensor) -> None:
    (outer, n, inner), dtype = x.shape, accumulator(out.dtype, x.dtype)
    sums = empty(x, (2 * out.numel(),), dtype)
    streams = reader(x, dtype), reader(index, torch.int64), writer(out, dtype)
    pool.run(
        sum_lanes, _Job(*streams, sums.data_ptr(), n, out.shape[1], inner, outer * inner), x.numel(), dtype
    )


@routine
def sum_lanes(job: _Job, control: Any, element: Any) -> None:
    buffer, index_buffer = stack(element, BLOCK), stack(INT64, BLOCK)
    for lane in pool.share(control, job.lanes, 1):
        (outer, inner), sums = (
            divmod(lane, job.inner),
            advance(pointer(job.sums, element), 2 * lane * job.size),
        )
        clear(sums, 2 * job.size)
        for start in range(0, job.n, BLOCK):
            count = min(BLOCK, job.n - start)
            terms = fetch(job.x, locate(job.x, outer, start, inner), count, buffer)
            targets = fetch(job.targets, locate(job.targets, 0, start, 0), count, index_buffer)
            for i in range(count):
                if not 0 <= targets[i] < job.size:
                    pool.report_bad_index(control)
                    return
                pair = advance(sums, 2 * targets[i])
                pair[0], pair[1] = fold((pair[0], pair[1]), terms[i], ADD)
        for start in range(0, job.size, BLOCK):
            count, address = min(BLOCK, job.size - start), locate(job.out, outer, start, inner)
            results = reserve(job.out, address, buffer)
            for i in range(count):
                results[i] = sums[2 * (start + i)]
            commit(job.out, address, count, buffer)
