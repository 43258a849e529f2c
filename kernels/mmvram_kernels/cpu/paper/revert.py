"""The paper's REVERT: subtracts from each element the total of the segments before its own."""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import subtract, zero
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    Access,
    Strided,
    TileView,
    bare_view,
    commit,
    fetch,
    flat,
    locate,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Step, accumulator


class _Job(NamedTuple):
    x_hat: TileView
    out: TileView
    f_hat: TileView
    w: TileView
    num_outer: int
    n: int
    num_inner: int
    rows: int
    num_totals: int


class _Plan(NamedTuple):
    x_hat: Access
    out: Access
    f_hat: Access
    subtract_totals: int


def plan_revert(dtype: torch.dtype, f_hat: torch.dtype) -> Step:
    """`step(x_hat, out, f_hat, w)`."""
    wide = accumulator(dtype)
    accesses = reading(dtype, wide), writing(dtype, wide), reading(f_hat, torch.int64)
    enter = entry(_revert, _Plan(*accesses, pool.worker(subtract_totals, dtype, wide)))
    return lambda x_hat, out, f_hat, w: enter(*flat(x_hat), *flat(out), *flat(f_hat), *flat(w))


@routine
def _revert(plan: _Plan, x_hat: Strided, out: Strided, f_hat: Strided, w: Strided, call: Any) -> int:
    source = tile_view(call, x_hat, plan.x_hat, LINES)
    target = tile_view(call, out, plan.out, LINES)
    counts = tile_view(call, f_hat, plan.f_hat, LINES)
    totals = bare_view(w, plan.x_hat.item_size)
    rows = max(TILE // (out.outer * out.inner), 64)  # few enough that all their sequences stay in the cache
    job = _Job(source, target, counts, totals, out.outer, out.n, out.inner, rows, w.n)
    launch(call, plan.subtract_totals, spill(job), out.outer * out.n * out.inner)
    return 0


@routine
def subtract_totals(job: _Job, control: Any, stored: Any, element: Any) -> None:
    """One task corrects some rows of all the sequences."""
    read_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    count_buffer = stack(INT64, TILE)
    first_flag = fetch(job.f_hat, job.f_hat.address, int64(1), count_buffer)[0]
    if not 0 <= first_flag <= 1:
        pool.report_bad_index(control)
        return
    for start in pool.claim_chunks(control, job.n, job.rows):
        count = min(job.rows, job.n - start)
        f_hat = fetch(job.f_hat, locate(job.f_hat, 0, start, 0), count, count_buffer)
        for sequence in range(job.num_outer * job.num_inner):
            outer, inner = divmod(sequence, job.num_inner)
            x_hat = fetch(job.x_hat, locate(job.x_hat, outer, start, inner), count, read_buffer)
            target = locate(job.out, outer, start, inner)
            w = locate(job.w, outer, -1, inner)
            results = reserve(job.out, target, write_buffer)
            for i in range(count):
                earlier, total = f_hat[i] - first_flag, zero(x_hat)
                if 0 < earlier <= job.num_totals:
                    total = convert(pointer(w + earlier * job.w.step, stored)[0], stored, element)
                elif earlier != 0:
                    pool.report_bad_index(control)
                    return
                results[i] = subtract(x_hat[i], total)
            commit(job.out, target, count, write_buffer)
