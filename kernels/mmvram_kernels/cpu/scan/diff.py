"""DIFF: each element less the one before it."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.scan.slabs import as_stored
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, spill, stack
from mmvram_kernels.cpu.simd.spans import SPAN, convert_span, keep_rolled, load_span, store_span
from mmvram_kernels.cpu.simd.vectors import ceil_div, subtract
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
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, Step, accumulator

_TASK = 4 * TILE


class _Job(NamedTuple):
    x: TileView
    out: TileView
    lag: int
    """How many positions before an element its neighbour is."""
    period: int
    """The first `lag` of every `period` positions have no neighbour."""
    n: int
    num_inner: int
    rows: int
    width: int
    """A tile is `rows` by `width` elements, and one of the two is 1."""
    num_tiles: int


class _Plan(NamedTuple):
    x: Access
    out: Access
    subtract_neighbours: int


def plan_diff(dtype: torch.dtype, choice: KernelChoice) -> Step:
    """`step(x, out)` stores each sequence's first element, and then its differences."""
    worker = pool.worker(subtract_neighbours, dtype, accumulator(dtype))
    enter = entry(_diff, _Plan(as_stored(dtype), writing(dtype, dtype), worker))
    return lambda x, out: enter(*flat(x), *flat(out))


@inlined
def _is_packed(x: Strided) -> bool:
    return (
        x.stride == x.inner
        and x.inner_stride == (x.inner > 1)
        and x.outer_stride == x.n * x.inner * (x.outer > 1)
    )


@routine
def _diff(plan: _Plan, x: Strided, out: Strided, call: Any) -> int:
    size, lag, period = x.outer * x.n * x.inner, 1, x.n
    if _is_packed(x) and _is_packed(out):  # it is one long line, however narrow its rows
        lag, period = x.inner, x.n * x.inner
        x, out = Strided(x.address, 0, 1, 0, 1, size, 1), Strided(out.address, 0, 1, 0, 1, size, 1)
    geometry = geometry_of(x)
    inner = geometry.num_inner
    columns = geometry.axis == ALONG_INNER
    rows = 1 if columns else min(x.n, TILE)
    width = min(inner, TILE) if columns else 1
    source = tile_view(call, x, plan.x, geometry)
    target = tile_view(call, out, plan.out, geometry)
    num_tiles = geometry.num_outer * ceil_div(x.n, rows) * ceil_div(inner, width)
    job = _Job(source, target, lag, period, x.n, inner, rows, width, num_tiles)
    launch(call, plan.subtract_neighbours, spill(job), size)
    return 0


@inlined
def _subtract_span(own: Any, earlier: Any, out: Any, i: int, count: int, stored: Any, element: Any) -> None:
    left = convert_span(load_span(own, i, count), stored, element)
    right = convert_span(load_span(earlier, i, count), stored, element)
    store_span(out, i, count, convert_span(subtract(left, right), element, stored))


@inlined
def _subtract_tile(job: _Job, tile: int, stored: Any, element: Any) -> None:
    """The positions that have no neighbour are copied."""
    own_buffer, earlier_buffer, write_buffer = stack(stored, TILE), stack(stored, TILE), stack(stored, TILE)
    num_row_tiles, num_groups = ceil_div(job.n, job.rows), ceil_div(job.num_inner, job.width)
    strip, group = divmod(tile, num_groups)
    outer, row_tile = divmod(strip, num_row_tiles)
    row, column = row_tile * job.rows, group * job.width
    width = min(job.width, job.num_inner - column)
    count = min(job.rows, job.n - row) * width
    source = locate(job.x, outer, row, column)
    target = locate(job.out, outer, row, column)
    own = fetch(job.x, source, count, own_buffer)
    results = reserve(job.out, target, write_buffer)

    # 1. Subtract wherever an earlier element exists, even if it is another sequence's.
    skipped = min(max(job.lag - row, 0) * width, count)
    rest = count - skipped
    behind = source + skipped * job.x.element_step - job.lag * job.x.step
    earlier = fetch(job.x, behind, rest, earlier_buffer)
    later, differences = advance(own, skipped), advance(results, skipped)
    for i in range(0, rest & -SPAN, SPAN):
        _subtract_span(later, earlier, differences, i, SPAN, stored, element)
    _subtract_span(later, earlier, differences, rest & -SPAN, rest % SPAN, stored, element)

    # 2. Copy the first elements of each sequence over that.
    singly = job.lag * width == 1
    for start in range(-row % job.period, count if singly else 0, job.period):
        results[start] = own[start]
    for start in range(count if singly else -(row % job.period) * width, count, job.period * width):
        stop = min(start + job.lag * width, count)
        for i in range(max(start, 0), stop, SPAN):
            keep_rolled()
            store_span(results, i, stop - i, load_span(own, i, stop - i))
    commit(job.out, target, count, write_buffer)


@routine
def subtract_neighbours(job: _Job, control: Any, stored: Any, element: Any) -> None:
    """One task takes a few tiles."""
    tiles_a_task = _TASK // (job.rows * job.width)
    for task in pool.claim_own_tasks(control, ceil_div(job.num_tiles, tiles_a_task)):
        for tile in range(task * tiles_a_task, min((task + 1) * tiles_a_task, job.num_tiles)):
            _subtract_tile(job, tile, stored, element)
