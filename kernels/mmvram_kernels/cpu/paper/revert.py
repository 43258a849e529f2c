"""The paper's REVERT: subtracts from each element the total of the segments before its own."""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.rows.listing import with_rows
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import ceil_div, subtract
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    ALONG_N,
    LINES,
    TILE,
    Access,
    Geometry,
    Strided,
    TileView,
    bare_view,
    commit_rows,
    fetch,
    fetch_rows,
    flat,
    locate,
    reading,
    reserve_rows,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Step, View, accumulator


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

    def revert(x_hat: View, out: View, f_hat: View, w: View) -> None:
        w = with_rows(w)
        enter(*flat(x_hat), *flat(out), *flat(f_hat), *flat(w))

    return revert


@routine
def _revert(plan: _Plan, x_hat: Strided, out: Strided, f_hat: Strided, w: Strided, call: Any) -> int:
    geometry = Geometry(out.outer, out.inner, 0, ALONG_N if out.inner == 1 else ALONG_INNER)
    source = tile_view(call, x_hat, plan.x_hat, geometry)
    target = tile_view(call, out, plan.out, geometry)
    counts = tile_view(call, f_hat, plan.f_hat, LINES)
    totals = bare_view(w, plan.x_hat.item_size)
    rows = max(TILE // out.inner, 1)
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
    pieces = ceil_div(job.num_inner, TILE)
    for chunk in pool.claim_own_tasks(control, ceil_div(job.n, job.rows)):
        start = chunk * job.rows
        count = min(job.rows, job.n - start)
        f_hat = fetch(job.f_hat, locate(job.f_hat, 0, start, 0), count, count_buffer)
        for block in range(job.num_outer * pieces):
            outer, column = block // pieces, block % pieces * TILE
            width = min(TILE, job.num_inner - column)
            x_hat = fetch_rows(job.x_hat, locate(job.x_hat, outer, start, column), count, width, read_buffer)
            target, w = locate(job.out, outer, start, column), locate(job.w, outer, -1, column)
            results = reserve_rows(job.out, target, count, width, write_buffer)
            for i in range(count):
                earlier = f_hat[i] - first_flag
                totals = pointer(w + earlier * job.w.step, stored)
                if not 0 <= earlier <= job.num_totals:
                    pool.report_bad_index(control)
                    return
                if width == 1:
                    results[i] = (
                        subtract(x_hat[i], convert(totals[0], stored, element)) if earlier else x_hat[i]
                    )
                    continue
                own, corrected = advance(x_hat, i * width), advance(results, i * width)
                for k in range(width):
                    corrected[k] = (
                        subtract(own[k], convert(totals[k], stored, element)) if earlier else own[k]
                    )
            commit_rows(job.out, target, count, width, write_buffer)
