"""Totals by unsorted indices. A task takes a block of sequences in order, into running totals of its own.

Rows that share an index are grouped instead, and go to the row engine.
"""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.reduce.totals import plan_totals
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, raw_scratch
from mmvram_kernels.cpu.scatter.tables import are_lines, as_table
from mmvram_kernels.cpu.simd.elements import INT64, bits_of_number, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.operators import Total, combine, identity
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    Address,
    address_of,
    advance,
    clear,
    pointer,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.row_totals import Ending
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.sort.group import plan_group
from mmvram_kernels.cpu.tile.lines import fold
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    TILE,
    Access,
    Geometry,
    Strided,
    TileView,
    commit_rows,
    fetch_rows,
    locate,
    reading,
    reserve_rows,
    tile_view,
    writing,
)
from mmvram_kernels.interface import KernelChoice, Positions, Step, Totals, View
from mmvram_kernels.passes import plan_by_grouping

_CACHED_TOTALS, _FEWEST_COLUMNS, _MOST_COLUMNS = 1 << 15, 16, 512
_TERM_COST = 3
_ROWS = Geometry(1, 1, 0, ALONG_INNER)


class _Plan(NamedTuple):
    x: Access
    index: Access
    out: Access
    positions: Access
    in_pairs: int
    """Whether a running total keeps its rounding error, for want of a wider type."""
    total_blocks: int


class _Tables(NamedTuple):
    x: Strided
    index: Strided
    out: Strided
    positions: Strided
    count: int
    """Of segments."""
    of_lines: int
    is_shared: int
    """Whether the index is one row for all the lines. Only then may it hold -1."""
    ending: Ending


class _Job(NamedTuple):
    tables: _Tables
    x: TileView
    index: TileView
    out: TileView
    positions: TileView
    in_pairs: int
    block: int
    """Its number of sequences."""
    num_blocks: int
    """In each table."""
    scratch: Address
    scratch_step: int
    """From one thread's to the next."""


class _Running(NamedTuple):
    """A block's totals so far, laid out as its part of `out` is."""

    highs: Any
    lows: Any
    marks: Any
    """Each one's number of terms, or the position of its extreme plus one."""
    pitch: int


def plan_scatter_totals(totals: Totals, choice: KernelChoice) -> Step:
    """`step(out, index, x, None, empty, positions=None)` is `plan_totals`' step, for segments in any order.

    The index has the type `totals.offsets`. It is a contiguous vector, in which -1 is no segment, or a view
    like x, in which every element has one. There is at least one segment, and no logsumexp.
    """
    dtype, operator = totals.accumulator, totals.operator
    adds_floats = operator.name == "sum" and dtype.is_floating_point
    accesses = reading(totals.x, dtype), reading(totals.offsets, torch.int64), writing(totals.out, dtype)
    worker = pool.worker(total_blocks, dtype, torch.float64 if adds_floats else dtype, operator)
    plan = _Plan(*accesses, writing(torch.int64, torch.int64), adds_floats and dtype is torch.float64, worker)
    enter = functools.cache(lambda: entry(_total, plan))
    by_grouping, divides = plan_by_grouping(plan_group, plan_totals, totals, choice), totals.reduce == "mean"

    def total(
        out: View | None, index: Any, x: View, _: None, empty: Any, at: Positions | None = None
    ) -> None:
        of_lines, is_shared = are_lines(x), type(index) is not View
        if is_shared and not of_lines:
            by_grouping(out, index, x, None, empty, at)
            return
        numbers = (index.data_ptr(), 0, 0, 1, 1, 1, x.n) if is_shared else as_table(index, of_lines)
        results = *as_table(out, of_lines), *as_table(at and at.view, of_lines), (out or at.view).n  # type: ignore[union-attr]
        filling = (0, 0) if empty is None else (1, bits_of_number(empty, dtype))
        options = of_lines, is_shared, divides, *filling, at.empty if at else 0
        enter()(*as_table(x, of_lines), *numbers, *results, *options, torch.get_num_threads())

    return total


