"""Finds a matrix's panels, and partitions its work into tiles: this back end's analysis, a `Layout`.

`panels` has a code for the first row of each panel: its height and kind. `tiles` has a `RowTile` in each row.
Kernels trust neither, since the indices may have changed since the analysis.
"""

import array
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import bad_index, entry, launch
from mmvram_kernels.cpu.segments.indices import Indices, check_order, index_at, indices_of
from mmvram_kernels.cpu.segments.merge_path import MergePath, chunk_start, path_of_offsets
from mmvram_kernels.cpu.segments.partition import LINE_CHUNK
from mmvram_kernels.cpu.simd.elements import INT16, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, read_struct, spill
from mmvram_kernels.cpu.tile.lines import fold, no_carry
from mmvram_kernels.interface import Layout, Step

ROW_SPLIT = 4096
"""The most columns of a row that one tile takes."""
TALLEST = 64
"""The most rows in a panel with the same columns."""

ANALYSIS_DISCOUNT = 8
"""An analysis takes threads only when it is large. Beside a busy BLAS, waking one costs milliseconds."""

SCATTERED, CONSECUTIVE, SHIFTED = range(3)
"""Kinds of panel. A row that is like no other is a panel of one."""
_KIND_BITS = 2
# Before rows are grouped, each has these bits in place of a code.
_IS_CONSECUTIVE, _SAME_AS_BEFORE, _SHIFTED_FROM_BEFORE = 1, 2, 4

_LARGEST_INDEX = {dtype: torch.iinfo(dtype).max for dtype in (torch.int32, torch.int64)}
_TALLEST_SHIFTED = 512
# A lower panel shares too few loads of x among its rows to beat the row engine.
_LOWEST_BLOCK = 8
_SMALLEST_TILE, _FEWEST_TILES = 2048, 64
# Rough cycles of SpMV. By panels: for a panel, a row, a vector of values and a vector gathered.
_PANEL_COST, _ROW_COST, _VECTOR_COST, _GATHER_COST = 24, 4, 1, 10
# As a segmented sum: for a row and for a vector of values.
_PLAIN_ROW_COST, _PLAIN_VECTOR_COST = 5, 8


class RowTile(NamedTuple):
    """One task's work: the rows from `row` to `stop`, or one row split of a long panel."""

    row: int
    stop: int
    first: int
    """The first entry that it takes of each row."""
    slot: int
    """Where a row split leaves its sums. It is -1 in a tile of whole rows."""


_ROW_TILE = compiler.blank(RowTile)
_TILE_WORDS = len(RowTile._fields)


class Structure(NamedTuple):
    """A matrix's indices and analysis, as workers take them."""

    crow: Indices
    col: Address
    stored: int
    last_column: int
    panels: Address
    tiles: Address
    num_tiles: int
    slots: int


class Panel(NamedTuple):
    """The part of a panel that lies in one tile."""

    height: int
    """Zero if the indices are bad."""
    kind: int
    start: int
    """The tile's first entry of the first row."""
    pitch: int
    entries: int
    """How many the tile takes of each row."""


class _Comparison(NamedTuple):
    path: MergePath
    col: Address
    last_column: int
    links: Address


class _Grouping(NamedTuple):
    crow: Indices
    stored: int
    panels: Address
    chunk_size: int
    tiles: Address
    totals: Address


class _Plan(NamedTuple):
    check_order: int
    compare_rows: int
    group_rows: int


