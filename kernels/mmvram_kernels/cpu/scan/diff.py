"""DIFF: each element less the one before it."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import spill, stack
from mmvram_kernels.cpu.simd.vectors import ceil_div, load_before, store_before, subtract
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    TILE,
    Access,
    Strided,
    TileView,
    commit,
    fetch,
    flat,
    geometry_of,
    locate,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, Step, View, accumulator, packed_view

_TASK = 16 * TILE


class _Job(NamedTuple):
    x: TileView
    out: TileView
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


class _Plan(NamedTuple):
    x: Access
    out: Access
    subtract_neighbours: int


def plan_diff(dtype: torch.dtype, choice: KernelChoice) -> Step:
    """`step(x, out)` stores each lane's first element, and then its differences."""
    wide = accumulator(dtype)
    enter = entry(
        _diff, _Plan(reading(dtype, wide), writing(dtype, wide), pool.worker(subtract_neighbours, wide))
    )

    def diff(x: View, out: View) -> None:
        if not (_is_packed(x) and _is_packed(out)):
            enter(*flat(x), *flat(out), 1)
            return
        # It is one long line, however narrow its rows.
        line = 0, 1, 0, 1, x.outer * x.n * x.inner, 1
        enter(x.tensor.data_ptr(), *line, out.tensor.data_ptr(), *line, x.inner)
        if x.outer > 1:
            out.strided()[:, 0] = x.strided()[:, 0]

    return diff


def _is_packed(x: View) -> bool:
    return x[1:] == packed_view(x.tensor, *x[4:])[1:]


@routine
def _diff(plan: _Plan, x: Strided, out: Strided, lag: int, call: Any) -> int:
    geometry = geometry_of(x)
    inner, columns = geometry.inner, geometry.axis == ALONG_INNER
    rows, width = 1 if columns else min(x.n, TILE), min(inner, TILE) if columns else 1
    row_blocks, groups = ceil_div(x.n, rows), ceil_div(inner, width)
    source, target = tile_view(call, x, plan.x, geometry), tile_view(call, out, plan.out, geometry)
    runs, batch = geometry.outer * row_blocks * groups, _TASK // (rows * width)
    job = _Job(source, target, lag, x.n, inner, rows, width, row_blocks, groups, runs, batch)
    launch(call, plan.subtract_neighbours, spill(job), x.outer * x.n * x.inner)
    return 0


@routine
def subtract_neighbours(job: _Job, control: Any, element: Any) -> None:
    own_buffer = stack(element, TILE)
    earlier_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    for run in pool.claim_tasks(control, job.runs, job.batch):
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
            job.x, source + kept * job.x.element_step - job.lag * job.x.step, count - kept, earlier_buffer
        )
        for i in range(kept, count, LANES):
            difference = subtract(load_before(own, i, count), load_before(earlier, i - kept, count - kept))
            store_before(results, i, count, difference)
        commit(job.out, target, count, write_buffer)
