"""Where segments start and end in a tile, whichever way they are described."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.segments import offsets, windows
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
_KINDS = {"flags": FLAGS, "lane flags": LANE_FLAGS, "offsets": OFFSETS, "ids": IDS}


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
        return windows.of_span(segments, length, span, CONFIG)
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
    positions = vcu.row_numbers(ROWS, MIRROR) + (1 if MIRROR else 0)
    if KIND == OFFSETS and WIDTH == 1:
        found = words.unpacked(offsets.line_heads(segments, window, start, ROWS, MIRROR))
    elif KIND == OFFSETS:
        found = offsets.find(segments, window, start, positions)[0]
    elif KIND == IDS:
        if MIRROR:
            ids = tiles.load_at(segments, lanes, start, positions, n, 1)
        else:
            ids = tiles.load(segments, lanes, start, n, ROWS, 1)
        before = tiles.load_at(segments, lanes, start, positions - 1, n, 1)
        past = positions >= tiles.rows_before(n, start, ROWS)
        tl.device_assert(
            (before >= 0) & (past | (before <= ids)), "mmvram: ids must be sorted and not negative"
        )
        found = ids != before
    elif MIRROR:
        found = tiles.load_at(segments, lanes, start, positions, n, COLUMNS) != 0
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
    following = vcu.row_numbers(ROWS) + 1
    remaining = tiles.rows_before(n, start, ROWS)
    if KIND == OFFSETS:
        found, segment = offsets.find(segments, window, start, following)
    elif KIND == IDS:
        segment = tiles.load(segments, lanes, start, n, ROWS, 1)
        found = (segment != tiles.load_at(segments, lanes, start, following, n, 1)) | (following == remaining)
    else:
        found, segment = (
            (tiles.load_at(segments, lanes, start, following, n, 1) != 0) | (following == remaining),
            0,
        )
    return found, segment


@triton.jit
def zero_uncovered(
    tile: tl.tensor, segments: Description, length: tl.tensor, start: tl.tensor, MIRROR: tl.constexpr
) -> tl.tensor:
    """Keeps the rows that lie between the first and the last of `length` offsets."""
    ROWS: tl.constexpr = tile.shape[0]
    low = tiles.rows_before(tl.maximum(tl.load(segments.data), start), start, ROWS)
    high = tiles.rows_before(tl.maximum(tl.load(segments.data + length - 1), start), start, ROWS)
    if (low > 0) | (high < ROWS):
        rows = vcu.row_numbers(ROWS, MIRROR)
        tile = tl.where((rows >= low) & (rows < high), tile, 0)
    return tile
