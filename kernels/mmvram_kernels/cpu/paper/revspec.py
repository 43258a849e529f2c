"""REVSPEC: takes from each element of a block's scan the last one of the segment before."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.llvm import LANES, routine
from mmvram_kernels.cpu.simd.pointers import stack
from mmvram_kernels.cpu.simd.vectors import load_before, store_before, subtract, zero
from mmvram_kernels.cpu.tile.runs import BATCH, Runs, at, place, rises, runs_of
from mmvram_kernels.cpu.tile.streams import BLOCK, Stream, commit, fetch, reader, reserve, writer
from mmvram_kernels.interface import accumulator


class _Job(NamedTuple):
    s: int
    runs: Runs
    x_bar: Stream
    out: Stream
    f_bar: Stream


def revspec(x_bar: Tensor, out: Tensor, f_bar: Tensor, s: int, variant: str) -> None:
    """One loop serves every variant: they differ in how to work in parallel, not in their results."""
    dtype, counter = accumulator(x_bar.dtype), torch.promote_types(f_bar.dtype, torch.int32)
    job = _Job(s, runs_of(x_bar), reader(x_bar, dtype), writer(out, dtype), reader(f_bar, counter))
    pool.run(revert_blocks, job, x_bar.numel(), dtype, counter)


@routine
def revert_blocks(job: _Job, control: Any, element: Any, counter: Any) -> None:
    read_buffer, write_buffer = stack(element, BLOCK), stack(element, BLOCK)
    count_buffer = stack(counter, BLOCK)
    for run in pool.share(control, job.runs.total, BATCH):
        first, count = place(job.runs, run)
        x_bar = fetch(job.x_bar, at(job.x_bar, first), count, read_buffer)
        f_bar = fetch(job.f_bar, at(job.f_bar, first), count, count_buffer)
        results = reserve(job.out, at(job.out, first), write_buffer)
        for start in range(0, count, job.s):
            stop = min(start + job.s, count)
            changes = rises(f_bar, start, stop)
            if changes == 0:  # the speculation was right
                for i in range(start, stop, LANES):
                    store_before(results, i, stop, load_before(x_bar, i, stop))
            elif changes == 1:
                results[start], update = x_bar[start], zero(x_bar)
                for i in range(start + 1, stop):
                    previous = x_bar[i - 1]
                    update = previous if f_bar[i] != f_bar[i - 1] else update
                    results[i] = subtract(x_bar[i], update)
            else:
                pool.report_bad_index(control)
                return
        commit(job.out, at(job.out, first), count, write_buffer)
