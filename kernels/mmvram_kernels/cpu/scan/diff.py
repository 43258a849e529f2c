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
    """How many positions before an element its neighbour is."""
    n: int
    num_inner: int
    rows: int
    width: int
    """A tile is `rows` by `width` elements, and one of the two is 1."""
    num_row_tiles: int
    num_groups: int
    num_tiles: int
    tasks_per_claim: int


class _Plan(NamedTuple):
    x: Access
    out: Access
    subtract_neighbours: int


def plan_diff(dtype: torch.dtype, choice: KernelChoice) -> Step:
    """`step(x, out)` stores each sequence's first element, and then its differences."""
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
    inner = geometry.num_inner
    columns = geometry.axis == ALONG_INNER
    rows = 1 if columns else min(x.n, TILE)
    width = min(inner, TILE) if columns else 1
    num_row_tiles = ceil_div(x.n, rows)
    num_groups = ceil_div(inner, width)
    source = tile_view(call, x, plan.x, geometry)
    target = tile_view(call, out, plan.out, geometry)
    num_tiles = geometry.num_outer * num_row_tiles * num_groups
    tasks_per_claim = _TASK // (rows * width)
    job = _Job(
        source, target, lag, x.n, inner, rows, width, num_row_tiles, num_groups, num_tiles, tasks_per_claim
    )
    launch(call, plan.subtract_neighbours, spill(job), x.outer * x.n * x.inner)
    return 0


@routine
def subtract_neighbours(job: _Job, control: Any, element: Any) -> None:
    """One task takes one tile. The first `lag` positions have no neighbour, and are copied."""
    own_buffer = stack(element, TILE)
    earlier_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    for tile in pool.claim_tasks(control, job.num_tiles, job.tasks_per_claim):
        strip, group = divmod(tile, job.num_groups)
        outer, row_tile = divmod(strip, job.num_row_tiles)
        row, column = row_tile * job.rows, group * job.width
        width = min(job.width, job.num_inner - column)
        count = min(job.rows, job.n - row) * width
        source = locate(job.x, outer, row, column)
        target = locate(job.out, outer, row, column)
        own = fetch(job.x, source, count, own_buffer)
        results = reserve(job.out, target, write_buffer)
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
