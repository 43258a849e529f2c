"""One total per segment: the kernels behind every reduction and SpMV, which differ in operator and terms.

A task totals the segments that end in its chunk. It records its share of the first of them and of the one
left open, and the thread that finishes last joins those in order.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import launch, linked, scratch
from mmvram_kernels.cpu.segments.merge_path import BAD, MergePath, chunk_start, next_tile
from mmvram_kernels.cpu.segments.partition import (
    NOTHING_AHEAD,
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
    advance,
    call_address,
    item_size,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.tile.columns import (
    WIDTH,
    clear_columns,
    copy_columns,
    fold_row,
    fold_rows,
    most_rows,
    settle_columns,
    total_rows,
    write_columns,
)
from mmvram_kernels.cpu.tile.lines import fold, no_carry, reduce_fragments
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
    locate,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Operator

_OFFSETS_AHEAD = 256


class _Job(NamedTuple):
    x: TileView
    loader: Loader
    out: TileView
    walk: Partition
    targets: Address
    """Per task, the first segment that it ends, or -1."""
    shares: Address
    """Per task, `width` totals for that segment, then `width` for the open one."""
    join: int
    """The helper `_join_chunks`, if there are several."""


class Reduction(NamedTuple):
    """As planned."""

    out: Access
    item_size: int
    """Of the accumulator."""
    reduce_lines: int
    reduce_columns: int
    join: int


def plan_reduction(out: torch.dtype, dtype: torch.dtype, operator: Operator) -> Reduction:
    lines, columns = (pool.worker(body, dtype, operator) for body in (reduce_lines, reduce_columns))
    return Reduction(
        writing(out, dtype), dtype.itemsize, lines, columns, compiler.helper(_join_chunks, dtype, operator)
    )


@routine
def reduce_segments(
    call: Any, plan: Reduction, x: TileView, loader: Loader, out: Strided, cuts: MergePath, geometry: Geometry
) -> int:
    """The terms are the loader's if it has any, and otherwise x."""
    walk, targets, join = partition_of(cuts, geometry), 0, 0
    if walk.chunks > 1:
        targets = scratch(call, walk.tasks * (8 + 2 * walk.width * plan.item_size))
        join = linked(call, plan.join)
    job = _Job(
        x, loader, tile_view(call, out, plan.out, geometry), walk, targets, targets + 8 * walk.tasks, join
    )
    worker = plan.reduce_lines if geometry.axis == ALONG_N else plan.reduce_columns
    launch(call, worker, spill(job), geometry.outer * cuts.work * geometry.inner)
    return 0


@inlined
def ahead_of(cuts: MergePath, upcoming: int, out: int, step: int) -> Ahead:
    """Reading the next block's offsets and writing this one's totals would otherwise each wait for memory."""
    size = 4 << cuts.offsets.wide
    if cuts.tally:
        return Ahead(out, 0, out, step)
    return Ahead(cuts.offsets.address + size * (upcoming + _OFFSETS_AHEAD), size, out, step)


@inlined
def _reduce_piece(job: _Job, piece: Tile, totals: Any, buffer: Any, element: Any, op: Any) -> bool:
    """Totals the runs of a line. False if a bad index stopped it."""
    loader, readable = job.loader, PADDED_TILE - LANES
    if not loader.terms:
        terms = fetch(job.x, locate(job.x, piece.outer, piece.start, piece.column), piece.rows, buffer)
        readable = readable if job.x.converter else job.walk.cuts.last - piece.start
    elif loader.shortcut and load_tile(loader.shortcut, loader, piece, totals):
        return True
    else:
        terms = buffer
        if load_tile(loader.terms, loader, piece, terms):
            return False
    reduce_fragments(
        terms, pointer(piece.bounds, INT32), piece.runs, readable, totals, piece.ahead, element, op
    )
    return True


