"""Exact segmented sums: each is the true sum of its terms, rounded once.

A block's slices are summed like any data. Only a segment that crosses blocks, and a block that has been
refused, go through the wide accumulator.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.reduce.reduction import ahead_of
from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked, scratch
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    BAD,
    chunk_start,
    next_by_offsets,
    next_tile,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import PADDED_TILE, Partition, partition_of, place
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import gather
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, scan_lanes, shift_up
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    Ahead,
    advance,
    clear,
    pointer,
    prefetch_ahead,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.rounding import rounded_once, two_sum
from mmvram_kernels.cpu.simd.vectors import add, load, splat, splat_last, store, subtract
from mmvram_kernels.cpu.tile import slices, wide
from mmvram_kernels.cpu.tile.lines import reduce_fragments
from mmvram_kernels.cpu.tile.slices import REFUSED, Format
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    TILE,
    Access,
    Geometry,
    Strided,
    TileView,
    commit,
    deliver,
    fetch,
    flat,
    locate,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, Step, accumulator
from mmvram_kernels.limbs import MOST

_TWO_BLOCKS = 2 * PADDED_TILE
# With its slices, in fp64, a whole block would not fit the L1 cache.
_STEPS = TILE // 2
_LONGEST_SUBTRACTED = 24


class _Job(NamedTuple):
    x: TileView
    out: TileView
    walk: Partition
    format: Format
    targets: Address
    """For each task, one more than the first segment that it ends, or 0."""
    shares: Address
    """For each task, the limbs of its part of that segment, and then of the one that it leaves open."""


class _Plan(NamedTuple):
    x: Access
    out: Access
    format: Format
    lister: int
    sum_chunks: int


def plan_exact_sum(x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice) -> Step:
    """`step(out, offsets, x)`, for floats, is as `plan_sum`'s."""
    element, (result, rounds_again) = accumulator(x), slices.result_type(out)
    links = compiler.helper(next_by_offsets), pool.worker(sum_chunks, element, result, rounds_again)
    enter = entry(_sum, _Plan(reading(x, element), writing(out, result), slices.format_of(x), *links))
    return lambda out, offsets, x: enter(*flat(x), *flat(out), *indices_of(offsets))


@routine
def _sum(plan: _Plan, x: Strided, out: Strided, offsets: Indices, call: Any) -> int:
    geometry = Geometry(x.outer, x.inner, 0, ALONG_N)
    cuts = path_of_offsets(call, offsets, x.n, linked(call, plan.lister))
    walk = partition_of(cuts, geometry)
    targets = scratch(call, 8 * walk.tasks * (1 + 2 * plan.format.limbs.length)) if walk.chunks > 1 else 0
    source, target = tile_view(call, x, plan.x, geometry), tile_view(call, out, plan.out, geometry)
    job = _Job(source, target, walk, plan.format, targets, targets + 8 * walk.tasks)
    launch(call, plan.sum_chunks, spill(job), x.outer * cuts.work * x.inner)
    return 0


@inlined
def _take(limbs: Any, job: _Job, results: Any, at: int, rounds_again: bool) -> None:
    """Rounds the total into its place, and starts afresh."""
    total, rest = wide.nearest(limbs, job.format.limbs)
    results[at] = rounded_once(total, rest, results, rounds_again)
    clear(limbs, job.format.limbs.length)


@routine
def _add_run(limbs: Any, job: _Job, terms: Any, bounds: Any, totals: Any, run: int, count: int) -> None:
    """By its total in each of `count` slices, or else term by term."""
    for each in range(count):
        wide.add_float(limbs, job.format.limbs, totals[each * PADDED_TILE + run])
    if count == REFUSED:
        wide.add_floats(limbs, job.format.limbs, advance(terms, bounds[run]), bounds[run + 1] - bounds[run])


