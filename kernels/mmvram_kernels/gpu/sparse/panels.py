"""Finds a matrix's panels, and cuts its work into tiles: this back end's `interface.Layout`.

A tile is one program's work: up to `height` rows, and up to PIECE entries of each. The pieces of long rows
come first in the table. Kernels clamp all that they read, since the indices may have been changed since.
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
"""Entries that one product takes. With a piece's 16 products, a term meets under 64 roundings."""
PIECE = tl.constexpr(512)
LOOSE, SAME, SHIFTED = (tl.constexpr(kind) for kind in range(3))
"""How the rows of a tile relate."""
FIELDS = tl.constexpr(6)
"""A tile's first row, height, first entry, most entries of a row, kind, and its rows' number of pieces."""

_HEIGHTS = (16, 32, 64)
_SHORTEST_PANEL = 8
_MOST_PADDING = 8
# Enough for 128-bit accesses to values of 16 bits.
_RUN = 8


class Table(NamedTuple):
    """A matrix's structure and tiles as a kernel argument."""

    crow: Any
    col: Any
    tiles: Any
    tile_count: Any
    rows: Any
    stored: Any
    last_column: Any


def is_usable(layout: Layout | None) -> bool:
    return layout is not None and layout.panels is None and layout.height > 0


def table_of(crow: Tensor, col: Tensor, columns: int, layout: Layout) -> Table:
    last_column = min(columns - 1, torch.iinfo(col.dtype).max)
    return Table(
        crow, col, layout.tiles, layout.tiles.numel() // FIELDS.value, len(crow) - 1, len(col), last_column
    )


def plan_check(gpu: Gpu) -> Step:
    """`step(table, config)` checks the indices, if the kernel that has this config cannot."""
    launch, checking = launcher(gpu, check_tiles), Config(max(_HEIGHTS), CHAIN.value, tiles=1, s=0)

    def check(table: Table, config: Config) -> None:
        if not config.asserts:
            launch(checking, table.tile_count, table)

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
    padded = height * CHAIN.value * _parts(tiles[:, 3], CHAIN.value).sum()
    if (2 * (heights * entries).sum() < len(col)) | (padded > _MOST_PADDING * len(col)):
        return nothing
    run = 1 if (lengths % _RUN).any() else _RUN
    return Layout(tiles, None, height, height * int((tiles[:, 5] > 1).sum()), run)


def _links(crow: Tensor, col: Tensor, lengths: Tensor) -> Tensor:
    """How each row relates to the one before it."""
    counter = torch.int32 if len(col) < 2**31 else torch.int64
    above = torch.arange(len(col), dtype=counter, device=col.device)
    above -= lengths.to(counter).repeat_interleave(lengths, output_size=len(col))
    shifts = col - col.index_select(0, above.clamp_(min=0))
    changes = (shifts != shifts.roll(1)).cumsum(0, dtype=counter)
    first, last = crow[:-1].clamp(max=len(col) - 1), (crow[1:] - 1).clamp(min=0)
    alike = (lengths == lengths.roll(1)) & (lengths > 0) & (changes[first] == changes[last])
    alike[0] = False
    return alike * ((shifts[first] == 0) * SAME.value + (shifts[first] == 1) * SHIFTED.value)