@routine
def reduce_lines(job: _Job, control: Any, element: Any, op: Any) -> None:
    buffer, totals = stack(element, PADDED_TILE), stack(element, PADDED_TILE)
    bounds = stack(INT32, PADDED_TILE)
    bounds[0] = 0
    walk, shares, done = job.walk, pointer(job.shares, element), 0
    for task in pool.claim_tasks(control, walk.tasks, walk.batch):
        outer, inner, _, chunk = place(walk, task)
        segment, position = chunk_start(walk.cuts, chunk, walk.span)
        stop = chunk_start(walk.cuts, chunk + 1, walk.span)
        carry, target = no_carry(shares, op), -1
        while (segment, position) != stop:
            count = next_tile(walk.cuts, segment, position, stop, TILE, bounds)
            length = int64(bounds[count + 1])
            ahead = ahead_of(walk.cuts, segment + count, locate(job.out, outer, segment, inner), job.out.step)
            piece = Tile(outer, inner, 1, position, length, segment, count + 1, address_of(bounds), ahead)
            if count == BAD or not _reduce_piece(job, piece, totals, buffer, element, op):
                pool.report_bad_index(control)
                return
            if count:
                totals[0] = fold(carry, totals[0], op)[0]
                if target < 0 and walk.chunks > 1:
                    target, shares[2 * task] = segment, totals[0]
                deliver(job.out, locate(job.out, outer, segment, inner), count, totals)
                carry = no_carry(shares, op)
            carry = fold(carry, totals[count], op)
            segment, position = segment + count, position + length
        if walk.chunks > 1:
            pointer(job.targets, INT64)[task], shares[2 * task + 1] = target, carry[0]
        done += 1
    if walk.chunks > 1 and pool.finishes_last(control, done, walk.tasks):
        call_address(job.join, job)


@routine
def reduce_columns(job: _Job, control: Any, element: Any, op: Any) -> None:
    high, low, results = stack(element, WIDTH), stack(element, WIDTH), stack(element, WIDTH)
    buffer, bounds = stack(element, PADDED_TILE), stack(INT32, PADDED_TILE)
    bounds[0] = 0
    walk, size, done = job.walk, item_size(buffer), 0
    for task in pool.claim_tasks(control, walk.tasks, walk.batch):
        outer, column, width, chunk = place(walk, task)
        segment, position = chunk_start(walk.cuts, chunk, walk.span)
        stop = chunk_start(walk.cuts, chunk + 1, walk.span)
        shares = advance(pointer(job.shares, element), 2 * task * walk.width)
        x = TileView(0, 0, width * size, size, size, 0, 0) if job.loader.terms else job.x
        most, chain = TILE // width if job.loader.terms else TILE, most_rows(x, width)
        target, carrying = -1, True
        clear_columns(high, low, width, op)
        while (segment, position) != stop:
            count = next_tile(walk.cuts, segment, position, stop, most, bounds)
            length = int64(bounds[count + 1])
            piece = Tile(
                outer, column, width, position, length, segment, count + 1, address_of(bounds), NOTHING_AHEAD
            )
            if count == BAD or (job.loader.terms and load_tile(job.loader.terms, job.loader, piece, buffer)):
                pool.report_bad_index(control)
                return
            first_row = address_of(buffer) if job.loader.terms else locate(x, outer, position, column)
            for run in range(count + 1):
                source, rows = first_row + bounds[run] * x.step, bounds[run + 1] - bounds[run]
                address = locate(job.out, outer, segment + run, column)
                if run < count and not carrying and rows <= chain:
                    total_rows(x, source, rows, width, reserve(job.out, address, results), buffer, op)
                    commit(job.out, address, width, results)
                    continue
                fold_rows(x, source, rows, width, high, low, buffer, op)
                carrying = run == count
                if not carrying:
                    if target < 0 and walk.chunks > 1:
                        target = segment
                        copy_columns(high, low, width, shares, op)
                    else:
                        write_columns(job.out, address, width, high, low, results, op)
                    clear_columns(high, low, width, op)
            segment, position = segment + count, position + length
        if walk.chunks > 1:
            pointer(job.targets, INT64)[task] = target
            copy_columns(high, low, width, advance(shares, walk.width), op)
        done += 1
    if walk.chunks > 1 and pool.finishes_last(control, done, walk.tasks):
        call_address(job.join, job)


@routine
def _join_chunks(job: _Job, element: Any, op: Any) -> int:
    high, low, buffer = stack(element, WIDTH), stack(element, WIDTH), stack(element, WIDTH)
    for task in range(job.walk.tasks):
        outer, column, width, chunk = place(job.walk, task)
        shares = advance(pointer(job.shares, element), 2 * task * job.walk.width)
        target = pointer(job.targets, INT64)[task]
        if chunk == 0:
            clear_columns(high, low, width, op)
        if target >= 0:
            fold_row(shares, low, width, op)
            write_columns(job.out, locate(job.out, outer, target, column), width, high, low, buffer, op)
            clear_columns(high, low, width, op)
        fold_row(advance(shares, job.walk.width), low, width, op)
        settle_columns(high, low, width, op)
    return 0
