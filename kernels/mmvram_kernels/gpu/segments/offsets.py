"""Segments given as offsets. A tile finds its own by searching them, so they are never expanded in memory.

A tile's work on its segment range is bounded by its own size, however many empty segments lie there.
The `segments` that these functions take are a `segments.Description` of offsets.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.ranges import OFFSETS_AT_ONCE, SegmentRange, count_below
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.gpu.tile.words import WORD


@triton.jit
def _extent(segments: tl.tuple, segment_range: SegmentRange, WITH_START: tl.constexpr) -> tuple:
    """A range's first index, and its number of offsets.

    WITH_START adds the offset before, which may lie on the chunk's first row.
    """
    first = segment_range.first
    if WITH_START:
        first = tl.maximum(first - 1, 0)
    return first, tl.maximum(segment_range.stop - first, 0).to(segments.counter.dtype)


@triton.jit
def find(segments: tl.tuple, segment_range: SegmentRange, start: tl.tensor, rows: tl.tensor) -> tuple:
    """Gives whether an offset equals each of start + rows, and which segment ends there."""
    first, num_own = _extent(segments, segment_range, WITH_START=True)
    own = segments.data + first
    below = count_below(own, num_own, start, rows)
    exists = below < num_own
    found = exists & (tl.load(own + below, exists, 0) - start == rows)
    return found, first + below - 1


@triton.jit
def count_passed(
    segments: tl.tuple, segment_range: SegmentRange, start: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """How many of the range's offsets lie at or before each row of a tile."""
    first, num_own = _extent(segments, segment_range, WITH_START=False)
    own = segments.data + first
    rows = vcu.row_numbers(CONFIG.rows)
    if CONFIG.columns > 1:
        counts = count_below(own, num_own, start, rows + 1)
    else:  # a line searches only for the ends of each word of rows, and steps through the offsets between
        lowest = vcu.row_numbers(CONFIG.rows // WORD) * WORD
        below = count_below(own, num_own, start, lowest + 1)
        most_in_word = tl.max(count_below(own, num_own, start, lowest + WORD) - below)
        if most_in_word > WORD:  # empty segments repeat offsets
            counts = count_below(own, num_own, start, rows + 1)
        else:
            by_word = tl.broadcast_to(below, (CONFIG.rows // WORD, WORD))
            for step in range(most_in_word.to(tl.int32)):
                index = below + step
                row = (tl.load(own + index, index < num_own, 0) - start).to(tl.int32)
                row_in_word = tl.where(index < num_own, row - lowest, WORD)
                by_word += (row_in_word <= tl.arange(0, WORD)[None, :]).to(by_word.dtype)
            counts = tl.reshape(by_word, (CONFIG.rows, 1))
    return counts


@triton.jit
def line_heads(
    segments: tl.tuple,
    segment_range: SegmentRange,
    start: tl.tensor,
    ROWS: tl.constexpr,
    MIRROR: tl.constexpr,
) -> tl.tensor:
    """A line tile's heads, as words. A thread searches once, and sets a bit for each offset in its word."""
    WORDS: tl.constexpr = ROWS // WORD
    first, num_own = _extent(segments, segment_range, WITH_START=True)
    own = segments.data + first
    word = tl.arange(0, WORDS)
    lowest = word * WORD + (1 if MIRROR else 0)
    below = count_below(own, num_own, start, lowest)
    stop = tl.where(word < WORDS - 1, tl.gather(below, tl.minimum(word + 1, WORDS - 1), 0), num_own)
    most_in_word = tl.max(stop - below)
    bits = tl.zeros((WORDS,), tl.int32)
    if most_in_word <= WORD + 1:
        for step in range(most_in_word.to(tl.int32)):
            bits |= _bit_of(own, below + step, stop, start, lowest)
    else:  # empty segments repeat offsets; search past them
        for step in range(WORD):
            bits |= _bit_of(own, count_below(own, num_own, start, lowest + step), stop, start, lowest)
    # The gather also keeps the compiler from repeating the search for each element, in another layout.
    bits = tl.gather(bits & words.FULL, WORDS - 1 - word if MIRROR else word, 0)
    return words.mirrored(bits) if MIRROR else bits


@triton.jit
def _bit_of(
    own: tl.tensor, index: tl.tensor, stop: tl.tensor, start: tl.tensor, lowest: tl.tensor
) -> tl.tensor:
    """The bit for own[index] in the word that starts at row `lowest`. One outside it gives a higher bit."""
    bit = (tl.load(own + index, index < stop, 0) - start).to(tl.int32) - lowest
    return tl.where(index < stop, 1 << (tl.minimum(bit, WORD) & (2 * WORD - 1)), 0)


@triton.jit
def last_line_head(
    segments: tl.tuple,
    segment_range: SegmentRange,
    start: tl.tensor,
    ROWS: tl.constexpr,
    MIRROR: tl.constexpr,
) -> tl.tensor:
    """The last row that `line_heads` marks, or -1, with no search. ROWS if the next tile starts on a head."""
    first, num_own = _extent(segments, segment_range, WITH_START=not MIRROR)
    offset = tl.load(segments.data + (first if MIRROR else first + num_own - 1), num_own > 0, 0) - start
    row = tl.where(num_own > 0, ROWS - offset if MIRROR else offset, -1)
    return tl.minimum(tl.maximum(row, -1), ROWS).to(tl.int32) + tl.zeros((1, 1), tl.int32)


@triton.jit
def store_line_sums(
    segments: tl.tuple,
    segment_range: SegmentRange,
    start: tl.tensor,
    scanned: tl.tensor,  # the tile's segmented scan
    out: Strided,
    coords: Coords,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Stores the scan at the end of each segment that ends in a line tile, and checks the offsets.

    Each segment fetches its own sum, so the stores are contiguous. Returns the row where the first of them
    ends (or the number of rows), that segment's number, and whether a segment ends on the last row.
    """
    ROWS: tl.constexpr = CONFIG.rows
    first, num_own = _extent(segments, segment_range, WITH_START=False)
    own = segments.data + first
    is_light = ranges.is_light(segment_range, CONFIG)
    for done in range(0, tl.where(is_light, num_own, ROWS).to(tl.int32), OFFSETS_AT_ONCE):
        visited = done + vcu.row_numbers(OFFSETS_AT_ONCE)
        index = visited.to(num_own.dtype)
        if ~is_light:  # mostly empty segments: visit the rows instead
            index = count_below(own, num_own, start, visited + 1)
        exists = (index < num_own) & (first + index > 0)
        begin = tl.load(own + index - 1, exists, 0)
        end = tl.load(own + index, exists, 0)
        ranges.require(begin <= end, IS_CROW)
        row = (end - start - 1).to(tl.int32)
        sums = vcu.take_rows(scanned, tl.minimum(tl.maximum(row, 0), ROWS - 1))
        wanted = (end > begin) & (is_light | (row == visited))
        if segments.per_chunk is not None:  # then a light range's empty segments are this chunk's to fill
            wanted |= exists & is_light
        tiles.scatter(out, coords, first - 1, index, tl.where(end > begin, sums, CONFIG.identity), wanted)
    first_end = tl.where(num_own > 0, (tl.load(own, num_own > 0, 0) - start - 1).to(tl.int32), ROWS)
    return first_end, first - 1, tl.load(own + num_own - 1, num_own > 0, 0) == start + ROWS
