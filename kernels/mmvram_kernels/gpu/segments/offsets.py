"""Segments given as offsets. A tile finds its own by searching them, so they are never expanded in memory.

A tile's work on its segment range is bounded by its own size, however many empty segments lie there.
The `segments` that these functions take are a `segments.Description` of offsets.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments.ranges import SegmentRange, count_below
from mmvram_kernels.gpu.tile import vcu, words
from mmvram_kernels.gpu.tile.words import WORD

_HEADS_AT_ONCE = tl.constexpr(8)


@triton.jit
def extent(segments: tl.tuple, segment_range: SegmentRange, WITH_START: tl.constexpr) -> tuple:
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
    first, num_own = extent(segments, segment_range, WITH_START=True)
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
    first, num_own = extent(segments, segment_range, WITH_START=False)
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
    """A line tile's heads, as words. A thread searches, and sets a bit for each offset in its word."""
    WORDS: tl.constexpr = ROWS // WORD
    first, num_own = extent(segments, segment_range, WITH_START=True)
    own = segments.data + first
    word = WORDS - 1 - tl.arange(0, WORDS) if MIRROR else tl.arange(0, WORDS)
    lowest = word * WORD + (1 if MIRROR else 0)
    bits = tl.zeros((WORDS,), tl.int32)
    origin = start.to(tl.int32) + lowest
    below = count_below(own, num_own, start, lowest)
    reached = tl.zeros((WORDS,), tl.int32)
    turn = 0
    while turn >= 0:
        if turn >= WORD // _HEADS_AT_ONCE:  # empty segments repeat offsets; search past them
            below = count_below(own, num_own, start, lowest + reached)
        following, remaining = own + below, tl.where(reached < WORD, num_own - below, 0)
        for step in tl.static_range(_HEADS_AT_ONCE):
            exists = remaining > step
            bit = (tl.load(following + step, exists, 0).to(tl.int32) - origin).to(tl.uint32, bitcast=True)
            bit = tl.where(exists, tl.minimum(bit, WORD), WORD).to(tl.int32)
            bits |= 1 << bit
        below += _HEADS_AT_ONCE
        reached = tl.maximum(bit + 1, reached)
        # Offsets that are out of order may make no progress.
        turn = tl.where((tl.min(reached) < WORD) & (turn < 2 * WORD), turn + 1, -1)
    bits &= words.FULL
    return words.mirrored(bits) if MIRROR else bits


@triton.jit
def last_line_head(
    segments: tl.tuple,
    segment_range: SegmentRange,
    start: tl.tensor,
    ROWS: tl.constexpr,
    MIRROR: tl.constexpr,
) -> tl.tensor:
    """The last row that `line_heads` marks, or -1, with no search. ROWS if the next tile starts on a head."""
    first, num_own = extent(segments, segment_range, WITH_START=not MIRROR)
    offset = tl.load(segments.data + (first if MIRROR else first + num_own - 1), num_own > 0, 0) - start
    row = tl.where(num_own > 0, ROWS - offset if MIRROR else offset, -1)
    return tl.minimum(tl.maximum(row, -1), ROWS).to(tl.int32) + tl.zeros((1, 1), tl.int32)
