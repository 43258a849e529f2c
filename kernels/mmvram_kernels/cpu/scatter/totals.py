"""Totals by unsorted indices. A task takes a block of sequences in order, into running totals of its own.

Rows that share an index are grouped instead, and go to the row engine.
"""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64, uint64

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
    prefetch,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.row_totals import Ending
from mmvram_kernels.cpu.simd.vectors import ceil_div, highest_bit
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
_CACHED_BYTES, _TERMS_AHEAD = 1 << 20, 48
_MOST_CHUNKS, _SHORTEST_CHUNK, _TERMS_A_SLOT = 4, 1 << 14, 8
# A slot is a running total, then its *mark* if it needs one, and last its rounding error if it keeps that.
# The mark is the position of an extreme plus one, or else the number of terms.
_WORD = 8
_ROWS = Geometry(1, 1, 0, ALONG_INNER)


class _Plan(NamedTuple):
    x: Access
    numbers: Access
    out: Access
    positions: Access
    in_pairs: int
    """Whether a running total keeps its rounding error, for want of a wider type."""
    total_blocks: int


class _Tables(NamedTuple):
    x: Strided
    numbers: Strided
    out: Strided
    positions: Strided
    num_segments: int
    of_lines: int
    is_shared: int
    """Whether the index is one row for all the lines. Only then may it hold -1."""
    ending: Ending