@routine
def _total(plan: _Plan, tables: _Tables, threads: int, call: Any) -> int:
    """Blocks may follow the number of threads, since each sequence is taken in order in any of them."""
    x = tables.x
    if tables.of_lines:
        sequences, block = x.n, min(max(TILE // max(x.inner, tables.count), 1), x.n)
    else:
        fitting = min(_CACHED_TOTALS // tables.count, ceil_div(x.inner * x.outer, threads), _MOST_COLUMNS)
        sequences, block = x.inner, min(ceil_div(max(fitting, 1), _FEWEST_COLUMNS) * _FEWEST_COLUMNS, x.inner)
    num_blocks, step = ceil_div(sequences, block), 3 * 8 * block * tables.count + CACHE_LINE
    job = _Job(
        tables,
        tile_view(call, x, plan.x, _ROWS),
        tile_view(call, tables.index, plan.index, _ROWS),
        tile_view(call, tables.out, plan.out, _ROWS),
        tile_view(call, tables.positions, plan.positions, _ROWS),
        plan.in_pairs,
        block,
        num_blocks,
        raw_scratch(call, min(threads, x.outer * num_blocks) * step),
        step,
    )
    work = min(
        _TERM_COST * x.outer * x.n * x.inner, min(threads, x.outer * num_blocks) * pool.WORK_PER_THREAD
    )
    launch(call, plan.total_blocks, spill(job), work)
    return 0


@inlined
def _has_marks(job: _Job) -> bool:
    return job.tables.ending.fills != 0 or job.positions.address != 0


@routine
def _take_row(
    job: _Job, running: _Running, terms: Any, numbers: Any, width: int, steps: tuple, types: tuple, op: Any
) -> bool:
    """`steps` lead to a term's total and to its position. It returns False if an index is bad."""
    (origin, number_step, slot_step, position, position_step), (element, wide) = steps, types
    count, highs, marks = job.tables.count, running.highs, running.marks
    in_pairs, locates, counts = job.in_pairs, job.positions.address, job.tables.ending.fills
    for i in range(width):
        if not 0 <= numbers[i] < count:
            if numbers[i] == -1 and job.tables.is_shared:
                continue
            return False
        slot, term = origin + numbers[i] * number_step + i * slot_step, convert(terms[i], element, wide)
        old = highs[slot]
        if in_pairs:
            highs[slot], running.lows[slot] = fold(Total(old, running.lows[slot]), term, op)
        else:
            highs[slot] = combine(term, old, op)
        if locates:  # the first tie stays, and so does the first NaN
            wins = (marks[slot] == 0) | ((highs[slot] != old) & (old == old))
            marks[slot] = position + i * position_step + 1 if wins else marks[slot]
        elif counts:
            marks[slot] += 1
    return True


@inlined
def _take_block(job: _Job, running: _Running, corner: tuple, buffers: tuple, types: tuple, op: Any) -> bool:
    """`corner` is the block's table, first row and first column, and its rows and columns."""
    (outer, top, left, height, breadth), tables = corner, job.tables
    piece = min(breadth, TILE)
    for row in range(0, height, TILE // piece):
        for column in range(0, breadth, piece):
            rows, width = min(TILE // piece, height - row), min(piece, breadth - column)
            terms = fetch_rows(job.x, locate(job.x, outer, top + row, left + column), rows, width, buffers[0])
            address = locate(job.index, outer, top + row, left + column)
            numbers = fetch_rows(job.index, address, 1 if tables.is_shared else rows, width, buffers[1])
            for i in range(rows):
                if tables.of_lines:
                    steps = (row + i) * running.pitch, int64(1), int64(0), column, int64(1)
                else:
                    steps = column, running.pitch, int64(1), row + i, int64(0)
                own = advance(numbers, 0 if tables.is_shared else i * width)
                if not _take_row(job, running, advance(terms, i * width), own, width, steps, types, op):
                    return False
    return True


@inlined
def _store_block(job: _Job, running: _Running, corner: tuple, buffers: tuple, element: Any) -> None:
    (outer, top, left, height, breadth), ending = corner, job.tables.ending
    word = stack(INT64, 1)
    word[0] = ending.empty
    empty, piece = pointer(address_of(word), element)[0], min(breadth, TILE)
    for row in range(0, height, TILE // piece):
        for column in range(0, breadth, piece):
            rows, width = min(TILE // piece, height - row), min(piece, breadth - column)
            first = row * breadth + column
            highs, marks = advance(running.highs, first), advance(running.marks, first)
            if job.out.address:
                address = locate(job.out, outer, top + row, left + column)
                results = reserve_rows(job.out, address, rows, width, buffers[0])
                for i in range(rows * width if ending.divides else 0):
                    highs[i] = highs[i] / max(marks[i], 1)
                for i in range(rows * width):
                    results[i] = highs[i]
                for i in range(rows * width if ending.fills else 0):
                    results[i] = results[i] if marks[i] else empty
                commit_rows(job.out, address, rows, width, buffers[0])
            if job.positions.address:
                address = locate(job.positions, outer, top + row, left + column)
                places = reserve_rows(job.positions, address, rows, width, buffers[1])
                for i in range(rows * width):
                    places[i] = marks[i] - 1 if marks[i] else ending.empty_position
                commit_rows(job.positions, address, rows, width, buffers[1])


@routine
def total_blocks(job: _Job, control: Any, element: Any, wide: Any, op: Any) -> None:
    """One task totals one block of sequences."""
    buffers, tables, x = (stack(element, TILE), stack(INT64, TILE)), job.tables, job.tables.x
    own, room = job.scratch + pool.thread_number(control) * job.scratch_step, 8 * job.block * tables.count
    for task in pool.claim_tasks(control, x.outer * job.num_blocks, 1):
        outer, first = task // job.num_blocks, task % job.num_blocks * job.block
        size = min(job.block, (x.n if tables.of_lines else x.inner) - first)
        if tables.of_lines:
            given, wanted = (
                (outer, first, int64(0), size, x.inner),
                (outer, first, int64(0), size, tables.count),
            )
        else:
            given, wanted = (outer, int64(0), first, x.n, size), (outer, int64(0), first, tables.count, size)
        running = _Running(
            pointer(own, wide), pointer(own + room, wide), pointer(own + 2 * room, INT64), wanted[4]
        )
        for slot in range(size * tables.count):
            running.highs[slot] = identity(running.highs, op)
        clear(running.lows, size * tables.count if job.in_pairs else 0)
        clear(running.marks, size * tables.count if _has_marks(job) else 0)
        if not _take_block(job, running, given, buffers, (element, wide), op):
            pool.report_bad_index(control)
            return
        _store_block(job, running, wanted, buffers, element)