@inlined
def _total_runs(terms: Any, bounds: Any, count: int, totals: Any, ahead: Ahead) -> None:
    """Short runs go by the paper's SCAN, COMPRESS and DIFF, which are exact on a slice, and never branch."""
    length = int64(bounds[count])
    if length > _LONGEST_SUBTRACTED * count:
        reduce_fragments(terms, bounds, count, PADDED_TILE - LANES, totals, ahead, FLOAT64, ADD)
        return
    carry = splat(0.0)
    for i in range(0, length + 1, LANES):
        sums = scan_lanes(load(terms, i), 0, ADD)
        store(terms, i, add(shift_up(sums, ADD), carry))
        carry = add(carry, splat_last(sums))
    for run in range(count + 1, count + LANES + 1):
        bounds[run] = 0
    for run in range(0, count, LANES):
        prefetch_ahead(ahead, run)
        store(totals, run, subtract(gather(terms, bounds, run + 1, 1), gather(terms, bounds, run, 1)))


@routine
def _join_chunks(job: _Job, limbs: Any, result: Any, rounds_again: bool) -> None:
    layout = job.format.limbs
    for task in range(job.walk.tasks):
        outer, inner, _, chunk = place(job.walk, task)
        shares = advance(pointer(job.shares, INT64), 2 * task * layout.length)
        segment = pointer(job.targets, INT64)[task] - 1
        if chunk == 0:
            clear(limbs, layout.length)
        if segment >= 0:
            wide.add_limbs(limbs, layout, shares)
            _take(limbs, job, result, 0, rounds_again)
            deliver(job.out, locate(job.out, outer, segment, inner), 1, result)
        wide.add_limbs(limbs, layout, advance(shares, layout.length))


@routine
def sum_chunks(job: _Job, control: Any, element: Any, result: Any, rounds_again: Any) -> None:
    buffer = stack(element, TILE)
    result_buffer = stack(result, PADDED_TILE)
    bounds = stack(INT32, PADDED_TILE)
    sliced, totals, limbs = stack(FLOAT64, _TWO_BLOCKS), stack(FLOAT64, _TWO_BLOCKS), stack(INT64, MOST)
    walk, layout, done, bounds[0] = job.walk, job.format.limbs, 0, 0
    for task in pool.claim_tasks(control, walk.tasks, walk.batch):
        outer, inner, _, chunk = place(walk, task)
        segment, position = chunk_start(walk.cuts, chunk, walk.span)
        stop = chunk_start(walk.cuts, chunk + 1, walk.span)
        shares = advance(pointer(job.shares, INT64), 2 * task * layout.length)
        clear(limbs, layout.length)
        while (segment, position) != stop:
            ended = next_tile(walk.cuts, segment, position, stop, _STEPS, bounds)
            if ended == BAD:
                pool.report_bad_index(control)
                return
            length, address = int64(bounds[ended + 1]), locate(job.out, outer, segment, inner)
            terms = fetch(job.x, locate(job.x, outer, position, inner), length, buffer)
            results = reserve(job.out, address, result_buffer)
            ahead = ahead_of(walk.cuts, segment + ended, address, job.out.step)
            count = slices.cut(terms, length, job.format.precision, sliced, advance(sliced, PADDED_TILE))
            for at in range(0, count * PADDED_TILE, PADDED_TILE):
                _total_runs(advance(sliced, at), bounds, ended + 1, advance(totals, at), ahead)
            if count == 1 and not rounds_again:
                for run in range(ended):
                    results[run] = totals[run] + 0.0
            elif count != REFUSED:
                for run in range(ended):
                    total, lost = two_sum(totals[run], totals[PADDED_TILE + run] if count == 2 else 0.0)
                    results[run] = rounded_once(total, lost, results, rounds_again)
            for run in range(ended if count == REFUSED else min(ended, 1)):
                _add_run(limbs, job, terms, bounds, totals, run, count)
                if walk.chunks > 1 and pointer(job.targets, INT64)[task] == 0:
                    pointer(job.targets, INT64)[task] = segment + 1
                    wide.add_limbs(shares, layout, limbs)
                _take(limbs, job, results, run, rounds_again)
            _add_run(limbs, job, terms, bounds, totals, ended, count)
            commit(job.out, address, ended, result_buffer)
            segment, position = segment + ended, position + length
        if walk.chunks > 1:
            wide.add_limbs(advance(shares, layout.length), layout, limbs)
        done += 1
    if walk.chunks > 1 and pool.finishes_last(control, done, walk.tasks):
        _join_chunks(job, limbs, result_buffer, rounds_again)
