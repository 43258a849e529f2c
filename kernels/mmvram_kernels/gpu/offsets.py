"""Segments given as offsets. A tile finds its own by searching them: they are never expanded in memory.

A first kernel checks the offsets and finds each span's *window* of them. A tile's work on its window is
bounded by its own size, however many empty segments lie there.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu import tiles, vcu
from mmvram_kernels.gpu.runtime import Plan, launch
from mmvram_kernels.gpu.tiles import View
from mmvram_kernels.interface import ceil_div

_WORD = tl.constexpr(16)
"""Positions whose heads one thread gathers as bits."""
_SEGMENTS_AT_ONCE = tl.constexpr(256)
_PARTITION_TILE = 512


def last_of(indices: Tensor) -> int:
    return int(indices[-1])


def check_offsets(offsets: Tensor) -> None:
    in_order = (offsets[0] >= 0) & (offsets[:-1] <= offsets[1:]).all()
    torch._assert_async(in_order, "mmvram: offsets must be sorted and not negative, and lengths not negative")


def partition(
    offsets: Tensor, n: int, plan: Plan, out: Tensor | None = None, covers_all: bool = False
) -> Tensor:
    """For each span's start and the last one's end, how many offsets are at most that position.

    Also gives the identity to the empty segments of `out`, which no tile ends.
    """
    edges = plan.spans(n) + 1
    windows = offsets.new_empty(edges, dtype=torch.int64)
    outer, _, inner = (1, 0, 1) if out is None else out.shape
    columns = 1 if out is None else plan.columns
    tile = Plan(
        _PARTITION_TILE // columns, columns, tiles=1, s=0, identity=0 if out is None else plan.identity
    )
    programs = tile.programs(outer, ceil_div(max(edges, len(offsets)), tile.rows), inner)
    target = tiles.optional_view(out)
    arguments = offsets, len(offsets), windows, target, outer, n, inner, plan.span, covers_all
    launch(partition_offsets, offsets.device, programs, tile, *arguments)
    return windows


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def partition_offsets(
    first_program: tl.int64,
    offsets: tl.tensor,
    length: tl.int64,
    windows: tl.tensor,
    out: View,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    SPAN: tl.constexpr,
    COVERS_ALL: tl.constexpr,
    PLAN: tl.constexpr,
) -> None:
    lanes, block = tiles.place(first_program, outers, inner, PLAN)
    first, rows = block * PLAN.rows, vcu.row_numbers(PLAN.rows)
    i = first + rows
    begin = tl.load(offsets + i, i < length, 0).to(tl.int64)
    end = tl.where(i + 1 < length, tl.load(offsets + i + 1, i + 1 < length, 0).to(tl.int64), n)
    valid = (begin >= 0) & (begin <= end)
    if COVERS_ALL:
        valid &= ((i > 0) | (begin == 0)) & ((i != length - 1) | (begin == n))
        tl.device_assert(valid, "mmvram: crow must be sorted, and run from 0 to the number of values")
    else:
        tl.device_assert(valid, "mmvram: offsets must be sorted and within x, and lengths not negative")
    if out is not None:
        WIDE: tl.constexpr = tl.float32 if out.data.dtype.element_ty.is_floating() else tl.int64
        nothing = tl.full((PLAN.rows, PLAN.columns), PLAN.identity, WIDE)
        tiles.scatter(out, lanes, first, rows, nothing, (i + 1 < length) & (begin == end))
    spans = tl.cdiv(n, SPAN)
    if (first <= spans) & (lanes[0] == 0) & (lanes[1] == 0):
        tl.store(windows + i, _count_below(offsets, length, 0, i * SPAN + 1), i <= spans)


@triton.jit
def _from_start(offset: tl.tensor, start: tl.tensor) -> tl.tensor:
    """Fits 32 bits, though a window's first offset can lie any distance back."""
    return tl.maximum(offset - start, -1)


@triton.jit
def _count_below(window: tl.tensor, length: tl.tensor, start: tl.tensor, targets: tl.tensor) -> tl.tensor:
    """How many of a window's offsets are below start + targets. All searches take the same steps."""
    below = tl.zeros(targets.shape, length.dtype)
    remaining = length + 1
    while remaining > 1:
        half = remaining >> 1
        probe = _from_start(tl.load(window + (below + half - 1)), start).to(targets.dtype)
        below = tl.where(probe < targets, below + half, below)
        remaining -= half
    return below


