"""A scan's first launch: the total of each chunk's last fragment, which is all that later chunks need of it.

"Last" is in the order of the scan. In a plain scan, the fragment is the whole chunk.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import monotone, tiles, vcu, words
from mmvram_kernels.gpu.tile.tile_scan import total_tile
from mmvram_kernels.gpu.tile.tiles import Coords, Strided

# A mask that changes only at multiples of this leaves accesses wide.
_MASK_GRAIN = tl.constexpr(16)
# A line's flags are read from the end, in this many parts, until one has a head.
_PARTS = tl.constexpr(4)
# A fragment is short if it lies in this share of its tile. In the usual tile, that is 128 terms.
_SHORT_SHARE = tl.constexpr(16)


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def totals_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    segments: Description,  # None for a plain scan
    num_offsets: tl.int64,
    totals: Strided,  # [outer, chunks - 1, inner], in the order of the scan
    has_head: Strided,  # like `totals`, bool: whether a segment starts in the chunk; None for a plain scan
    moves: Strided,  # like `totals`: `monotone.packed`, if chunks of several tiles add floats; else None
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program totals one chunk's last fragment, unless the scan ends in that chunk.

    With offsets it also finds the chunk's segment range, and stores its edge for the scan's kernel.
    """
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_chunks = tl.cdiv(n, CONFIG.chunk_rows)
    chunk = tiles.in_memory(turn, num_chunks, REVERSE)
    segment_range = SegmentRange(chunk, chunk)
    if KIND == OFFSETS:
        segment_range = ranges.search(segments.data, num_offsets, chunk, CONFIG)
        if tiles.is_first_strip(coords):
            tl.store(segments.per_chunk + chunk, segment_range.first)
            tl.store(segments.per_chunk + num_chunks, segment_range.stop, chunk == num_chunks - 1)
    if turn < num_chunks - 1:
        total, found_head, rise, fall = chunk_total(
            x, segments, segment_range, coords, chunk, n, KIND, REVERSE, ACCUMULATOR, CONFIG
        )
        tiles.store_row(totals, coords, turn, total)
        if KIND != NONE:
            tiles.store_row(has_head, coords, turn, found_head)
        if moves is not None:
            tiles.store_row(moves, coords, turn, monotone.packed(*monotone.last_moves(rise, fall)))


