"""Finds a matrix's panels, and divides its work into tiles: this back end's analysis, an `interface.Layout`.

A tile is one program's work: up to `height` rows, and up to ROW_SPLIT entries of each. Longer rows are cut
into *row splits*, whose tiles come first in the table. Kernels clamp all that they read, since the indices
may have changed since the analysis.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.interface import BadIndexError, Layout, Step

CHAIN = tl.constexpr(32)
"""Entries that one product takes. With a row split's 16 products, a term meets under 64 roundings."""
ROW_SPLIT = tl.constexpr(512)
LOOSE, SAME, SHIFTED = (tl.constexpr(kind) for kind in range(3))
"""How a tile's rows relate: not at all, by having the same columns, or by each being one further right."""
FIRST_ROW, NUM_ROWS, FIRST_ENTRY, LONGEST, KIND, NUM_SPLITS, FIELDS = (tl.constexpr(i) for i in range(7))
"""The columns of the table of tiles, and their number. Entries are counted from the start of each row."""

_HEIGHTS = (16, 32, 64)
_SHORTEST_PANEL = 8
_MOST_PADDING = 8
# Enough for 128-bit accesses to values of 16 bits.
_COLUMN_RUN = 8


class Table(NamedTuple):
    """A matrix's structure and tiles as a kernel argument."""

    crow: Any
    col: Any
    tiles: Any
    num_tiles: Any
    num_rows: Any
    num_stored: Any
    last_column: Any


class Tile(NamedTuple):
    """Where a tile's entries lie among the stored values."""

    starts: Any
    """[height, 1]: each row's first entry."""
    counts: Any
    """[height, 1]: how many entries each row has in the tile."""
    first_start: Any
    first_count: Any
    """The start and the count of the first row, whose columns stand for a whole panel's."""
    longest: Any
    kind: Any


def is_usable(layout: Layout | None) -> bool:
    return layout is not None and layout.panels is None and layout.height > 0


def table_of(crow: Tensor, col: Tensor, columns: int, layout: Layout) -> Table:
    last_column = min(columns - 1, torch.iinfo(col.dtype).max)
    return Table(
        crow, col, layout.tiles, layout.tiles.numel() // FIELDS.value, len(crow) - 1, len(col), last_column
    )


def plan_check(gpu: Gpu) -> Step:
    """`step(table, config)` checks the indices, if the kernel that has this config cannot."""
    launch = launcher(gpu, check_kernel)
    checking = Config(max(_HEIGHTS), CHAIN.value, tiles=1, s=0)

    def check(table: Table, config: Config) -> None:
        if not config.asserts:
            launch(checking, table.num_tiles, table)

    return check


def plan_analysis(gpu: Gpu, col: torch.dtype) -> Step:
    return _analyse


def _analyse(crow: Tensor, col: Tensor, columns: int) -> Layout:
    crow, nothing = crow.long(), Layout(crow.new_empty((0, FIELDS.value), dtype=torch.int64), None, 0, 0, 1)
    lengths = crow.diff()
    if (crow[0] != 0) | (crow[-1] != len(col)) | (lengths < 0).any():
        raise BadIndexError
    if len(col) == 0:
        return nothing
    starts_row = torch.zeros(len(col) + 1, dtype=torch.bool, device=col.device).index_fill_(0, crow, True)
    if (col.min() < 0) | (col.max().long() >= columns) | ((col[1:] <= col[:-1]) & ~starts_row[1:-1]).any():
        raise BadIndexError
    firsts, heights, kinds = _stretches(_links(crow, col, lengths))
    entries = lengths[firsts] * (kinds != LOOSE.value)
    # A tile costs its rows, and about 16 more for its share of x.
    height = min(_HEIGHTS, key=lambda h: int((_parts(heights, h) * (h + 16) * entries).sum()))
    tiles = _tiles(firsts, heights, kinds, lengths, height)
    padded = height * CHAIN.value * _parts(tiles[:, LONGEST.value], CHAIN.value).sum()
    if (2 * (heights * entries).sum() < len(col)) | (padded > _MOST_PADDING * len(col)):
        return nothing
    column_run = 1 if (lengths % _COLUMN_RUN).any() else _COLUMN_RUN
    return Layout(tiles, None, height, height * int((tiles[:, NUM_SPLITS.value] > 1).sum()), column_run)