@triton.jit
def _window(segments: tl.tuple, span: tl.tensor, WITH_START: tl.constexpr) -> tuple:
    """The index and number of the offsets in (span's start, span's end]; WITH_START adds the one before."""
    first = tl.load(segments.index + span)
    if WITH_START:
        first = tl.maximum(first - 1, 0)
    return first, tl.maximum(tl.load(segments.index + span + 1) - first, 0).to(segments.counter.dtype)


@triton.jit
def find(segments: tl.tuple, span: tl.tensor, start: tl.tensor, positions: tl.tensor) -> tuple:
    """Whether an offset equals each start + position, and the segment that ends there."""
    first, length = _window(segments, span, True)
    window = segments.data + first
    below = _count_below(window, length, start, positions)
    return (below < length) & (
        tl.load(window + below, below < length, 0) - start == positions
    ), first + below - 1


@triton.jit
def segment_of(segments: tl.tuple, span: tl.tensor, start: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """The segment of each row: -1 before the first offset, and the number of segments from the last."""
    first, length = _window(segments, span, True)
    return first + _count_below(segments.data + first, length, start, rows + 1) - 1


@triton.jit
def line_heads(
    segments: tl.tuple, span: tl.tensor, start: tl.tensor, ROWS: tl.constexpr, MIRROR: tl.constexpr
) -> tl.tensor:
    """`find` for a whole line tile, with two searches a word rather than one a position."""
    first, length = _window(segments, span, True)
    window = segments.data + first
    lowest = vcu.row_numbers(ROWS // _WORD, MIRROR) * _WORD + (1 if MIRROR else 0)
    below = _count_below(window, length, start, lowest)
    most = tl.max(_count_below(window, length, start, lowest + _WORD) - below)
    bits = tl.zeros(lowest.shape, tl.int32)
    for step in range(tl.minimum(most, _WORD).to(tl.int32)):
        index = below + step
        if most > _WORD:  # empty segments repeat offsets; search past them
            index = _count_below(window, length, start, lowest + step)
        bit = _from_start(tl.load(window + index, index < length, 0), start).to(tl.int32) - lowest
        bits |= tl.where((index < length) & (bit >= 0) & (bit < _WORD), 1 << (bit & (_WORD - 1)), 0)
    return tl.reshape((bits >> tl.trans(vcu.row_numbers(_WORD, MIRROR))) & 1, (ROWS, 1)) != 0


@triton.jit
def last_line_head(
    segments: tl.tuple, span: tl.tensor, start: tl.tensor, ROWS: tl.constexpr, MIRROR: tl.constexpr
) -> tl.tensor:
    """The last row that `line_heads` marks, or -1, with no search. ROWS if the next tile starts on one."""
    first, length = _window(segments, span, not MIRROR)
    offset = tl.load(segments.data + (first if MIRROR else first + length - 1), length > 0, 0) - start
    row = tl.where(length > 0, ROWS - offset if MIRROR else offset, -1)
    return tl.minimum(tl.maximum(row, -1), ROWS).to(tl.int32) + tl.zeros((1, 1), tl.int32)


@triton.jit
def store_line_sums(
    segments: tl.tuple, span: tl.tensor, start: tl.tensor, scanned: tl.tensor, out: View, lanes: tl.tuple
) -> tuple:
    """Each segment that ends in a line tile takes its sum from the scan, so the stores are contiguous.

    Returns the row where the first one ends (or the number of rows), that segment, and whether one ends last.
    """
    ROWS: tl.constexpr = scanned.shape[0]
    first, length = _window(segments, span, False)
    window = segments.data + first
    for done in range(0, tl.minimum(length, ROWS).to(tl.int32), _SEGMENTS_AT_ONCE):
        turn = done + vcu.row_numbers(_SEGMENTS_AT_ONCE)
        index = turn.to(length.dtype)
        if length > ROWS:  # mostly empty segments: visit the rows instead
            index = _count_below(window, length, start, turn + 1)
        exists = (index < length) & (first + index > 0)
        end = tl.load(window + index, exists, 0)
        row = (end - start - 1).to(tl.int32)
        wanted = exists & (end > tl.load(window + index - 1, exists, 0)) & ((length <= ROWS) | (row == turn))
        sums = vcu.take_rows(scanned, tl.minimum(tl.maximum(row, 0), ROWS - 1))
        tiles.scatter(out, lanes, first - 1, index, sums, wanted)
    first_row = tl.where(length > 0, (tl.load(window, length > 0, 0) - start - 1).to(tl.int32), ROWS)
    return first_row, first - 1, tl.load(window + length - 1, length > 0, 0) == start + ROWS
