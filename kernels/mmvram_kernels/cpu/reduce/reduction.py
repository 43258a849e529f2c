"""One total per segment of a line, for every reduction and for SpMV, which differ in operator and terms.

A task totals the segments that end in its chunk. Only the first of those can have begun earlier. So it also
records its part of that one (`first_partial`) and of the one that it leaves open (`carry_out`), and the
thread that finishes last puts the parts together, in order.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import launch, linked, scratch
from mmvram_kernels.cpu.segments.merge_path import BAD, MergePath, chunk_start, next_tile
from mmvram_kernels.cpu.segments.partition import (
    COMPUTED_COST,
    PADDED_TILE,
    Loader,
    Partition,
    Tile,
    load_tile,
    partition_of,
    place,
)
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    Ahead,
    address_of,
    call_address,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.tile.lines import fold, no_carry, reduce_fragments
from mmvram_kernels.cpu.tile.views import (
    TILE,
    Access,
    Geometry,
    Strided,
    TileView,
    deliver,
    fetch,
    locate,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Operator

_OFFSETS_AHEAD = 256


class _Job(NamedTuple):
    x: TileView
    loader: Loader
    out: TileView
    partition: Partition
    first_segments: Address
    """Per task, the first segment that it ends, or -1."""
    partials: Address
    """Per task, its `first_partial` and then its `carry_out`."""
    fix_up: int
    """The helper `_fix_up`, if there are several chunks."""


class Reduction(NamedTuple):
    """A reduction's output and kernels, as planned."""

    out: Access
    item_size: int
    """Of the accumulator."""
    reduce_lines: int
    fix_up: int


def plan_reduction(out: torch.dtype, dtype: torch.dtype, operator: Operator) -> Reduction:
    kernels = pool.worker(reduce_lines, dtype, operator), compiler.helper(_fix_up, dtype, operator)
    return Reduction(writing(out, dtype), dtype.itemsize, *kernels)


@routine
def reduce_segments(
    call: Any, plan: Reduction, x: TileView, loader: Loader, out: Strided, path: MergePath, geometry: Geometry
) -> int:
    """Launches a reduction. The terms are the loader's if it has any, and otherwise x."""
    partition = partition_of(path, geometry)
    first_segments = 0
    fix_up = 0
    if partition.num_chunks > 1:
        first_segments = scratch(call, partition.num_tasks * (8 + 2 * plan.item_size))
        fix_up = linked(call, plan.fix_up)
    job = _Job(
        x,
        loader,
        tile_view(call, out, plan.out, geometry),
        partition,
        first_segments,
        first_segments + 8 * partition.num_tasks,
        fix_up,
    )
    cost = COMPUTED_COST if loader.terms or x.reordering else 1
    launch(call, plan.reduce_lines, spill(job), geometry.num_outer * path.work * geometry.num_inner * cost)
    return 0


@inlined
def ahead_of(path: MergePath, upcoming: int, out: int, step: int) -> Ahead:
    """Reading the next tile's offsets and writing this one's totals would otherwise each wait for memory."""
    size = 4 << path.offsets.wide
    if path.flag_counts:
        return Ahead(out, 0, out, step)
    return Ahead(path.offsets.address + size * (upcoming + _OFFSETS_AHEAD), size, out, step)


@inlined
def _reduce_tile(job: _Job, tile: Tile, totals: Any, buffer: Any, element: Any, op: Any) -> bool:
    """Totals the fragments of a line's tile. It returns False if a bad index stopped it."""
    loader, readable = job.loader, PADDED_TILE - LANES
    if not loader.terms:
        terms = fetch(job.x, locate(job.x, tile.outer, tile.start, tile.column), tile.rows, buffer)
        readable = readable if job.x.converter else job.partition.path.last - tile.start
    elif loader.shortcut and load_tile(loader.shortcut, loader, tile, totals):
        return True
    else:
        terms = buffer
        if load_tile(loader.terms, loader, tile, terms):
            return False
    reduce_fragments(
        terms, pointer(tile.bounds, INT32), tile.num_fragments, readable, totals, tile.ahead, element, op
    )
    return True


@routine
def reduce_lines(job: _Job, control: Any, element: Any, op: Any) -> None:
    """One task reduces one chunk of one line, a tile at a time."""
    buffer = stack(element, PADDED_TILE)
    totals = stack(element, PADDED_TILE)
    bounds = stack(INT32, PADDED_TILE)
    bounds[0] = 0
    partition = job.partition
    partials = pointer(job.partials, element)
    done = 0
    for task in pool.claim_own_tasks(control, partition.num_tasks):
        outer, inner, _, chunk = place(partition, task)
        segment, position = chunk_start(partition.path, chunk, partition.chunk_size)
        stop = chunk_start(partition.path, chunk + 1, partition.chunk_size)
        carry, first_segment = no_carry(partials, op), -1
        while (segment, position) != stop:
            count = next_tile(partition.path, segment, position, stop, TILE, bounds)
            length = int64(bounds[count + 1])
            ahead = ahead_of(
                partition.path, segment + count, locate(job.out, outer, segment, inner), job.out.step
            )
            tile = Tile(outer, inner, 1, position, length, segment, count + 1, address_of(bounds), ahead)
            if count == BAD or not _reduce_tile(job, tile, totals, buffer, element, op):
                pool.report_bad_index(control)
                return
            if count:
                totals[0] = fold(carry, totals[0], op).high
                if first_segment < 0 and partition.num_chunks > 1:
                    first_segment, partials[2 * task] = segment, totals[0]
                deliver(job.out, locate(job.out, outer, segment, inner), count, totals)
                carry = no_carry(partials, op)
            carry = fold(carry, totals[count], op)
            segment, position = segment + count, position + length
        if partition.num_chunks > 1:
            pointer(job.first_segments, INT64)[task], partials[2 * task + 1] = first_segment, carry.high
        done += 1
    if partition.num_chunks > 1 and pool.finishes_last(control, done, partition.num_tasks):
        call_address(job.fix_up, job)


@routine
def _fix_up(job: _Job, element: Any, op: Any) -> int:
    """Completes the segments that cross from one chunk into another."""
    partials, result = pointer(job.partials, element), stack(element, 1)
    total = no_carry(partials, op)
    for task in range(job.partition.num_tasks):
        outer, inner, _, chunk = place(job.partition, task)
        first_segment = pointer(job.first_segments, INT64)[task]
        if chunk == 0:
            total = no_carry(partials, op)
        if first_segment >= 0:
            result[0] = fold(total, partials[2 * task], op).high
            deliver(job.out, locate(job.out, outer, first_segment, inner), 1, result)
            total = no_carry(partials, op)
        total = fold(total, partials[2 * task + 1], op)
    return 0
