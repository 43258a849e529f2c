"""One total for each segment of rows.

A task totals the segments that end in its chunk. Only the first of those can have begun earlier, so a task
keeps two *records*: its part of that one, and its part of the one that it leaves open. The thread that
finishes last puts the parts together, in order, with the same helper.
"""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.rows.blocks import (
    WIDEST_BLOCK,
    Block,
    Blocks,
    blocks_of,
    chunk_edge,
    place_block,
    work_of,
)
from mmvram_kernels.cpu.rows.listing import (
    Picked,
    PlannedWeights,
    Weights,
    fetch_weights,
    has_rows,
    list_rows,
    packed_like,
    picked,
    picks_of,
    plan_weights,
    rows_in_tile,
    weighting_of,
    weights_of,
)
from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked, raw_scratch
from mmvram_kernels.cpu.segments.indices import NO_INDICES, Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    BAD,
    next_by_flags,
    next_by_offsets,
    next_tile,
    path_of_flags,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import NO_LOADER, PADDED_TILE, Loader, Tile, load_tile
from mmvram_kernels.cpu.segments.prologue import Operands, PlannedPrologue, operand_views, plan_prologue
from mmvram_kernels.cpu.simd.elements import INT32, INT64, bits_of_number
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import (
    NOTHING_AHEAD,
    Address,
    address_of,
    call_address,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.row_totals import Carry, Ending, Totalling, total_strip
from mmvram_kernels.cpu.simd.strips import MOST_AHEAD, Variant, Weighting
from mmvram_kernels.cpu.tile.views import (
    ABSENT,
    ALONG_INNER,
    ALONG_N,
    NARROWEST_COLUMNS,
    SHORTEST_LINE,
    TILE,
    Geometry,
    Strided,
    flat,
)
from mmvram_kernels.interface import Operator, Positions, Prologue, Reordered, Step, View

# A record's words, which its columns' `high` and then their `low` follow.
_COUNT, _SEGMENT, _HEADER = range(3)
_RECORD_WORDS = _HEADER + 2 * WIDEST_BLOCK
_NO_CARRY = Carry(0, 0, 0)
_NO_POSITIONS = 0, 0, 0, *NO_INDICES


class _Sizes(NamedTuple):
    """Of an item of each array, in bytes, and last of a strip, in columns."""

    x: int
    high: int
    low: int
    out: int
    strip: int


class _Plan(NamedTuple):
    sizes: _Sizes
    weights: PlannedWeights
    by_offsets: int
    by_flags: int
    total_strip: int
    total_rows: int


class _TermsPlan(NamedTuple):
    rows: _Plan
    prologue: PlannedPrologue


class _Target(NamedTuple):
    address: Address
    outer_step: int
    step: int


class Segmenting(NamedTuple):
    """Offsets, or else the address of a `FlagCounts` with their number in place of the offsets'."""

    offsets: Indices
    flag_counts: Address


class _Problem(NamedTuple):
    x: Picked
    num_outer: int
    n: int
    num_inner: int
    segments: Segmenting
    out: _Target
    positions: _Target
    names: Indices
    ending: Ending


class _Job(NamedTuple):
    problem: _Problem
    sizes: _Sizes
    blocks: Blocks
    weights: Weights
    loader: Loader
    most_rows: int
    records: Address
    """Two for each task, if there are several chunks."""
    record_size: int
    total_strip: int


class _Fragments(NamedTuple):
    """Consecutive ones of a tile, of which the last stays open."""

    segment: int
    bounds: Address
    num_closed: int


def _are_short_lines(x: View) -> bool:
    """Many of them make better columns than lines."""
    return x.inner < NARROWEST_COLUMNS <= x.outer and x.n < SHORTEST_LINE


def suits(x: View) -> bool:
    """Whether x is for this kernel, or else for the one that takes vectors along each sequence."""
    data, _, stride, inner_stride, _, n, inner = x
    if (inner > 1 and inner_stride == 1) or (type(data) is Reordered and data.pads):
        return True
    return _are_short_lines(x) or (inner >= NARROWEST_COLUMNS and not (stride == 1 and n >= SHORTEST_LINE))


def plan_totals(
    prologue: Prologue, out: torch.dtype, operator: Operator, divides: bool = False, locates: bool = False
) -> Step:
    """`step(out, segments, x, y, p, w, empty, positions)`, with the fields of a `Segmenting`.

    Contiguous rows are read where they lie. Any others, and a formula's terms, pass through a buffer.
    """
    dtype = prologue.accumulator(out, operator)
    is_plain = prologue.formula in ("x", "w * x")
    links = compiler.helper(next_by_offsets), compiler.helper(next_by_flags)

    def plan(x: torch.dtype, w: torch.dtype | None, weighting: Weighting) -> _Plan:
        variant = Variant(x, dtype, out, weighting, operator, locates)
        low = 8 if locates else dtype.itemsize
        sizes = _Sizes(x.itemsize, dtype.itemsize, low, out.itemsize, 2 * variant.longest_vector)
        helper = compiler.helper(_total_strip, variant)
        return _Plan(sizes, plan_weights(w, dtype), *links, helper, pool.worker(total_rows))

    assert prologue.x is not None
    x_dtype, x_size, out_size = prologue.x, prologue.x.itemsize, out.itemsize
    in_place = functools.cache(lambda weighting: entry(_total, plan(x_dtype, prologue.w, weighting)))
    formula = prologue._replace(formula="w * x", wide=dtype) if is_plain else prologue
    buffered = functools.cache(
        lambda: entry(_total_terms, _TermsPlan(plan(dtype, None, "none"), plan_prologue(formula, dtype)))
    )

    def total(
        result: View | None,
        segments: tuple,
        x: View,
        y: View | None = None,
        p: View | None = None,
        w: View | None = None,
        empty: Any = None,
        positions: Positions | None = None,
    ) -> None:
        located = positions and positions.view
        if _are_short_lines(x):
            x = x.swapped()
            result, located, y, p, w = (view and view.swapped() for view in (result, located, y, p, w))
        values = result if result is None or has_rows(result) else packed_like(result)
        out_target = (0, 0, 0) if values is None else _target(values, out_size)
        filling = (0, 0) if empty is None else (1, bits_of_number(empty, dtype))
        if positions is None or located is None:
            ending: tuple = *_NO_POSITIONS, divides, *filling, 0
        else:
            places = located if has_rows(located) else packed_like(located)
            names = NO_INDICES if positions.names is None else indices_of(positions.names)
            ending = *_target(places, 8), *names, divides, 1, filling[1], positions.empty
        problem = *picked(x, x_size), *x[4:], *segments, *out_target, *ending
        if not (is_plain and has_rows(x)):
            buffered()(*problem, *flat(x), *flat(y), *flat(p), *ABSENT, *flat(w))
        elif w is None:
            in_place("none")(*problem, *ABSENT)
        else:
            in_place(weighting_of(w))(*problem, *flat(w))
        if values is not result:
            result.strided().copy_(values.strided())  # type: ignore[union-attr]
        if located and places is not located:
            located.strided().copy_(places.strided())

    return total


def _target(view: View, size: int) -> tuple[int, int, int]:
    return view[0].data_ptr(), view[1] * size, view[2] * size


@routine
def _total(plan: _Plan, problem: _Problem, weights: Strided, call: Any) -> int:
    """The entry for rows that are read where they lie."""
    return _launch(call, plan, problem, weights, NO_LOADER)


@routine
def _total_terms(plan: _TermsPlan, problem: _Problem, given: Operands, call: Any) -> int:
    """The entry for terms that a prologue computes."""
    axis = ALONG_N if problem.num_inner == 1 else ALONG_INNER
    geometry = Geometry(problem.num_outer, problem.num_inner, 0, axis)
    operands = operand_views(call, plan.prologue, given, geometry, problem.segments.offsets.length - 1)
    loader = Loader(linked(call, plan.prologue.helper), 0, spill(operands))
    return _launch(call, plan.rows, problem, Strided(0, 0, 0, 0, 0, 0, 0), loader)


@routine
def _launch(call: Any, plan: _Plan, problem: _Problem, given: Strided, loader: Loader) -> int:
    offsets, flag_counts = problem.segments
    if flag_counts:
        path = path_of_flags(flag_counts, offsets.length - 1, linked(call, plan.by_flags))
    else:
        path = path_of_offsets(call, offsets, problem.n, linked(call, plan.by_offsets))
    blocks, weights = (
        blocks_of(path, problem.num_outer, problem.num_inner),
        weights_of(call, plan.weights, given),
    )
    columns = blocks.outers * blocks.width
    most = TILE // blocks.width if loader.terms or weights.by_element else rows_in_tile(columns)
    size = 8 * (_HEADER + (columns * (plan.sizes.high + plan.sizes.low) + 7) // 8)
    records = raw_scratch(call, 2 * blocks.num_tasks * size) if blocks.num_chunks > 1 else 0
    job = _Job(
        problem, plan.sizes, blocks, weights, loader, most, records, size, linked(call, plan.total_strip)
    )
    launch(call, plan.total_rows, spill(job), work_of(path.work, problem.num_outer, problem.num_inner))
    return 0


@routine
def _total_strip(work: Totalling, variant: Any) -> int:
    return total_strip(work, variant)


@inlined
def _carry_at(job: _Job, record: int, column: int) -> Carry:
    """`column` counts through all the outer indices of a block."""
    high = record + 8 * _HEADER
    low = high + job.blocks.outers * job.blocks.width * job.sizes.high
    return Carry(high + column * job.sizes.high, low + column * job.sizes.low, pointer(record, INT64)[_COUNT])


@inlined
def _corner(target: _Target, outer: int, segment: int, offset: int) -> int:
    return target.address and target.address + outer * target.outer_step + segment * target.step + offset


@separate
def _total_block(
    job: _Job, block: Block, tile: Tile, fragments: _Fragments, lists: Any, record: int, later: int
) -> bool:
    """Takes some of a tile's fragments through each strip of a block, from `record` and back to it.

    `lists` are the addresses of the rows' picks, of their positions, and of a buffer. It returns False if a
    pick is bad.
    """
    problem, sizes, weights, count = job.problem, job.sizes, 0, 0
    (picks, names, buffer), x = lists, problem.x
    size, step, top = x.size, x.step, x.address
    if job.loader.terms:
        size, step = tile.rows, block.width * sizes.x
    elif not x.order.address:
        size, top = tile.rows, x.address + tile.start * x.step
    for i in range(block.outers):
        outer = block.outer + i
        origin = buffer if job.loader.terms else top + outer * x.outer_step + block.column * sizes.x
        if job.loader.terms and tile.rows:
            own = Tile(
                outer,
                block.column,
                block.width,
                tile.start,
                tile.rows,
                tile.segment,
                tile.num_fragments,
                tile.bounds,
                NOTHING_AHEAD,
            )
            load_tile(job.loader.terms, job.loader, own, buffer)
        if tile.rows and (i == 0 or job.weights.view.outer_step):
            weights = fetch_weights(
                job.weights, outer, tile.start, block.column, tile.rows, block.width, buffer
            )
        for first in range(0, block.width, sizes.strip):
            column = block.column + first
            work = Totalling(
                picks,
                x.lowest,
                size,
                origin + first * sizes.x,
                step,
                min(sizes.strip, block.width - first),
                fragments.bounds,
                fragments.num_closed,
                weights + first * sizes.high * job.weights.by_element,
                sizes.high * (block.width if job.weights.by_element else 1),
                names,
                _corner(problem.out, outer, fragments.segment, column * sizes.out),
                problem.out.step,
                _corner(problem.positions, outer, fragments.segment, column * 8),
                problem.positions.step,
                _carry_at(job, record, i * block.width + first),
                _carry_at(job, later, i * block.width + first) if later else _NO_CARRY,
                problem.ending,
            )
            count = call_address(job.total_strip, work)
    pointer(record, INT64)[_COUNT] = count
    return count >= 0


@inlined
def _picks_of_tile(job: _Job, tile: Tile, listed: Any) -> int:
    """Without an order, `listed` counts from zero. A loader's rows lie in its buffer, in their own order."""
    x = job.problem.x
    if not x.order.address:
        return address_of(listed)
    picks = picks_of(x.order, tile.start, tile.rows, listed)
    for i in range(tile.rows if job.loader.terms else 0):
        pick = pointer(picks, INT64)[i]
        listed[i] = i if 0 <= pick < x.size else min(pick, -1 - (pick >= 0))
    return address_of(listed) if job.loader.terms else picks


@routine
def total_rows(job: _Job, control: Any) -> None:
    """One task totals one chunk of one block, a tile at a time."""
    picks, names, buffer = stack(INT64, PADDED_TILE), stack(INT64, PADDED_TILE), stack(INT64, PADDED_TILE)
    bounds, spare = stack(INT32, PADDED_TILE), address_of(stack(INT64, _RECORD_WORDS))
    problem, blocks, listed, done = job.problem, job.blocks, address_of(bounds), 0
    named = Picked(0, 0, 1, problem.names, 0, problem.n)
    bounds[0] = 0
    for i in range(0 if problem.x.order.address else min(job.most_rows, problem.n) + MOST_AHEAD):
        picks[i] = i
    for task in pool.claim_own_tasks(control, blocks.num_tasks):
        block, chunk = place_block(blocks, task)
        segment, position, is_inside = chunk_edge(blocks, chunk)
        stop = chunk_edge(blocks, chunk + 1)[:2]
        record = job.records + 2 * task * job.record_size if job.records else spare
        following = record + job.record_size if job.records else spare
        pointer(record, INT64)[_COUNT] = pointer(following, INT64)[_COUNT] = 0
        pointer(record, INT64)[_SEGMENT] = -1
        while (segment, position) != stop:
            count = next_tile(blocks.path, segment, position, stop, job.most_rows, bounds)
            length = int64(bounds[count + 1])
            tile = Tile(
                block.outer,
                block.column,
                block.width,
                position,
                length,
                segment,
                count + 1,
                listed,
                NOTHING_AHEAD,
            )
            if count == BAD or (problem.positions.address and not list_rows(named, position, length, names)):
                pool.report_bad_index(control)
                return
            lists = _picks_of_tile(job, tile, picks), address_of(names), address_of(buffer)
            kept, is_valid = int64(count > 0 and is_inside and record != following), True
            if kept:  # the fix-up ends this segment
                is_valid = _total_block(
                    job, block, tile, _Fragments(segment, listed, 0), lists, record, int64(0)
                )
                pointer(record, INT64)[_SEGMENT] = segment
                record = following
            rest = _Fragments(segment + kept, listed + 4 * kept, count - kept)
            if not (is_valid and _total_block(job, block, tile, rest, lists, record, int64(0))):
                pool.report_bad_index(control)
                return
            segment, position = segment + count, position + length
        done += 1
    if job.records and pool.finishes_last(control, done, blocks.num_tasks):
        bounds[1] = bounds[2] = 0
        _fix_up(job, listed, (listed, listed, listed), spare)


@routine
def _fix_up(job: _Job, zeros: int, lists: Any, record: int) -> None:
    """Ends the segments that cross from one chunk into another. `zeros` are bounds for no rows."""
    nothing = Tile(0, 0, 0, 0, 0, 0, 0, 0, NOTHING_AHEAD)
    for part in range(2 * job.blocks.num_tasks):
        block, chunk = place_block(job.blocks, part // 2)
        later = job.records + part * job.record_size
        ended = -1 if part % 2 else pointer(later, INT64)[_SEGMENT]
        if chunk == 0 and part % 2 == 0:
            pointer(record, INT64)[_COUNT] = 0
        if ended >= 0 or pointer(later, INT64)[_COUNT]:
            _total_block(
                job, block, nothing, _Fragments(ended, zeros, int64(ended >= 0)), lists, record, later
            )
