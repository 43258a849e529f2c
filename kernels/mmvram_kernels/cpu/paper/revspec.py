"""REVSPEC: takes from each element of a block's scan the last one of the segment before."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import spill, stack
from mmvram_kernels.cpu.simd.vectors import load_before, store_before, subtract, zero
from mmvram_kernels.cpu.tile.tiling import TILES_PER_CLAIM, Tiling, locate_at, place_tile, rises, tiling_of
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    Access,
    Strided,
    TileView,
    commit,
    fetch,
    flat,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Step, accumulator


class _Job(NamedTuple):
    s: int
    tiling: Tiling
    x_bar: TileView
    out: TileView
    f_bar: TileView


class _Plan(NamedTuple):
    s: int
    x_bar: Access
    out: Access
    f_bar: Access
    revert_blocks: int


def plan_revspec(dtype: torch.dtype, f_bar: torch.dtype, s: int, variant: str) -> Step:
    """`step(x_bar, out, f_bar)`. One loop serves every variant, since their results are the same."""
    wide = accumulator(dtype)
    counter = torch.promote_types(f_bar, torch.int32)
    accesses = reading(dtype, wide), writing(dtype, wide), reading(f_bar, counter)
    enter = entry(_revspec, _Plan(s, *accesses, pool.worker(revert_blocks, wide, counter)))
    return lambda x_bar, out, f_bar: enter(*flat(x_bar), *flat(out), *flat(f_bar))


@routine
def _revspec(plan: _Plan, x_bar: Strided, out: Strided, f_bar: Strided, call: Any) -> int:
    source = tile_view(call, x_bar, plan.x_bar, LINES)
    target = tile_view(call, out, plan.out, LINES)
    job = _Job(plan.s, tiling_of(x_bar), source, target, tile_view(call, f_bar, plan.f_bar, LINES))
    launch(call, plan.revert_blocks, spill(job), out.outer * out.n * out.inner)
    return 0


@routine
def revert_blocks(job: _Job, control: Any, element: Any, counter: Any) -> None:
    """One task turns the plain scans of a tile's blocks into segmented ones."""
    read_buffer = stack(element, TILE)
    write_buffer = stack(element, TILE)
    count_buffer = stack(counter, TILE)
    for number in pool.claim_tasks(control, job.tiling.num_tiles, TILES_PER_CLAIM):
        first, count = place_tile(job.tiling, number)
        x_bar = fetch(job.x_bar, locate_at(job.x_bar, first), count, read_buffer)
        f_bar = fetch(job.f_bar, locate_at(job.f_bar, first), count, count_buffer)
        results = reserve(job.out, locate_at(job.out, first), write_buffer)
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
        commit(job.out, locate_at(job.out, first), count, write_buffer)