@triton.jit
def chunk_total(
    x: Strided,
    segments: Description,
    segment_range: SegmentRange,
    coords: Coords,
    chunk: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the total of a chunk's last fragment, whether the chunk has a head, and its `monotone.moves`.

    The first two are [1, columns]. The moves are a tile of the latest, if the chunk has several tiles.
    """
    num_tiles = tiles.tiles_in(chunk, n, CONFIG)
    total = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    has_head = tl.full((1, CONFIG.columns), False, tl.int1)
    rise = tl.full((CONFIG.rows, CONFIG.columns), -1, tl.int32)
    fall = tl.full((CONFIG.rows, CONFIG.columns), -1, tl.int32)
    if KIND == NONE or CONFIG.tiles == 1:
        for turn in range(num_tiles):
            start = chunk * CONFIG.chunk_rows + tiles.in_memory(turn, num_tiles, REVERSE) * CONFIG.rows
            terms, last_head = _last_fragment(
                x, segments, segment_range, coords, start, n, KIND, REVERSE, ACCUMULATOR, CONFIG
            )
            total, has_head, rise, fall = _take_in(
                total, has_head, rise, fall, terms, last_head, turn, REVERSE, CONFIG
            )
    else:  # from the end, so that short segments leave most of the chunk unread
        turn = num_tiles
        while (turn > 0) & _lacks_a_head(has_head, coords):
            turn -= 1
            start = chunk * CONFIG.chunk_rows + tiles.in_memory(turn, num_tiles, REVERSE) * CONFIG.rows
            terms, last_head = _last_fragment(
                x, segments, segment_range, coords, start, n, KIND, REVERSE, ACCUMULATOR, CONFIG
            )
            total, has_head, rise, fall = _take_in(
                total, has_head, rise, fall, terms, last_head, turn, REVERSE, CONFIG
            )
    return total, has_head, rise, fall


@triton.jit
def short_total(
    x: Strided,
    segments: Description,
    num_offsets: tl.tensor,
    coords: Coords,
    tile: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the sum of a line tile's last fragment if that is short, and whether it is.

    It adds in the order of `line.scan`, so that the tile's own scan ends at that very number.
    """
    ROWS: tl.constexpr = CONFIG.rows
    SHORT: tl.constexpr = ROWS // _SHORT_SHARE
    STRAND: tl.constexpr = min(SHORT, words.WORD)
    total = tl.zeros((), ACCUMULATOR)
    head = tl.full((), -1, tl.int32)  # its place among the last SHORT rows, in the order of the scan
    begin = tile * ROWS + (0 if REVERSE else ROWS - SHORT)
    if KIND != NONE and begin + SHORT <= n:
        segment_range = segmenting.range_of(segments, num_offsets, tile, KIND, CONFIG)
        if KIND == OFFSETS:
            head = tl.max(offsets.last_line_head(segments, segment_range, tile * ROWS, ROWS, REVERSE))
            head -= ROWS - SHORT
        else:
            heads = segmenting.heads(segments, coords, segment_range, begin, n, KIND, SHORT, 1, REVERSE)
            head = tl.max(tl.where(heads, vcu.row_numbers(SHORT), -1))
        if head >= 0:
            # Every warp loads all of it, and so needs no barrier.
            places = vcu.row_numbers(SHORT // STRAND) * STRAND
            parts = tl.zeros(places.shape, ACCUMULATOR)
            lowest = tiles.in_memory(places, SHORT, REVERSE)
            for i in tl.static_range(STRAND):
                source = tiles.element_pointers(x, coords, begin + (-i if REVERSE else i), lowest, None, 1)
                parts += tiles.convert(tl.load(source, places >= head - i, 0), ACCUMULATOR)
            total = tl.sum(tl.where(places == 0, monotone.pairwise_total(parts), 0))
    return total, head >= 0


@triton.jit
def _lacks_a_head(has_head: tl.tensor, coords: Coords) -> tl.tensor:
    """Whether any column that exists has yet to meet a head."""
    return tl.min((has_head | ~tiles.column_mask(coords, has_head.shape[1])).to(tl.int32)) == 0


@triton.jit
def _take_in(
    total: tl.tensor,
    has_head: tl.tensor,
    rise: tl.tensor,
    fall: tl.tensor,
    terms: tl.tensor,
    last_head: tl.tensor,
    turn: tl.tensor,  # the tile's number in its chunk, in the order of the scan
    REVERSE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Extends `chunk_total`'s results over a tile's last fragment, in the columns that have met no head."""
    OP: tl.constexpr = CONFIG.op
    if CONFIG.tiles > 1 and CONFIG.monotone:
        first = turn * CONFIG.rows
        head = tl.where(last_head >= 0, first + last_head, -1)
        rises, falls = monotone.moves(terms, first + vcu.row_numbers(CONFIG.rows, REVERSE), head)
        rise, fall = monotone.later(rise, fall, rises, falls)
    extended = vcu.combine(total_tile(terms, total.dtype, CONFIG), total, OP)
    return tl.where(has_head, total, extended), has_head | (last_head >= 0), rise, fall


@triton.jit
def _last_fragment(
    x: Strided,
    segments: Description,
    segment_range: SegmentRange,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Gives the terms of a tile's last fragment, as they lie in memory, and the row of its head or -1."""
    if KIND == NONE:
        return tiles.load_terms(x, coords, start, n, ACCUMULATOR, CONFIG), tl.full((1, 1), -1, tl.int32)
    else:
        if CONFIG.columns > 1:
            heads = segmenting.heads(
                segments, coords, segment_range, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
            )
            last_head = tl.max(tl.where(heads, vcu.row_numbers(CONFIG.rows), -1), 0, keep_dims=True)
        elif KIND == OFFSETS:
            last_head = offsets.last_line_head(segments, segment_range, start, CONFIG.rows, REVERSE)
        else:
            last_head = _last_marked(segments, segment_range, coords, start, n, KIND, REVERSE, CONFIG.rows)
        return _load_last_fragment(x, coords, start, n, last_head, REVERSE, ACCUMULATOR, CONFIG), last_head


@triton.jit
def _last_marked(
    segments: Description,
    segment_range: SegmentRange,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    """The last row of a line tile at which flags or ids start a segment, or -1."""
    PART: tl.constexpr = ROWS // _PARTS
    last = tl.full((), -1, tl.int32)
    row = tl.full((), ROWS, tl.int32)
    while (last < 0) & (row > 0):
        row -= PART
        begin = start + tl.multiple_of(ROWS - PART - row if REVERSE else row, PART)
        if begin < n:
            heads = segmenting.heads(segments, coords, segment_range, begin, n, KIND, PART, 1, REVERSE)
            last = tl.max(tl.where(heads, row + vcu.row_numbers(PART), -1))
    return last + tl.zeros((1, 1), tl.int32)


@triton.jit
def _load_last_fragment(
    x: Strided,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    last_head: tl.tensor,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """Loads a tile with the identity in place of all but its last fragment. Little else is read."""
    rows = vcu.row_numbers(CONFIG.rows)
    wanted = vcu.row_numbers(CONFIG.rows, REVERSE) >= last_head
    if tiles.is_full(coords, start, n, CONFIG.rows, CONFIG.columns):
        skipped = tl.maximum(tl.min(last_head), 0) // _MASK_GRAIN * _MASK_GRAIN
        nearby = rows < CONFIG.rows - skipped if REVERSE else rows >= skipped
        terms = tl.load(tiles.element_pointers(x, coords, start, rows, None, CONFIG.columns), nearby, 0)
    else:
        terms = tiles.load(x, coords, start, n, CONFIG.rows, CONFIG.columns)
    if CONFIG.op != "sum":  # the padding is zeros
        wanted &= rows < tiles.rows_before(n, start, CONFIG.rows)
    terms = tiles.as_terms(terms, ACCUMULATOR, CONFIG)
    return tl.where(wanted, terms if CONFIG.by_strands else vcu.widen(terms, ACCUMULATOR), CONFIG.identity)
