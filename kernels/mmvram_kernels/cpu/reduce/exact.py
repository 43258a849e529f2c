"""Exact segmented sums: each is the true sum of its terms, rounded once.

A tile's slices are summed like any data. Only a segment that crosses tiles, and a tile that has been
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

_TWO_TILES = 2 * PADDED_TILE
# With its slices, in fp64, a whole tile would not fit the L1 cache.
_STEPS = TILE // 2
_LONGEST_SUBTRACTED = 24


class _Job(NamedTuple):
    x: TileView
    out: TileView
    partition: Partition
    format: Format
    first_segments: Address
    """For each task, one more than the first segment that it ends, or 0."""
    partials: Address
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
    path = path_of_offsets(call, offsets, x.n, linked(call, plan.lister))
    partition = partition_of(path, geometry)
    first_segments = (
        scratch(call, 8 * partition.num_tasks * (1 + 2 * plan.format.limbs.length))
        if partition.num_chunks > 1
        else 0
    )
    source = tile_view(call, x, plan.x, geometry)
    target = tile_view(call, out, plan.out, geometry)
    job = _Job(
        source, target, partition, plan.format, first_segments, first_segments + 8 * partition.num_tasks
    )
    launch(call, plan.sum_chunks, spill(job), x.outer * path.work * x.inner)
    return 0


@inlined
def _take(limbs: Any, job: _Job, results: Any, at: int, rounds_again: bool) -> None:
    """Rounds the total into its place, and starts afresh."""
    total, rest = wide.nearest(limbs, job.format.limbs)
    results[at] = rounded_once(total, rest, results, rounds_again)
    clear(limbs, job.format.limbs.length)


@routine
def _add_fragment(
    limbs: Any, job: _Job, terms: Any, bounds: Any, totals: Any, fragment: int, count: int
) -> None:
    """Adds a fragment to the limbs: by its total in each of `count` slices, or else term by term."""
    for each in range(count):
        wide.add_float(limbs, job.format.limbs, totals[each * PADDED_TILE + fragment])
    if count == REFUSED:
        wide.add_floats(
            limbs, job.format.limbs, advance(terms, bounds[fragment]), bounds[fragment + 1] - bounds[fragment]
        )


@inlined
def _total_fragments(terms: Any, bounds: Any, count: int, totals: Any, ahead: Ahead) -> None:
    """Totals a slice's fragments. Short ones go by the paper's SCAN, COMPRESS and DIFF, with no branch."""
    length = int64(bounds[count])
    if length > _LONGEST_SUBTRACTED * count:
        reduce_fragments(terms, bounds, count, PADDED_TILE - LANES, totals, ahead, FLOAT64, ADD)
        return
    carry = splat(0.0)
    for i in range(0, length + 1, LANES):
        sums = scan_lanes(load(terms, i), 0, ADD)
        store(terms, i, add(shift_up(sums, ADD), carry))
        carry = add(carry, splat_last(sums))
    for fragment in range(count + 1, count + LANES + 1):
        bounds[fragment] = 0
    for fragment in range(0, count, LANES):
        prefetch_ahead(ahead, fragment)
        store(
            totals,
            fragment,
            subtract(gather(terms, bounds, fragment + 1, 1), gather(terms, bounds, fragment, 1)),
        )


@routine
def _fix_up(job: _Job, limbs: Any, result: Any, rounds_again: bool) -> None:
    """Completes the segments that cross from one chunk into another."""
    layout = job.format.limbs
    for task in range(job.partition.num_tasks):
        outer, inner, _, chunk = place(job.partition, task)
        partials = advance(pointer(job.partials, INT64), 2 * task * layout.length)
        segment = pointer(job.first_segments, INT64)[task] - 1
        if chunk == 0:
            clear(limbs, layout.length)
        if segment >= 0:
            wide.add_limbs(limbs, layout, partials)
            _take(limbs, job, result, 0, rounds_again)
            deliver(job.out, locate(job.out, outer, segment, inner), 1, result)
        wide.add_limbs(limbs, layout, advance(partials, layout.length))


@routine
def sum_chunks(job: _Job, control: Any, element: Any, result: Any, rounds_again: Any) -> None:
    """One task sums the segments that end in one chunk of one line."""
    buffer = stack(element, TILE)
    result_buffer = stack(result, PADDED_TILE)
    bounds = stack(INT32, PADDED_TILE)
    sliced = stack(FLOAT64, _TWO_TILES)
    totals = stack(FLOAT64, _TWO_TILES)
    limbs = stack(INT64, MOST)
    partition, layout, done, bounds[0] = job.partition, job.format.limbs, 0, 0
    for task in pool.claim_own_tasks(control, partition.num_tasks):
        outer, inner, _, chunk = place(partition, task)
        segment, position = chunk_start(partition.path, chunk, partition.chunk_size)
        stop = chunk_start(partition.path, chunk + 1, partition.chunk_size)
        partials = advance(pointer(job.partials, INT64), 2 * task * layout.length)
        clear(limbs, layout.length)
        while (segment, position) != stop:
            ended = next_tile(partition.path, segment, position, stop, _STEPS, bounds)
            if ended == BAD:
                pool.report_bad_index(control)
                return
            length = int64(bounds[ended + 1])
            address = locate(job.out, outer, segment, inner)
            terms = fetch(job.x, locate(job.x, outer, position, inner), length, buffer)
            results = reserve(job.out, address, result_buffer)
            ahead = ahead_of(partition.path, segment + ended, address, job.out.step)
            count = slices.slice_tile(
                terms, length, job.format.precision, sliced, advance(sliced, PADDED_TILE)
            )
            for at in range(0, count * PADDED_TILE, PADDED_TILE):
                _total_fragments(advance(sliced, at), bounds, ended + 1, advance(totals, at), ahead)
            if count == 1 and not rounds_again:
                for fragment in range(ended):
                    results[fragment] = totals[fragment] + 0.0
            elif count != REFUSED:
                for fragment in range(ended):
                    total, lost = two_sum(
                        totals[fragment], totals[PADDED_TILE + fragment] if count == 2 else 0.0
                    )
                    results[fragment] = rounded_once(total, lost, results, rounds_again)
            for fragment in range(ended if count == REFUSED else min(ended, 1)):
                _add_fragment(limbs, job, terms, bounds, totals, fragment, count)
                if partition.num_chunks > 1 and pointer(job.first_segments, INT64)[task] == 0:
                    pointer(job.first_segments, INT64)[task] = segment + 1
                    wide.add_limbs(partials, layout, limbs)
                _take(limbs, job, results, fragment, rounds_again)
            _add_fragment(limbs, job, terms, bounds, totals, ended, count)
            commit(job.out, address, ended, result_buffer)
            segment, position = segment + ended, position + length
        if partition.num_chunks > 1:
            wide.add_limbs(advance(partials, layout.length), layout, limbs)
        done += 1
    if partition.num_chunks > 1 and pool.finishes_last(control, done, partition.num_tasks):
        _fix_up(job, limbs, result_buffer, rounds_again)
