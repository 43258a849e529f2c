"""Sorts *words* on one thread. A word is 32 bits of an element's key, above its position.

No two words are equal, so any way of sorting them is stable. A 64-bit key takes a second round, among the
elements that share its upper half.
"""

from typing import Any

from numba import int32, int64

from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.keys import count_if_above, key_of
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import advance, clear, item_size, stack
from mmvram_kernels.cpu.simd.vectors import highest_bit, load_before, splat, store
from mmvram_kernels.cpu.sort.counting import counts_to_starts

POSITION_BITS = 31
POSITION = (1 << POSITION_BITS) - 1
MOST_DIGIT_BITS = 11
MOST_DIGITS = 1 << MOST_DIGIT_BITS
_MOST_RANKED = 4 * LANES
_RANKED_TOGETHER = 2 * LANES


@inlined
def word_of(x: Any, position: int, flip: int, element: Any) -> int:
    key = int64(key_of(x[position], flip, element))
    return (key >> 32 if item_size(x) == 8 else key) << POSITION_BITS | position


@inlined
def _rank(words: Any, count: int, target: Any, ranks: Any) -> None:
    """Sorts a few words with no branch on their values: each one's place is the number below it."""
    for first in range(0, count, LANES):
        own = load_before(words, first, count)
        below = splat(int64(0))
        for other in range(count):
            below = count_if_above(below, own, splat(words[other]))
        store(ranks, first, below)
    for i in range(count):
        target[ranks[i]] = words[i]


@inlined
def _copy(words: Any, count: int, target: Any) -> None:
    for i in range(count):
        target[i] = words[i]


@inlined
def _distribute(words: Any, count: int, target: Any, ends: Any) -> int:
    """By the highest digit in which they differ. It gives the number of buckets, or 0 if they are sorted."""
    lowest, highest, falls = words[0], words[0], False
    for i in range(1, count):
        lowest = min(lowest, words[i])
        highest = max(highest, words[i])
        falls = falls | (words[i] < words[i - 1])
    if not falls:
        return 0
    shift = max(highest_bit(highest - lowest) + 1 - min(highest_bit(count) - 1, MOST_DIGIT_BITS), 0)
    buckets = (highest - lowest >> shift) + 1
    clear(ends, buckets)
    for i in range(count):
        ends[words[i] - lowest >> shift] += 1
    counts_to_starts(ends, 1, buckets, buckets)
    for i in range(count):
        digit = words[i] - lowest >> shift
        target[ends[digit]] = words[i]
        ends[digit] += int32(1)
    return buckets


@separate
def _sort_many(words: Any, spare: Any, count: int, wanted: int) -> None:
    """From the highest digit down. A waiting bucket keeps its end and the next bucket in `spare`."""
    ends = stack(INT32, MOST_DIGITS)
    ranks = stack(INT64, _MOST_RANKED)
    start, spare[0], spare[1] = 0, count, -1
    while start >= 0:
        own = advance(words, start)
        placed = advance(spare, start)
        size = spare[start] - start
        waiting = spare[start + 1]
        buckets = _distribute(own, size, placed, ends)
        bucket = 0
        low = 0
        while bucket < buckets:
            while bucket + 1 < buckets and ends[bucket + 1] - low <= _RANKED_TOGETHER:
                bucket += 1
            high = size if start + low >= wanted else int64(ends[bucket])
            if high - low <= _MOST_RANKED:
                _rank(advance(placed, low), high - low, advance(own, low), ranks)
            else:
                _copy(advance(placed, low), high - low, advance(own, low))
                if start + low < wanted:
                    placed[low], placed[low + 1], waiting = start + high, waiting, start + low
            bucket = buckets if high == size else bucket + 1
            low = high
        start = waiting


@inlined
def sort_words(words: Any, spare: Any, count: int, wanted: int) -> None:
    """Puts the lowest `wanted` first, in order. `spare` has room for them all."""
    if count > _MOST_RANKED:
        _sort_many(words, spare, count, wanted)
    else:
        _copy(words, count, spare)
        _rank(spare, count, words, stack(INT64, _MOST_RANKED))


@routine
def _sort_lower_halves(
    x: Any, words: Any, spare: Any, count: int, wanted: int, flip: int, element: Any
) -> None:
    stop = wanted
    for i in range(wanted, count):  # the last one wanted may share its upper half with any of the rest
        if (words[i] ^ words[wanted - 1]) >> POSITION_BITS == 0:
            words[stop], words[i], stop = words[i], words[stop], stop + 1
    low = 0
    while low < stop:
        high = low + 1
        while high < stop and (words[high] ^ words[low]) >> POSITION_BITS == 0:
            high += 1
        if high - low > 1:
            for i in range(low, high):
                position = words[i] & POSITION
                words[i] = (key_of(x[position], flip, element) & 0xFFFFFFFF) << POSITION_BITS | position
            sort_words(advance(words, low), spare, high - low, wanted - low)
        low = high


@routine
def order_by_keys(x: Any, words: Any, spare: Any, count: int, wanted: int, flip: int, element: Any) -> None:
    """`sort_words` by the whole keys of x, for at least one word. Afterwards only their positions count."""
    sort_words(words, spare, count, wanted)
    if item_size(x) == 8:
        _sort_lower_halves(x, words, spare, count, min(wanted, count), flip, element)