class _Job(NamedTuple):
    tables: _Tables
    x: TileView
    numbers: TileView
    out: TileView
    positions: TileView
    in_pairs: int
    block: int
    """Its number of sequences."""
    num_blocks: int
    """In each table."""
    num_chunks: int
    """Only a lone line has more than one."""
    slots: Address
    """Each thread, or else each chunk, has a slot for each total of a block, laid out as `out` is."""
    slot_size: int
    slots_step: int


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
        sequences, block = x.n, min(max(TILE // max(x.inner, tables.num_segments), 1), x.n)
    else:
        fitting = min(
            _CACHED_TOTALS // tables.num_segments, ceil_div(x.inner * x.outer, threads), _MOST_COLUMNS
        )
        sequences, block = x.inner, min(ceil_div(max(fitting, 1), _FEWEST_COLUMNS) * _FEWEST_COLUMNS, x.inner)
    num_blocks, num_chunks = ceil_div(sequences, block), 1
    if tables.of_lines and x.outer * sequences == 1:
        shortest = max(_TERMS_A_SLOT * tables.num_segments, _SHORTEST_CHUNK)
        num_chunks = 1 << highest_bit(min(max(x.inner // shortest, 1), _MOST_CHUNKS))
    slot_size = _WORD * (1 + (tables.ending.fills != 0 or tables.positions.address != 0) + plan.in_pairs)
    step, busy = (
        slot_size * block * tables.num_segments + CACHE_LINE,
        min(threads, x.outer * num_blocks * num_chunks),
    )
    job = _Job(
        tables,
        tile_view(call, x, plan.x, _ROWS),
        tile_view(call, tables.numbers, plan.numbers, _ROWS),
        tile_view(call, tables.out, plan.out, _ROWS),
        tile_view(call, tables.positions, plan.positions, _ROWS),
        plan.in_pairs,
        block,
        num_blocks,
        num_chunks,
        raw_scratch(call, max(busy, num_chunks) * step),
        slot_size,
        step,
    )
    work = min(_TERM_COST * x.outer * x.n * x.inner, busy * pool.WORK_PER_THREAD)
    launch(call, plan.total_blocks, spill(job), work)
    return 0


@inlined
def _absorb(job: _Job, slot: int, term: Any, position: int, count: int, wide: Any, op: Any) -> None:
    """Takes `count` terms' total into a slot. `position` is a mark."""
    high, mark = pointer(slot, wide), pointer(slot + _WORD, INT64)
    old = high[0]
    if job.in_pairs:
        low = pointer(slot + job.slot_size - _WORD, wide)
        high[0], low[0] = fold(Total(old, low[0]), term, op)
    else:
        high[0] = combine(term, old, op)
    if job.positions.address:  # the first tie stays, and so does the first NaN
        mark[0] = position if (mark[0] == 0) | ((high[0] != old) & (old == old)) else mark[0]
    elif job.tables.ending.fills:
        mark[0] += count


@routine
def _take_row(job: _Job, terms: Any, numbers: Any, width: int, steps: tuple, types: tuple, op: Any) -> bool:
    """`steps` lead to a term's slot and to its mark. It returns False if an index is bad."""
    (origin, number_step, slot_step, mark, mark_step), (element, wide) = steps, types
    prefetched = width - _TERMS_AHEAD if job.slots_step > _CACHED_BYTES else 0
    for i in range(width):
        if i < prefetched:
            prefetch(origin + numbers[i + _TERMS_AHEAD] * number_step + (i + _TERMS_AHEAD) * slot_step)
        if uint64(numbers[i]) < uint64(job.tables.num_segments):
            slot, term = origin + numbers[i] * number_step + i * slot_step, convert(terms[i], element, wide)
            _absorb(job, slot, term, mark + i * mark_step, 1, wide, op)
        elif not (numbers[i] == -1 and job.tables.is_shared):
            return False
    return True


@inlined
def _take_block(job: _Job, slots: int, corner: tuple, buffers: tuple, types: tuple, op: Any) -> bool:
    """`corner` is the block's table, first row and first column, and its rows and columns."""
    (outer, top, left, height, breadth), tables, size = corner, job.tables, job.slot_size
    piece = min(breadth, TILE)
    for row in range(0, height, TILE // piece):
        for column in range(0, breadth, piece):
            rows, width = min(TILE // piece, height - row), min(piece, breadth - column)
            terms = fetch_rows(job.x, locate(job.x, outer, top + row, left + column), rows, width, buffers[0])
            address = locate(job.numbers, outer, top + row, left + column)
            numbers = fetch_rows(job.numbers, address, 1 if tables.is_shared else rows, width, buffers[1])
            for i in range(rows):
                if tables.of_lines:
                    steps = (
                        slots + (row + i) * tables.num_segments * size,
                        size,
                        int64(0),
                        left + column + 1,
                        int64(1),
                    )
                else:
                    steps = slots + column * size, breadth * size, size, row + i + 1, int64(0)
                own = advance(numbers, 0 if tables.is_shared else i * width)
                if not _take_row(job, advance(terms, i * width), own, width, steps, types, op):
                    return False
    return True


@inlined
def _store_block(job: _Job, slots: int, corner: tuple, buffers: tuple, types: tuple) -> None:
    (outer, top, left, height, breadth), ending, (element, wide) = corner, job.tables.ending, types
    word = stack(INT64, 1)
    word[0] = ending.empty
    empty, piece, size = pointer(address_of(word), element)[0], min(breadth, TILE), job.slot_size
    for row in range(0, height, TILE // piece):
        for column in range(0, breadth, piece):
            rows, width = min(TILE // piece, height - row), min(piece, breadth - column)
            first = slots + (row * breadth + column) * size
            if job.out.address:
                address = locate(job.out, outer, top + row, left + column)
                results = reserve_rows(job.out, address, rows, width, buffers[0])
                for i in range(rows * width):
                    total, mark = pointer(first + i * size, wide)[0], pointer(first + i * size + _WORD, INT64)
                    if ending.divides:
                        results[i] = total / max(mark[0], 1)
                    else:
                        results[i] = total
                    if ending.fills:
                        results[i] = results[i] if mark[0] else empty
                commit_rows(job.out, address, rows, width, buffers[0])
            if job.positions.address:
                address = locate(job.positions, outer, top + row, left + column)
                places = reserve_rows(job.positions, address, rows, width, buffers[1])
                for i in range(rows * width):
                    found = pointer(first + i * size + _WORD, INT64)[0]
                    places[i] = found - 1 if found else ending.empty_position
                commit_rows(job.positions, address, rows, width, buffers[1])


@inlined
def _join_chunks(job: _Job, wide: Any, op: Any) -> None:
    """Takes the later chunks' slots into the first's, in order."""
    for chunk in range(1, job.num_chunks):
        for slot in range(job.slots, job.slots + job.tables.num_segments * job.slot_size, job.slot_size):
            later = slot + chunk * job.slots_step
            mark = pointer(later + _WORD, INT64)[0]
            _absorb(job, slot, pointer(later, wide)[0], mark, mark, wide, op)


@routine
def total_blocks(job: _Job, control: Any, element: Any, wide: Any, op: Any) -> None:
    """One task totals one block of sequences, or one chunk of a lone line."""
    buffers, tables, x = (stack(element, TILE), stack(INT64, TILE)), job.tables, job.tables.x
    thread, count, types, nought = pool.thread_number(control), tables.num_segments, (element, wide), int64(0)
    for task in pool.claim_tasks(control, x.outer * job.num_blocks * job.num_chunks, 1):
        number, chunk = divmod(task, job.num_chunks)
        outer, first = number // job.num_blocks, number % job.num_blocks * job.block
        size = min(job.block, (x.n if tables.of_lines else x.inner) - first)
        if tables.of_lines:
            start, stop = x.inner * chunk // job.num_chunks, x.inner * (chunk + 1) // job.num_chunks
            given, wanted = (outer, first, start, size, stop - start), (outer, first, nought, size, count)
        else:
            given, wanted = (outer, nought, first, x.n, size), (outer, nought, first, count, size)
        slots = job.slots + (chunk if job.num_chunks > 1 else thread) * job.slots_step
        clear(pointer(slots, INT64), size * count * job.slot_size // _WORD)
        nothing = identity(pointer(slots, wide), op)
        for slot in range(size * count if nothing != 0 else 0):
            pointer(slots + slot * job.slot_size, wide)[0] = nothing
        if not _take_block(job, slots, given, buffers, types, op):
            pool.report_bad_index(control)
            return
        if job.num_chunks == 1 or pool.finishes_last(control, 1, job.num_chunks):
            _join_chunks(job, wide, op)
            _store_block(job, slots - chunk * job.slots_step, wanted, buffers, types)
