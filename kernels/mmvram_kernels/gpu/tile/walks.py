"""Segmented scans in which a thread *walks*: it takes consecutive elements in turn, from its own registers.

A step costs one operation and one selection. Only the walkers' totals pass between threads.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu
from mmvram_kernels.gpu.tile.words import WORD

WORD_BITS = tl.constexpr(WORD.value.bit_length() - 1)


@triton.jit
def steps_of(line: tl.tensor) -> tuple:
    """Deals a line out by words. Step j holds each word's j-th element."""
    return _columns(tl.reshape(line, (line.numel // WORD, WORD)))


@triton.jit
def _columns(tile: tl.tensor) -> tuple:
    if tile.shape[1] == 2:
        left, right = tl.split(tile)
        return left, right
    else:
        left, right = vcu.halves(tile)
        return _columns(left) + _columns(right)


@triton.jit
def line_of(steps: tl.tuple) -> tl.tensor:
    """Undoes `steps_of`, to give a 1-D line."""
    joined = _joined(steps, 0, 1)
    return tl.reshape(joined, (joined.numel,))


@triton.jit
def _joined(steps: tl.tuple, FIRST: tl.constexpr, APART: tl.constexpr) -> tl.tensor:
    if APART == WORD:
        return steps[FIRST]
    else:
        return tl.join(_joined(steps, FIRST, 2 * APART), _joined(steps, FIRST + APART, 2 * APART))


@triton.jit
def walk(line: tl.tensor, heads: tl.tensor, TYPE: tl.constexpr, OP: tl.constexpr) -> tuple:
    """Gives the steps of each word's own segmented scan."""
    steps = steps_of(line)
    scanned = (steps[0].to(TYPE),)
    for j in tl.static_range(1, WORD):
        term = steps[j].to(TYPE)
        total = tl.where(heads & (1 << j) != 0, term, vcu.combine(scanned[-1], term, OP))
        scanned += (total,)  # type: ignore[assignment]
    return scanned


@triton.jit
def scan_words(line: tl.tensor, heads: tl.tensor, OP: tl.constexpr) -> tuple:
    """Gives a `walk`, the line's scan at the end of each word, and whether there is a head up to there."""
    scanned = walk(line, heads, line.dtype, OP)
    carries, has_head = vcu.segmented_scan(scanned[-1], heads != 0, OP)
    return scanned, carries, has_head


@triton.jit
def next_with_head(heads: tl.tensor) -> tl.tensor:
    """For each word, the next one that has a head, or else the number of words."""
    WORDS: tl.constexpr = heads.shape[0]
    mirrored = WORDS - 1 - tl.arange(0, WORDS)
    later = tl.gather(heads, tl.minimum(mirrored + 1, WORDS - 1), 0)
    found = vcu.plain_scan(tl.where((later != 0) & (mirrored < WORDS - 1), mirrored + 1, WORDS), "min")
    return tl.gather(found, mirrored, 0)


@triton.jit
def spread_totals(
    line: tl.tensor,
    heads: tl.tensor,
    following: tl.tensor,  # from `next_with_head`
    entering: tl.tensor,  # the total of the segment that the line starts in, unless it starts on a head
    leaving: tl.tensor,  # that of the segment that it ends in, unless that `is_closed`
    is_closed: tl.tensor,
    OP: tl.constexpr,
) -> tl.tensor:
    """Gives each element of a 1-D line the total of its segment."""
    WORDS: tl.constexpr = heads.shape[0]
    word = tl.arange(0, WORDS)
    scanned, carries, has_head = scan_words(line, heads, OP)

    # Walking back, each element takes the total of its fragment within the word.
    total = scanned[WORD - 1]
    totals = (total,)
    for j in tl.static_range(WORD - 1, 0, -1):
        total = tl.where(heads & (1 << j) != 0, scanned[j - 1], total)
        totals = (total,) + totals  # type: ignore[assignment]  # noqa: RUF005  (Triton has no `*`)

    # A word's first head closes the segment that enters it, and its last fragment belongs to a later word's.
    earlier = tl.maximum(word - 1, 0)
    before = tl.gather(carries, earlier, 0)
    closed = tl.where(heads & 1 != 0, before, vcu.combine(before, total, OP))
    closed = tl.where((word > 0) & (tl.gather(has_head.to(tl.int32), earlier, 0) != 0), closed, entering)
    last = tl.where(is_closed, tl.where(has_head, carries, entering), leaving)
    opened = tl.where(
        following < WORDS,
        tl.gather(closed, tl.minimum(following, WORDS - 1), 0),
        tl.gather(last, 0 * word + (WORDS - 1), 0),
    )
    spread = ()
    for j in tl.static_range(WORD):
        own = tl.where(heads & ((2 << j) - 1) == 0, closed, totals[j])
        spread += (tl.where(heads >> (j + 1) == 0, opened, own),)  # type: ignore[assignment]
    return line_of(spread)
