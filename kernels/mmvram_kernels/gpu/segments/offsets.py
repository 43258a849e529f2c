"""Segments given as offsets. A tile finds its own by searching them: they are never expanded in memory.

A tile's work on its window of them is bounded by its own size, however many empty segments lie there.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.ranges import OFFSETS_AT_ONCE, count_below
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.gpu.tile.words import WORD


@triton.jit
def _extent(segments: tl.tuple, window: tl.tuple, WITH_START: tl.constexpr) -> tuple:
    """The first index and the number of a window's offsets; WITH_START adds the one before."""
    first = window[0]
    if WITH_START:
        first = tl.maximum(first - 1, 0)
    return first, tl.maximum(window[1] - first, 0).to(segments.counter.dtype)


@triton.jit
def find(segments: tl.tuple, window: tl.tuple, start: tl.tensor, positions: tl.tensor) -> tuple:
    """Whether an offset equals each start + position, and the segment that ends there."""
    first, length = _extent(segments, window, True)
    own = segments.data + first
    below = count_below(own, length, start, positions)
    return (below < length) & (
        tl.load(own + below, below < length, 0) - start == positions
    ), first + below - 1


@triton.jit
def passed(segments: tl.tuple, window: tl.tuple, start: tl.tensor, CONFIG: tl.constexpr) -> tl.tensor:
    """How many of the window's offsets lie at or before each row. A line searches twice a word, and steps."""
    first, length = _extent(segments, window, False)
    own, rows = segments.data + first, vcu.row_numbers(CONFIG.rows)
    if CONFIG.columns > 1:
        counts = count_below(own, length, start, rows + 1)
    else:
        lowest = vcu.row_numbers(CONFIG.rows // WORD) * WORD
        below = count_below(own, length, start, lowest + 1)
        most = tl.max(count_below(own, length, start, lowest + WORD) - below)
        if most > WORD:  # empty segments repeat offsets
            counts = count_below(own, length, start, rows + 1)
        else:
            grid = tl.broadcast_to(below, (CONFIG.rows // WORD, WORD))
            for step in range(most.to(tl.int32)):
                index = below + step
                row = (tl.load(own + index, index < length, 0) - start).to(tl.int32)
                place = tl.where(index < length, row - lowest, WORD)
                grid += (place <= tl.arange(0, WORD)[None, :]).to(grid.dtype)
            counts = tl.reshape(grid, (CONFIG.rows, 1))
    return counts


@triton.jit
def line_heads(
    segments: tl.tuple, window: tl.tuple, start: tl.tensor, ROWS: tl.constexpr, MIRROR: tl.constexpr
) -> tl.tensor:
    """`find` for a whole line tile, as words. A thread searches once, and sets a bit for each offset."""
    WORDS: tl.constexpr = ROWS // WORD
    first, length = _extent(segments, window, True)
    own, word = segments.data + first, tl.arange(0, WORDS)
    lowest = word * WORD + (1 if MIRROR else 0)
    below = count_below(own, length, start, lowest)
    stop = tl.where(word < WORDS - 1, tl.gather(below, tl.minimum(word + 1, WORDS - 1), 0), length)
    most, bits = tl.max(stop - below), tl.zeros((WORDS,), tl.int32)
    if most <= WORD + 1:
        for step in range(most.to(tl.int32)):
            bits |= _bit_of(own, below + step, stop, start, lowest)
    else:  # empty segments repeat offsets; search past them
        for step in range(WORD):
            bits |= _bit_of(own, count_below(own, length, start, lowest + step), stop, start, lowest)
    # The gather also keeps the compiler from repeating the search for each element, in another layout.
    bits = tl.gather(bits & words.FULL, WORDS - 1 - word if MIRROR else word, 0)
    return words.mirrored(bits) if MIRROR else bits


@triton.jit
def _bit_of(
    own: tl.tensor, index: tl.tensor, stop: tl.tensor, start: tl.tensor, lowest: tl.tensor
) -> tl.tensor:
    """An offset just past the tile gives a bit outside the word."""
    bit = (tl.load(own + index, index < stop, 0) - start).to(tl.int32) - lowest
    return tl.where(index < stop, 1 << (tl.minimum(bit, WORD) & (2 * WORD - 1)), 0)


@triton.jit
def last_line_head(
    segments: tl.tuple, window: tl.tuple, start: tl.tensor, ROWS: tl.constexpr, MIRROR: tl.constexpr
) -> tl.tensor:
    """The last row that `line_heads` marks, or -1, with no search. ROWS if the next tile starts on one."""
    first, length = _extent(segments, window, not MIRROR)
    offset = tl.load(segments.data + (first if MIRROR else first + length - 1), length > 0, 0) - start
    row = tl.where(length > 0, ROWS - offset if MIRROR else offset, -1)
    return tl.minimum(tl.maximum(row, -1), ROWS).to(tl.int32) + tl.zeros((1, 1), tl.int32)


@triton.jit
def store_line_sums(
    segments: tl.tuple,
    window: tl.tuple,
    start: tl.tensor,
    scanned: tl.tensor,
    out: Strided,
    lanes: tl.tuple,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Each segment that ends in a line tile takes its sum from the scan, so the stores are contiguous.

    Returns the row where the first one ends (or the number of rows), that segment, and whether one ends last.
    """
    ROWS: tl.constexpr = CONFIG.rows
    first, length = _extent(segments, window, False)
    own, light = segments.data + first, ranges.is_light(window, CONFIG)
    for done in range(0, tl.where(light, length, ROWS).to(tl.int32), OFFSETS_AT_ONCE):
        turn = done + vcu.row_numbers(OFFSETS_AT_ONCE)
        index = turn.to(length.dtype)
        if ~light:  # mostly empty segments: visit the rows instead
            index = count_below(own, length, start, turn + 1)
        exists = (index < length) & (first + index > 0)
        begin, end = tl.load(own + index - 1, exists, 0), tl.load(own + index, exists, 0)
        ranges.require(begin <= end, IS_CROW)
        row = (end - start - 1).to(tl.int32)
        sums = vcu.take_rows(scanned, tl.minimum(tl.maximum(row, 0), ROWS - 1))
        wanted = (end > begin) & (light | (row == turn))
        if segments.index is not None:
            wanted |= exists & light
        tiles.scatter(out, lanes, first - 1, index, tl.where(end > begin, sums, CONFIG.identity), wanted)
    first_row = tl.where(length > 0, (tl.load(own, length > 0, 0) - start - 1).to(tl.int32), ROWS)
    return first_row, first - 1, tl.load(own + length - 1, length > 0, 0) == start + ROWS