def _stretches(links: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first row, height and kind of each panel, and of each run of other rows."""

    def heights_of(firsts: Tensor) -> Tensor:
        return firsts.diff(append=firsts.new_full((1,), len(links)))

    before = links.roll(1)
    firsts = ((links == LOOSE.value) | ((links != before) & (before != LOOSE.value))).nonzero().squeeze(1)
    kinds = links.roll(-1)[firsts] * (heights_of(firsts) >= _SHORTEST_PANEL)
    separate = (kinds != LOOSE.value) | (kinds.roll(1) != LOOSE.value) | (firsts == 0)
    return firsts[separate], heights_of(firsts[separate]), kinds[separate]


def _parts(sizes: Tensor, most: int) -> Tensor:
    """Even nothing takes one."""
    return (sizes - 1).clamp(min=0) // most + 1


def _numbered(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For `counts[i]` parts of each i: that i, and the part's number."""
    owners = torch.repeat_interleave(counts)
    return owners, torch.arange(len(owners), device=counts.device) - (counts.cumsum(0) - counts)[owners]


def _tiles(firsts: Tensor, heights: Tensor, kinds: Tensor, lengths: Tensor, height: int) -> Tensor:
    stretch, number = _numbered(_parts(heights, height))
    rows, heights = firsts[stretch] + number * height, (heights[stretch] - number * height).clamp(max=height)
    longest = torch.zeros_like(rows).scatter_reduce_(0, torch.repeat_interleave(heights), lengths, "amax")
    pieces = _parts(longest, PIECE.value)
    whole, number = _numbered(pieces)
    counts = (longest[whole] - number * PIECE.value).clamp(max=PIECE.value)
    fields = rows[whole], heights[whole], number * PIECE.value, counts, kinds[stretch][whole], pieces[whole]
    return torch.stack(fields, 1)[torch.argsort((fields[5] == 1).int(), stable=True)]


@triton.jit
def rows_of(table: Table, number: tl.tensor, HEIGHT: tl.constexpr) -> tl.tuple:
    """A tile's first row, and how many it has."""
    fields = table.tiles + number * FIELDS
    row = tl.minimum(tl.maximum(tl.load(fields), 0), table.rows - 1)
    return row, tl.minimum(tl.minimum(tl.load(fields + 1), table.rows - row), HEIGHT).to(tl.int32)


@triton.jit
def _entries(table: Table, row: tl.tensor, first: tl.tensor, live: tl.tensor, RUN: tl.constexpr) -> tl.tuple:
    start, stop = tl.load(table.crow + row, live, 0).to(tl.int64), tl.load(table.crow + row + 1, live, 0)
    valid = (start >= 0) & (start <= stop) & (stop <= table.stored)
    tl.device_assert(valid, "mmvram: crow must be sorted, and end at the number of stored values")
    count = tl.where(valid, tl.minimum(tl.maximum(stop - start - first, 0), PIECE), 0).to(tl.int32)
    # Both are multiples of RUN already. Rounding tells the compiler, which can then use wide accesses.
    return (start + first) // RUN * RUN, count // RUN * RUN


@triton.jit
def open_tile(table: Table, number: tl.tensor, HEIGHT: tl.constexpr, RUN: tl.constexpr) -> tl.tuple:
    """Its rows' starts and counts as [HEIGHT, 1], those of its first row, its most entries and its kind."""
    fields = table.tiles + number * FIELDS
    row, height = rows_of(table, number, HEIGHT)
    first, i = tl.minimum(tl.maximum(tl.load(fields + 2), 0), table.stored), tl.arange(0, HEIGHT)[:, None]
    starts, counts = _entries(table, row + i, first, i < height, RUN)
    lead, shared = _entries(table, row, first, height > 0, RUN)
    return (
        starts,
        counts,
        lead,
        shared,
        tl.minimum(tl.load(fields + 3), PIECE).to(tl.int32),
        tl.load(fields + 4),
    )


@triton.jit
def _valid(table: Table, columns: tl.tensor) -> tl.tensor:
    # Unsigned, so that one comparison also catches a negative column.
    UNSIGNED: tl.constexpr = tl.uint64 if columns.dtype.is_int64() else tl.uint32
    unsigned = columns.to(UNSIGNED, bitcast=True)
    clamped = tl.minimum(unsigned, tl.cast(table.last_column, UNSIGNED))
    tl.device_assert(clamped == unsigned, "mmvram: col must index x")
    return clamped.to(tl.int64)


@triton.jit
def shared_columns(table: Table, tile: tl.tuple, k: tl.tensor) -> tl.tensor:
    """Of entries k in a tile of the kind SAME."""
    return _valid(table, tl.load(table.col + tile[2] + k, k < tile[3], 0))


@triton.jit
def own_columns(table: Table, tile: tl.tuple, k: tl.tensor) -> tl.tensor:
    """Of entries k in each row. A panel reads its first row's."""
    loose, wanted = tile[5] == LOOSE, k < tile[1]
    columns = tl.load(table.col + tl.where(loose, tile[0], tile[2]) + k, wanted & (loose | (k < tile[3])), 0)
    shift = tl.where(wanted & (tile[5] == SHIFTED), tl.arange(0, tile[0].shape[0])[:, None], 0)
    return _valid(table, columns + shift)


@triton.jit(do_not_specialize=["first_program"])
def check_tiles(first_program: tl.int64, table: Table, CONFIG: tl.constexpr) -> None:
    """Reads each index that a product would, for the assertions alone."""
    tile = open_tile(table, first_program + tl.program_id(0), CONFIG.rows, 1)
    if tile[5] == SAME:
        shared_columns(table, tile, tl.arange(0, PIECE))
    else:
        for first in range(0, tile[4], CONFIG.columns):
            own_columns(table, tile, first + tl.arange(0, CONFIG.columns)[None, :])
