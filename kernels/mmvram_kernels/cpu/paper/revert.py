"""The paper's REVERT: subtracts from each element the total of the segments before its own."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.pointers import pointer, stack
from mmvram_kernels.cpu.simd.vectors import subtract, zero
from mmvram_kernels.cpu.tile.streams import (
    BLOCK,
    Stream,
    commit,
    fetch,
    locate,
    reader,
    reserve,
    strides_of,
    writer,
)
from mmvram_kernels.interface import BadIndexError, accumulator


class _Job(NamedTuple):
    x_hat: Stream
    out: Stream
    f_hat: Stream
    w: Stream
    outer: int
    n: int
    inner: int
    rows: int
    first_flag: int
    totals: int


def revert(x_hat: Tensor, out: Tensor, f_hat: Tensor, w: Tensor) -> None:
    first_flag = pool.peek(f_hat.data_ptr(), f_hat.element_size())
    if first_flag not in (0, 1):
        raise BadIndexError
    (outer, n, inner), dtype = x_hat.shape, accumulator(out.dtype)
    rows = max(BLOCK // (outer * inner), 64)  # few enough that all their lanes stay in the cache
    streams = (
        reader(x_hat, dtype),
        writer(out, dtype),
        reader(f_hat, torch.int64),
        strides_of(w),
    )
    job = _Job(*streams, outer, n, inner, rows, first_flag, w.shape[1])
    pool.run(subtract_totals, job, x_hat.numel(), w.dtype, dtype)


@routine
def subtract_totals(job: _Job, control: Any, stored: Any, element: Any) -> None:
    read_buffer, write_buffer, count_buffer = (
        stack(element, BLOCK),
        stack(element, BLOCK),
        stack(INT64, BLOCK),
    )
    for start in pool.share_runs(control, job.n, job.rows):
        count = min(job.rows, job.n - start)
        f_hat = fetch(job.f_hat, locate(job.f_hat, 0, start, 0), count, count_buffer)
        for lane in range(job.outer * job.inner):
            outer, inner = divmod(lane, job.inner)
            x_hat = fetch(job.x_hat, locate(job.x_hat, outer, start, inner), count, read_buffer)
            target, w = locate(job.out, outer, start, inner), locate(job.w, outer, -1, inner)
            results = reserve(job.out, target, write_buffer)
            for i in range(count):
                earlier, total = f_hat[i] - job.first_flag, zero(x_hat)
                if 0 < earlier <= job.totals:
                    total = convert(pointer(w + earlier * job.w.step, stored)[0], stored, element)
                elif earlier != 0:
                    pool.report_bad_index(control)
                    return
                results[i] = subtract(x_hat[i], total)
            commit(job.out, target, count, write_buffer)
