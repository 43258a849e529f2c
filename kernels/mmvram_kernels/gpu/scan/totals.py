"""The total of a span's last segment, which is all that the spans after it need of it."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import total_tile
from mmvram_kernels.gpu.tile.tiles import Strided

# A mask that changes only at multiples of this leaves accesses wide.
_MASK_GRAIN = tl.constexpr(16)
# A line's flags are read from the end, in this many parts, until one has a head.
_PARTS = tl.constexpr(4)


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def total_spans(
    first_program: tl.int64,
    x: Strided,
    segments: Description,
    length: tl.int64,
    totals: Strided,
    cuts: Strided,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """For every span but the last. With offsets it also stores the edges of all the windows."""
    lanes, turn = tiles.place(first_program, outers, inner, CONFIG)
    spans = tl.cdiv(n, CONFIG.span)
    span = tiles.in_memory(turn, spans, REVERSE)
    window = span, span
    if KIND == OFFSETS:
        window = ranges.search(segments.data, length, span, CONFIG)
        if (lanes[0] == 0) & (lanes[1] == 0):
            tl.store(segments.index + span, window[0])
            tl.store(segments.index + spans, window[1], span == spans - 1)
    if turn < spans - 1:
        total, cut = span_total(x, segments, window, lanes, span, n, KIND, REVERSE, ACCUMULATOR, CONFIG)
        tiles.store_row(totals, lanes, turn, total)
        if KIND != NONE:
            tiles.store_row(cuts, lanes, turn, cut)


@triton.jit
def span_total(
    x: Strided,
    segments: Description,
    window: tl.tuple,
    lanes: tl.tuple,
    span: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """The total, and whether a segment starts in the span. Both are [1, columns]."""
    count = tiles.tiles_in(span, n, CONFIG)
    total = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    cut = tl.full((1, CONFIG.columns), False, tl.int1)
    if KIND == NONE or CONFIG.tiles == 1:
        for tile in range(count):
            start = span * CONFIG.span + tile * CONFIG.rows
            total, cut = _take_in(total, cut, x, segments, window, lanes, start, n, KIND, REVERSE, CONFIG)
    else:  # from the end, so that short segments leave most of the span unread
        while (count > 0) & (tl.min((cut | ~tiles.in_lanes(lanes, CONFIG.columns)).to(tl.int32)) == 0):
            count -= 1
            start = (
                span * CONFIG.span
                + tiles.in_memory(count, tiles.tiles_in(span, n, CONFIG), REVERSE) * CONFIG.rows
            )
            total, cut = _take_in(total, cut, x, segments, window, lanes, start, n, KIND, REVERSE, CONFIG)
    return total, cut


@triton.jit
def _take_in(
    total: tl.tensor,
    cut: tl.tensor,
    x: Strided,
    segments: Description,
    window: tl.tuple,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Extends `span_total`'s results backwards, over the tile at `start`."""
    OP: tl.constexpr = CONFIG.op
    if KIND == NONE:
        terms = tiles.load_terms(x, lanes, start, n, total.dtype, CONFIG)
        return vcu.combine(total, total_tile(terms, total.dtype, CONFIG), OP), cut
    else:
        if CONFIG.columns > 1:
            heads = segmenting.heads(
                segments, lanes, window, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
            )
            last_head = tl.max(tl.where(heads, vcu.row_numbers(CONFIG.rows), -1), 0, keep_dims=True)
        elif KIND == OFFSETS:
            last_head = offsets.last_line_head(segments, window, start, CONFIG.rows, REVERSE)
        else:
            last_head = _last_marked(segments, window, lanes, start, n, KIND, REVERSE, CONFIG.rows)
        terms = _last_segment(x, lanes, start, n, last_head, REVERSE, total.dtype, CONFIG)
        extended = vcu.combine(total_tile(terms, total.dtype, CONFIG), total, OP)
        return tl.where(cut, total, extended), cut | (last_head >= 0)


@triton.jit
def _last_marked(
    segments: Description,
    window: tl.tuple,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    """The last row of a line tile at which flags or ids start a segment, or -1."""
    PART: tl.constexpr = ROWS // _PARTS
    last, row = tl.full((), -1, tl.int32), tl.full((), ROWS, tl.int32)
    while (last < 0) & (row > 0):
        row -= PART
        begin = start + tl.multiple_of(ROWS - PART - row if REVERSE else row, PART)
        if begin < n:
            heads = segmenting.heads(segments, lanes, window, begin, n, KIND, PART, 1, REVERSE)
            last = tl.max(tl.where(heads, row + vcu.row_numbers(PART), -1))
    return last + tl.zeros((1, 1), tl.int32)


@triton.jit
def _last_segment(
    x: Strided,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    last_head: tl.tensor,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """A tile with only the segment that the scan leaves it in. Little else is read."""
    rows = vcu.row_numbers(CONFIG.rows)
    wanted = vcu.row_numbers(CONFIG.rows, REVERSE) >= last_head
    if tiles.is_full(lanes, start, n, CONFIG.rows, CONFIG.columns):
        skipped = tl.maximum(tl.min(last_head), 0) // _MASK_GRAIN * _MASK_GRAIN
        nearby = rows < CONFIG.rows - skipped if REVERSE else rows >= skipped
        terms = tl.load(tiles.element_pointers(x, lanes, start, rows, None, CONFIG.columns), nearby, 0)
    else:
        terms = tiles.load(x, lanes, start, n, CONFIG.rows, CONFIG.columns)
    if CONFIG.op != "sum":  # the padding is zeros
        wanted &= rows < tiles.rows_before(n, start, CONFIG.rows)
    terms = tiles.as_terms(terms, ACCUMULATOR, CONFIG)
    return tl.where(wanted, terms if CONFIG.by_strands else vcu.widen(terms, ACCUMULATOR), CONFIG.identity)