def _links(crow: Tensor, col: Tensor, lengths: Tensor) -> Tensor:
    """How each row relates to the one before it."""
    counter = torch.int32 if len(col) < 2**31 else torch.int64
    above = torch.arange(len(col), dtype=counter, device=col.device)
    above -= lengths.to(counter).repeat_interleave(lengths, output_size=len(col))
    shifts = col - col.index_select(0, above.clamp_(min=0))
    changes = (shifts != shifts.roll(1)).cumsum(0, dtype=counter)
    first = crow[:-1].clamp(max=len(col) - 1)
    last = (crow[1:] - 1).clamp(min=0)
    alike = (lengths == lengths.roll(1)) & (lengths > 0) & (changes[first] == changes[last])
    alike[0] = False
    return alike * ((shifts[first] == 0) * SAME.value + (shifts[first] == 1) * SHIFTED.value)


def _stretches(links: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first row, height and kind of each panel, and of each stretch of other rows."""

    def heights_of(firsts: Tensor) -> Tensor:
        return firsts.diff(append=firsts.new_full((1,), len(links)))

    before = links.roll(1)
    firsts = ((links == LOOSE.value) | ((links != before) & (before != LOOSE.value))).nonzero().squeeze(1)
    kinds = links.roll(-1)[firsts] * (heights_of(firsts) >= _SHORTEST_PANEL)
    separate = (kinds != LOOSE.value) | (kinds.roll(1) != LOOSE.value) | (firsts == 0)
    return firsts[separate], heights_of(firsts[separate]), kinds[separate]


def _parts(sizes: Tensor, most: int) -> Tensor:
    """How many parts of at most `most` each size takes. Even a size of 0 takes one."""
    return (sizes - 1).clamp(min=0) // most + 1


def _numbered(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For `counts[i]` parts of each i: that i, and the part's number."""
    owners = torch.repeat_interleave(counts)
    return owners, torch.arange(len(owners), device=counts.device) - (counts.cumsum(0) - counts)[owners]


def _tiles(firsts: Tensor, heights: Tensor, kinds: Tensor, lengths: Tensor, height: int) -> Tensor:
    """Makes the table of tiles, with the row splits first."""
    stretch, number = _numbered(_parts(heights, height))
    rows = firsts[stretch] + number * height
    heights = (heights[stretch] - number * height).clamp(max=height)
    longest = torch.zeros_like(rows).scatter_reduce_(0, torch.repeat_interleave(heights), lengths, "amax")
    splits = _parts(longest, ROW_SPLIT.value)
    whole, number = _numbered(splits)
    counts = (longest[whole] - number * ROW_SPLIT.value).clamp(max=ROW_SPLIT.value)
    fields = (
        rows[whole],
        heights[whole],
        number * ROW_SPLIT.value,
        counts,
        kinds[stretch][whole],
        splits[whole],
    )
    return torch.stack(fields, 1)[torch.argsort((fields[NUM_SPLITS.value] == 1).int(), stable=True)]


@triton.jit
def rows_of(table: Table, number: tl.tensor, HEIGHT: tl.constexpr) -> tl.tuple:
    """A tile's first row, and how many it has."""
    fields = table.tiles + number * FIELDS
    row = tl.minimum(tl.maximum(tl.load(fields + FIRST_ROW), 0), table.num_rows - 1)
    return row, tl.minimum(tl.minimum(tl.load(fields + NUM_ROWS), table.num_rows - row), HEIGHT).to(tl.int32)


@triton.jit
def _entries(
    table: Table, row: tl.tensor, first: tl.tensor, live: tl.tensor, COLUMN_RUN: tl.constexpr
) -> tl.tuple:
    """Gives where each row's entries in this tile start, and how many there are."""
    start = tl.load(table.crow + row, live, 0).to(tl.int64)
    stop = tl.load(table.crow + row + 1, live, 0)
    valid = (start >= 0) & (start <= stop) & (stop <= table.num_stored)
    tl.device_assert(valid, "mmvram: crow must be sorted, and end at the number of stored values")
    count = tl.where(valid, tl.minimum(tl.maximum(stop - start - first, 0), ROW_SPLIT), 0).to(tl.int32)
    # Both are multiples of RUN already. Rounding tells the compiler, which can then use wide accesses.
    return (start + first) // COLUMN_RUN * COLUMN_RUN, count // COLUMN_RUN * COLUMN_RUN


@triton.jit
def open_tile(table: Table, number: tl.tensor, HEIGHT: tl.constexpr, COLUMN_RUN: tl.constexpr) -> Tile:
    """Reads a tile's row of the table, and its rows' pointers."""
    fields = table.tiles + number * FIELDS
    row, height = rows_of(table, number, HEIGHT)
    first = tl.minimum(tl.maximum(tl.load(fields + FIRST_ENTRY), 0), table.num_stored)
    i = tl.arange(0, HEIGHT)[:, None]
    starts, counts = _entries(table, row + i, first, i < height, COLUMN_RUN)
    first_start, first_count = _entries(table, row, first, height > 0, COLUMN_RUN)
    return Tile(
        starts,
        counts,
        first_start,
        first_count,
        tl.minimum(tl.load(fields + LONGEST), ROW_SPLIT).to(tl.int32),
        tl.load(fields + KIND),
    )


@triton.jit
def _valid(table: Table, columns: tl.tensor) -> tl.tensor:
    """Asserts that the columns exist, and clamps them."""
    # Unsigned, so that one comparison also catches a negative column.
    UNSIGNED: tl.constexpr = tl.uint64 if columns.dtype.is_int64() else tl.uint32
    unsigned = columns.to(UNSIGNED, bitcast=True)
    clamped = tl.minimum(unsigned, tl.cast(table.last_column, UNSIGNED))
    tl.device_assert(clamped == unsigned, "mmvram: col must index x")
    return clamped.to(tl.int64)


@triton.jit
def shared_columns(table: Table, tile: Tile, k: tl.tensor) -> tl.tensor:
    """The columns of entries k, in a tile of the kind SAME."""
    return _valid(table, tl.load(table.col + tile.first_start + k, k < tile.first_count, 0))


@triton.jit
def own_columns(table: Table, tile: Tile, k: tl.tensor) -> tl.tensor:
    """The columns of entries k in each row. A panel reads only its first row's."""
    loose, wanted = tile.kind == LOOSE, k < tile.counts
    columns = tl.load(
        table.col + tl.where(loose, tile.starts, tile.first_start) + k,
        wanted & (loose | (k < tile.first_count)),
        0,
    )
    shift = tl.where(wanted & (tile.kind == SHIFTED), tl.arange(0, tile.starts.shape[0])[:, None], 0)
    return _valid(table, columns + shift)


@triton.jit(do_not_specialize=["first_program"])
def check_kernel(first_program: tl.int64, table: Table, CONFIG: tl.constexpr) -> None:
    """Reads each index that a product would, for the assertions alone."""
    tile = open_tile(table, first_program + tl.program_id(0), CONFIG.rows, 1)
    if tile.kind == SAME:
        shared_columns(table, tile, tl.arange(0, ROW_SPLIT))
    else:
        for first in range(0, tile.longest, CONFIG.columns):
            own_columns(table, tile, first + tl.arange(0, CONFIG.columns)[None, :])