def plan_analysis(col: torch.dtype) -> Step:
    """`step(crow, col, columns)` gives a `Layout`. Columns that do not rise along each row count as bad.

    It waits for a GPU.
    """
    enter = entry(
        _partition, _Plan(pool.worker(check_order), pool.worker(compare_rows, col), pool.worker(group_rows))
    )

    def analyse(crow: Tensor, col: Tensor, columns: int) -> Layout:
        stored = col.numel()
        work = col.numel() + crow.numel() - 1
        chunk_size = min(max(work // _FEWEST_TILES, _SMALLEST_TILE), LINE_CHUNK)
        panels = crow.new_empty(crow.numel() - 1, dtype=torch.int16)
        # A long row makes under two row splits per ROW_SPLIT entries, and may end the tile before it early.
        tiles = crow.new_empty(
            (work // chunk_size + 3 * stored // ROW_SPLIT + 2, _TILE_WORDS), dtype=torch.int64
        )
        totals = array.array("q", [0, 0, 0, 0])
        grouping = *indices_of(crow), stored, panels.data_ptr(), chunk_size, tiles.data_ptr()
        enter(*grouping, totals.buffer_info()[0], col.data_ptr(), columns - 1)
        count, slots, pays, in_blocks = totals
        return Layout(tiles[:count].clone(), panels, TALLEST * pays, slots, 1, 2 * in_blocks > stored)

    return analyse


def structure_of(crow: Tensor, col: Tensor, columns: int, layout: Layout) -> tuple[int, ...]:
    """The fields of a `Structure`, for a layout that this back end has made."""
    assert layout.panels is not None
    last_column = min(columns - 1, _LARGEST_INDEX[col.dtype])
    tiles = layout.tiles.data_ptr(), layout.tiles.numel() // _TILE_WORDS, layout.slots
    return *indices_of(crow), col.data_ptr(), col.numel(), last_column, layout.panels.data_ptr(), *tiles


@routine
def _partition(plan: _Plan, job: _Grouping, col: int, last_column: int, call: Any) -> int:
    path = path_of_offsets(call, job.crow, job.stored, int64(0))
    if path.last - path.first != job.stored:
        return bad_index(call)
    launch(call, plan.check_order, spill(job.crow), job.crow.length // ANALYSIS_DISCOUNT)
    comparison = _Comparison(path, col, last_column, job.panels)
    launch(call, plan.compare_rows, spill(comparison), path.work // ANALYSIS_DISCOUNT)
    launch(call, plan.group_rows, spill(job), int64(0))
    return 0


@inlined
def _link(col: Any, before: int, start: int, stop: int) -> int:
    """How a row that is not empty relates to the one before it."""
    length = stop - start
    link = _IS_CONSECUTIVE * (col[stop - 1] - col[start] == stop - 1 - start)
    if start - before != length:
        return link
    shift, differences = col[start] - col[before], 0
    if not 0 <= shift <= 1 or col[stop - 1] - col[start - 1] != shift:
        return link
    for k in range(start + 1, 0 if link else stop - 1):  # consecutive columns are fixed by their ends
        differences |= col[k] - col[k - length] - shift
    return link if differences else link | _SAME_AS_BEFORE << shift


@routine
def compare_rows(job: _Comparison, control: Any, index: Any) -> None:
    """One task checks a chunk's columns, and notes how each of its rows relates to the one before."""
    crow = job.path.offsets
    col = pointer(job.col, index)
    links = pointer(job.links, INT16)
    for work in pool.claim_chunks(control, job.path.work, LINE_CHUNK):
        first = chunk_start(job.path, work // LINE_CHUNK, LINE_CHUNK)[0]
        last = chunk_start(job.path, work // LINE_CHUNK + 1, LINE_CHUNK)[0]
        before = index_at(crow, max(first - 1, 0))
        start = index_at(crow, first)
        # Columns may fall only where a row starts.
        begin, faults = start, 0
        for k in range(start + 1, index_at(crow, last)):
            faults += col[k] <= col[k - 1]
        for row in range(first, last):
            stop = index_at(crow, row + 1)
            if start == stop:
                links[row] = _SAME_AS_BEFORE * (before == start)
            else:
                faults -= start > begin and col[start] <= col[start - 1]
                faults += col[start] < 0 or col[stop - 1] > job.last_column
                links[row] = _link(col, before, start, stop)
            before, start = start, stop
        if faults:
            pool.report_bad_index(control)


@inlined
def _linked(links: Any, row: int, stop: int, link: int) -> int:
    height = 1
    while row + height < stop and links[row + height] & link:
        height += 1
    return height


@inlined
def _next_panel(job: _Grouping, row: int, start: int, length: int) -> tuple[int, int]:
    """The height and kind of the panel that starts at a row."""
    links = pointer(job.panels, INT16)
    rows = job.crow.length - 1
    if row + 1 < rows and links[row + 1] & _SHIFTED_FROM_BEFORE and length <= ROW_SPLIT:
        # Its rows go LANES at a time, and their last vectors read past them.
        most = min(_TALLEST_SHIFTED, LINE_CHUNK // length & -LANES, (job.stored - LANES - start) // length)
        height = _linked(links, row, min(row + most, rows), _SHIFTED_FROM_BEFORE)
        if height >= LANES:
            return height, SHIFTED
    height = _linked(links, row, min(row + TALLEST, rows), _SAME_AS_BEFORE)
    return height, CONSECUTIVE if links[row] & _IS_CONSECUTIVE else SCATTERED


@inlined
def _add_tile(job: _Grouping, count: int, row: int, stop: int, first: int, slot: int) -> int:
    tile = advance(pointer(job.tiles, INT64), count * _TILE_WORDS)
    tile[0], tile[1], tile[2], tile[3] = row, stop, first, slot
    return count + (row < stop)


@routine
def group_rows(job: _Grouping, control: Any) -> None:
    """On one thread, groups the rows into panels and tiles, and estimates whether panels pay."""
    rows = job.crow.length - 1
    row = 0
    opened = 0
    work = 0
    count = 0
    slots = 0
    cost = 0
    in_blocks = 0
    while row < rows:
        start = index_at(job.crow, row)
        length = index_at(job.crow, row + 1) - start
        height, kind = _next_panel(job, row, start, length)
        pointer(job.panels, INT16)[row] = height << _KIND_BITS | kind
        vectors = (length + LANES - 1) // LANES
        cost += _PANEL_COST + height * (_ROW_COST + vectors * _VECTOR_COST)
        cost += vectors * _GATHER_COST * (kind == SCATTERED)
        in_blocks += height * length * (kind != SHIFTED and height >= _LOWEST_BLOCK)
        if length > ROW_SPLIT:
            count = _add_tile(job, count, opened, row, 0, -1)
            for first in range(0, length, ROW_SPLIT):
                count = _add_tile(job, count, row, row + height, first, slots)
                slots = slots + height
            opened, work = row + height, 0
        else:
            work += height * (length + 1)
        row += height
        if work >= job.chunk_size or row == rows:
            count = _add_tile(job, count, opened, row, 0, -1)
            opened = row
            work = 0
    totals = pointer(job.totals, INT64)
    plain = rows * _PLAIN_ROW_COST + job.stored * _PLAIN_VECTOR_COST // LANES
    totals[0], totals[1], totals[2], totals[3] = count, slots, 3 * cost < 2 * plain, in_blocks


@inlined
def tile_at(structure: Structure, number: int) -> tuple[RowTile, bool]:
    """Gives a tile, and whether it is valid."""
    tile = read_struct(structure.tiles + 8 * _TILE_WORDS * number, _ROW_TILE)
    fits = tile.slot < 0 or tile.slot <= structure.slots - (tile.stop - tile.row)
    return tile, fits and 0 <= tile.row <= tile.stop < structure.crow.length and tile.first >= 0


@inlined
def panel_at(structure: Structure, tile: RowTile, row: int) -> Panel:
    """The panel that starts at a row of a tile."""
    code = pointer(structure.panels, INT16)[row]
    height = code >> _KIND_BITS
    kind = code & (1 << _KIND_BITS) - 1
    start = index_at(structure.crow, row)
    stop = index_at(structure.crow, row + 1)
    pitch = stop - start
    valid = (
        0 <= start <= stop <= structure.stored
        and 0 < height <= (min(TALLEST, tile.stop - row) if kind != SHIFTED else tile.stop - row)
        and start + height * pitch + LANES * (kind == SHIFTED) <= structure.stored
        and tile.first <= pitch
    )
    return Panel(height * valid, kind, start + tile.first, pitch, min(pitch - tile.first, ROW_SPLIT))


@inlined
def all_within(col: Any, count: int, largest: int) -> bool:
    lowest = highest = col[0] if count else 0
    for k in range(count):
        lowest = min(lowest, col[k])
        highest = max(highest, col[k])
    return lowest >= 0 and highest <= largest


@routine
def fix_up_splits(structure: Structure, sums: Any, out: Any, width: int) -> None:
    """Adds up the row splits of each long row, in order. Every tile has been found valid."""
    for number in range(structure.num_tiles):
        tile, _ = tile_at(structure, number)
        if tile.slot < 0 or tile.first:
            continue
        length = index_at(structure.crow, tile.row + 1) - index_at(structure.crow, tile.row)
        size = (tile.stop - tile.row) * width
        first = tile.slot * width
        stop = min(first + (length + ROW_SPLIT - 1) // ROW_SPLIT * size, structure.slots * width)
        for i in range(size):
            total = no_carry(sums, ADD)
            for at in range(first + i, stop, size):
                total = fold(total, sums[at], ADD)
            out[tile.row * width + i] = total.high
