"""Where segments start and end in a tile, whichever way they are described."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.segments import ids, offsets, ranges
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.interface import Segments, view_of

# Values of a kernel's KIND. Flags that differ from lane to lane are a kind of their own.
NONE, FLAGS, LANE_FLAGS, OFFSETS, IDS = (tl.constexpr(kind) for kind in range(5))


class Description(NamedTuple):
    """Segments as a kernel argument: a `Strided` of them, and more. Triton 3.6 mishandles nested tuples."""

    data: Any
    outer: Any
    step: Any
    inner: Any
    index: Any
    """With offsets, the edges of the windows; with flags, in sums, their tally. A lone span needs neither."""
    counter: Any
    """With offsets, a number whose type can count them: 32 bits search faster."""


_OFFSETS = OFFSETS.value
_KINDS = {"flags": FLAGS, "sequence flags": LANE_FLAGS, "offsets": OFFSETS, "ids": IDS}


def kind_of(segments: Segments | None) -> int:
    return (NONE if segments is None else _KINDS[segments.kind]).value


def describe(kind: int, segments: Tensor, index: Any = None) -> tuple:
    """The fields of a `Description`."""
    if kind == _OFFSETS:
        return segments, 0, 1, 0, index, 0 if segments.numel() < 2**30 else 2**32
    return *view_of(segments)[:4], index, 0


def swapped(segments: Tensor | None) -> Any:
    """For data whose outer and inner have been exchanged."""
    return segments if segments is None or segments.dim() == 1 else segments.transpose(0, 2)


@triton.jit
def window_of(
    segments: Description, length: tl.tensor, span: tl.tensor, KIND: tl.constexpr, CONFIG: tl.constexpr
) -> tuple:
    """It means something only with offsets."""
    if KIND == OFFSETS:
        return ranges.of_span(segments, length, span, CONFIG)
    else:
        return span, span


@triton.jit
def heads(
    segments: Description,
    lanes: tl.tuple,
    window: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    MIRROR: tl.constexpr = False,
) -> tl.tensor:
    """Which rows of a tile start a segment: [rows, 1], or [rows, columns] for LANE_FLAGS.

    A mirrored tile starts a segment just below each boundary. The first element scanned may go either way.
    """
    COLUMNS: tl.constexpr = WIDTH if KIND == LANE_FLAGS else 1
    SHIFT: tl.constexpr = 1 if MIRROR else 0
    rows = vcu.row_numbers(ROWS, MIRROR)
    if KIND == OFFSETS and WIDTH == 1:
        found = words.unpacked(offsets.line_heads(segments, window, start, ROWS, MIRROR))
    elif KIND == OFFSETS:
        found = offsets.find(segments, window, start + SHIFT, rows)[0]
    elif KIND == IDS:
        if MIRROR:
            own = tiles.load_shifted(segments, lanes, start, rows, 1, n, 1)
        else:
            own = tiles.load(segments, lanes, start, n, ROWS, 1)
        before = tiles.load_shifted(segments, lanes, start, rows, SHIFT - 1, n, 1)
        ids.check(segments.data, before, own, start + SHIFT, rows, n)
        found = own != before
    elif MIRROR:
        found = tiles.load_shifted(segments, lanes, start, rows, 1, n, COLUMNS) != 0
    else:
        found = tiles.load(segments, lanes, start, n, ROWS, COLUMNS) != 0
    return found


@triton.jit
def ends(
    segments: Description,
    lanes: tl.tuple,
    window: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    ROWS: tl.constexpr,
) -> tuple:
    """Which rows end a segment, and, except with flags, which segment."""
    rows, last = vcu.row_numbers(ROWS), tiles.rows_before(n, start, ROWS) - 1
    if KIND == OFFSETS:
        found, segment = offsets.find(segments, window, start + 1, rows)
    elif KIND == IDS:
        segment = tiles.load(segments, lanes, start, n, ROWS, 1)
        found = (segment != tiles.load_shifted(segments, lanes, start, rows, 1, n, 1)) | (rows == last)
    else:
        found = (tiles.load_shifted(segments, lanes, start, rows, 1, n, 1) != 0) | (rows == last)
        segment = 0
    return found, segment


@triton.jit
def zero_uncovered(
    tile: tl.tensor,
    segments: Description,
    length: tl.tensor,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    MIRROR: tl.constexpr,
) -> tl.tensor:
    """Keeps the rows that lie between the first and the last of `length` offsets, or whose id is not -1."""
    ROWS: tl.constexpr = tile.shape[0]
    rows = vcu.row_numbers(ROWS, MIRROR)
    if KIND == OFFSETS:
        low = tiles.rows_before(tl.maximum(tl.load(segments.data), start), start, ROWS)
        high = tiles.rows_before(tl.maximum(tl.load(segments.data + length - 1), start), start, ROWS)
        if (low > 0) | (high < ROWS):
            tile = tl.where((rows >= low) & (rows < high), tile, 0)
    elif KIND == IDS:
        own, count = segments.data + start, tl.minimum(tiles.rows_before(n, start, ROWS), ROWS)
        if (tl.load(own) < 0) | (tl.load(own + count - 1) < 0):
            tile = tl.where(tl.load(own + rows, rows < count, 0) >= 0, tile, 0)
    return tile
