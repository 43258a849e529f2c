"""Sorts *words* on one thread. A word is 32 bits of an element's key, above its position.

Words arrive with equal keys in the order of their positions, and no two are equal, so the sort is stable.
Keys that span more than 32 bits take a second round, among the elements that share the upper ones.
"""

from typing import Any, NamedTuple

import torch
from numba import int32, int64

from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.keys import count_if_above, key_of
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import advance, clear, item_size, stack
from mmvram_kernels.cpu.simd.spans import keep_rolled
from mmvram_kernels.cpu.simd.vectors import highest_bit, load_before, splat, store
from mmvram_kernels.cpu.sort.counting import counts_to_starts

POSITION_BITS = 31
POSITION = (1 << POSITION_BITS) - 1
_KEY_BITS = 32
_KEY = (1 << _KEY_BITS) - 1
MOST_DIGIT_BITS = 11
MOST_DIGITS = 1 << MOST_DIGIT_BITS
_MOST_RANKED = 4 * LANES
_RANKED_TOGETHER = 2 * LANES
# Walking more empty buckets than this costs as much as ranking the words.
_BUCKETS_A_WORD = 4


class Line(NamedTuple):
    data: Any
    stride: int
    flip: int
    """For `key_of`."""


class Window(NamedTuple):
    """The bits of a key that its word holds: those from `shift` up, of its distance from `lowest`."""

    lowest: int
    shift: int


_NARROW_KEYS = Window(-(1 << _KEY_BITS - 1), 0)


def key_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.int64 if dtype.itemsize == 8 else torch.int32


@inlined
def key_at(line: Line, position: int, element: Any) -> Any:
    return key_of(line.data[position * line.stride], line.flip, element)


@separate
def fill_keys(line: Line, start: int, count: int, keys: Any, element: Any) -> None:
    x = advance(line.data, start * line.stride)
    if line.stride == 1:
        for i in range(count):
            keys[i] = key_of(x[i], line.flip, element)
    else:
        for i in range(count):
            keep_rolled()
            keys[i] = key_of(x[i * line.stride], line.flip, element)


@inlined
def window_between(lowest: int, highest: int) -> Window:
    return Window(int64(lowest), max(highest_bit(highest - lowest) + 1 - _KEY_BITS, 0))


@inlined
def key_range(line: Line, start: int, stop: int, element: Any) -> tuple[int, int]:
    """Returns the lowest and the highest of at least one key."""
    lowest = highest = key_at(line, start, element)
    for i in range(start, stop):
        key = key_at(line, i, element)
        lowest, highest = min(lowest, key), max(highest, key)
    return int64(lowest), int64(highest)


@inlined
def window_of(line: Line, start: int, stop: int, element: Any) -> Window:
    return (
        window_between(*key_range(line, start, stop, element)) if item_size(line.data) == 8 else _NARROW_KEYS
    )


@inlined
def word_of(line: Line, position: int, window: Window, element: Any) -> int:
    distance = int64(key_at(line, position, element)) - window.lowest
    return (distance >> window.shift & _KEY) << POSITION_BITS | position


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
    # If each key can have a bucket of its own, one pass sorts them.
    by_keys = (highest >> POSITION_BITS) - (lowest >> POSITION_BITS) < min(
        _BUCKETS_A_WORD * count, MOST_DIGITS
    )
    if by_keys:
        lowest, shift = lowest & ~POSITION, POSITION_BITS
    buckets = (highest - lowest >> shift) + 1
    clear(ends, buckets)
    for i in range(count):
        ends[words[i] - lowest >> shift] += 1
    counts_to_starts(ends, 1, buckets, buckets)
    for i in range(count):
        digit = words[i] - lowest >> shift
        target[ends[digit]] = words[i]
        ends[digit] += int32(1)
    _copy(target, count if by_keys else 0, words)
    return 0 if by_keys else buckets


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
    line: Line, words: Any, spare: Any, count: int, wanted: int, lowest: int, element: Any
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
                words[i] = word_of(line, words[i] & POSITION, Window(lowest, 0), element)
            sort_words(advance(words, low), spare, high - low, wanted - low)
        low = high


@inlined
def order_by_keys(
    line: Line, words: Any, spare: Any, count: int, wanted: int, window: Window, element: Any
) -> None:
    """`sort_words` by the line's whole keys, for at least one word. Afterwards only their positions count."""
    sort_words(words, spare, count, wanted)
    if item_size(line.data) == 8 and window.shift:
        _sort_lower_halves(line, words, spare, count, min(wanted, count), window.lowest, element)


@separate
def order_positions(line: Line, words: Any, spare: Any, count: int, wanted: int, element: Any) -> None:
    """`order_by_keys`, for any number of words that need hold only positions."""
    if count < 2:
        return
    window = _NARROW_KEYS
    if item_size(line.data) == 8:
        lowest = highest = key_at(line, words[0] & POSITION, element)
        for i in range(count):
            keep_rolled()
            key = key_at(line, words[i] & POSITION, element)
            lowest, highest = min(lowest, key), max(highest, key)
        window = window_between(lowest, highest)
    for i in range(count):
        keep_rolled()
        words[i] = word_of(line, words[i] & POSITION, window, element)
    order_by_keys(line, words, spare, count, wanted, window, element)
