"""Where segments start and end in a tile, whichever way they are described."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.segments import ids, offsets, ranges
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.gpu.tile.tiles import Coords
from mmvram_kernels.interface import Segments, view_of

# The values of a kernel's KIND. SEQUENCE_FLAGS differ from one sequence to the next, and FLAGS are shared.
NONE, FLAGS, SEQUENCE_FLAGS, OFFSETS, IDS = (tl.constexpr(kind) for kind in range(5))


class Description(NamedTuple):
    """Segments as a kernel argument. It starts as a `Strided` of the flags, offsets or ids, and loads as one.

    It repeats those fields because Triton 3.6 mishandles nested tuples.
    """

    data: Any
    outer_stride: Any
    stride: Any
    inner_stride: Any
    per_chunk: Any
    """With offsets, the edges of the `ranges`. With flags, in a sum, their `counts`. A lone chunk may have
    None."""
    counter: Any
    """With offsets, a number whose type can count them, since a search in 32 bits is faster."""


_OFFSETS = OFFSETS.value
_KINDS = {"flags": FLAGS, "sequence flags": SEQUENCE_FLAGS, "offsets": OFFSETS, "ids": IDS}


def kind_of(segments: Segments | None) -> int:
    """The KIND to give a kernel."""
    return (NONE if segments is None else _KINDS[segments.kind]).value


def describe(kind: int, segments: Tensor, per_chunk: Any = None) -> tuple:
    """The fields of a `Description`."""
    if kind == _OFFSETS:
        return segments, 0, 1, 0, per_chunk, 0 if segments.numel() < 2**30 else 2**32
    return *view_of(segments)[:4], per_chunk, 0


def swapped(segments: Tensor | None) -> Any:
    """The same segments, for data whose outer and inner have been exchanged."""
    return segments if segments is None or segments.dim() == 1 else segments.transpose(0, 2)


@triton.jit
def range_of(
    segments: Description, num_offsets: tl.tensor, chunk: tl.tensor, KIND: tl.constexpr, CONFIG: tl.constexpr
) -> SegmentRange:
    """A chunk's segment range. Any kind but offsets gets an empty one, which means nothing."""
    if KIND == OFFSETS:
        return ranges.of_chunk(segments, num_offsets, chunk, CONFIG)
    else:
        return SegmentRange(chunk, chunk)


@triton.jit
def heads(
    segments: Description,
    coords: Coords,
    segment_range: SegmentRange,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    ROWS: tl.constexpr,
    TILE_COLUMNS: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """Which rows of a tile start a segment: [rows, 1], or [rows, columns] for SEQUENCE_FLAGS.

    In a mirrored tile, a segment starts at its last element. The first element that a scan meets may be
    marked or not.
    """
    COLUMNS: tl.constexpr = TILE_COLUMNS if KIND == SEQUENCE_FLAGS else 1
    SHIFT: tl.constexpr = 1 if MIRROR else 0
    rows = vcu.row_numbers(ROWS, MIRROR)
    if KIND == OFFSETS and TILE_COLUMNS == 1:
        found = words.unpacked(offsets.line_heads(segments, segment_range, start, ROWS, MIRROR))
    elif KIND == OFFSETS:
        found, _ = offsets.find(segments, segment_range, start + SHIFT, rows)
    elif KIND == IDS:
        if MIRROR:
            own = tiles.load_shifted(segments, coords, start, rows, 1, n, 1)
        else:
            own = tiles.load(segments, coords, start, n, ROWS, 1)
        before = tiles.load_shifted(segments, coords, start, rows, SHIFT - 1, n, 1)
        ids.check(segments.data, before, own, start + SHIFT, rows, n)
        found = own != before
    elif MIRROR:
        found = tiles.load_shifted(segments, coords, start, rows, 1, n, COLUMNS) != 0
    else:
        found = tiles.load(segments, coords, start, n, ROWS, COLUMNS) != 0
    return found


@triton.jit
def ends(
    segments: Description,
    coords: Coords,
    segment_range: SegmentRange,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    ROWS: tl.constexpr,
) -> tuple:
    """Gives which rows of a tile end a segment, and those segments' numbers. Flags do not tell the latter."""
    rows = vcu.row_numbers(ROWS)
    last = tiles.rows_before(n, start, ROWS) - 1
    if KIND == OFFSETS:
        found, segment = offsets.find(segments, segment_range, start + 1, rows)
    elif KIND == IDS:
        segment = tiles.load(segments, coords, start, n, ROWS, 1)
        found = (segment != tiles.load_shifted(segments, coords, start, rows, 1, n, 1)) | (rows == last)
    else:
        found = (tiles.load_shifted(segments, coords, start, rows, 1, n, 1) != 0) | (rows == last)
        segment = 0
    return found, segment


@triton.jit
def zero_uncovered(
    tile: tl.tensor,
    segments: Description,
    num_offsets: tl.tensor,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    MIRROR: tl.constexpr,
) -> tl.tensor:
    """Zeroes the rows that are in no segment: those outside the first and last offset, or with id -1."""
    ROWS: tl.constexpr = tile.shape[0]
    rows = vcu.row_numbers(ROWS, MIRROR)
    if KIND == OFFSETS:
        low = tiles.rows_before(tl.maximum(tl.load(segments.data), start), start, ROWS)
        high = tiles.rows_before(tl.maximum(tl.load(segments.data + num_offsets - 1), start), start, ROWS)
        if (low > 0) | (high < ROWS):
            tile = tl.where((rows >= low) & (rows < high), tile, 0)
    elif KIND == IDS:
        own = segments.data + start
        num_rows = tl.minimum(tiles.rows_before(n, start, ROWS), ROWS)
        if (tl.load(own) < 0) | (tl.load(own + num_rows - 1) < 0):
            tile = tl.where(tl.load(own + rows, rows < num_rows, 0) >= 0, tile, 0)
    return tile
