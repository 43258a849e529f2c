"""Selects the lowest k keys of one line, and sorts little more than it keeps."""

from typing import Any

from numba import int32, int64

from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, item_size, stack, stack_like
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    choose,
    keep_rolled,
    lanes_below,
    load_span,
    span_of,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import add, lowest_bit, narrowed
from mmvram_kernels.cpu.sort.words import POSITION, Line, fill_keys, key_at, order_positions

GLANCE = 4 * SPAN
"""Keys that are compared with a bound at once."""

# The keys that are held at once. They fit the L1 cache beside the data, with a glance to spare.
_HELD = 2048
_ROOM_FOR_KEYS = _HELD + GLANCE
# Finding a bound compares every pair of groups.
_MOST_GROUPS = 256


@inlined
def room_for(k: int) -> int:
    return 2 * k + 2 * GLANCE


@inlined
def _largest_key(keys: Any) -> int:
    return (1 << 8 * item_size(keys) - 1) - 1


@inlined
def _bound_of(keys: Any, count: int, k: int) -> int:
    """Returns a key that at least k are no higher than, and few more: the k-th lowest of groups' minima."""
    groups = k + k // 2 + SPAN - 1 & -SPAN
    if groups > _MOST_GROUPS or count <= groups:
        return _largest_key(keys)
    minima, ranks = stack_like(keys, _MOST_GROUPS), stack(INT32, _MOST_GROUPS)
    for first in range(0, groups, SPAN):
        lowest = load_span(keys, first, SPAN)
        for at in range(first + groups, count, groups):
            keep_rolled()
            own = load_span(keys, at, SPAN)
            lowest = choose(lanes_below(own, lowest), own, lowest)
        store_span(minima, first, SPAN, lowest)
    for first in range(0, groups, SPAN):
        own, below = load_span(minima, first, SPAN), span_of(int32(0))
        for other in range(groups):
            keep_rolled()
            below = add(
                below, choose(lanes_below(span_of(minima[other]), own), span_of(int32(1)), span_of(int32(0)))
            )
        store_span(ranks, first, SPAN, below)
    bound = narrowed(~_largest_key(keys), keys)
    for first in range(0, groups, SPAN):
        for i in range(first, first + SPAN):
            bound = max(bound, minima[i] if ranks[i] < k else bound)
        keep_rolled()
    return int64(bound)


@inlined
def marks_within(keys: Any, count: int, bound: int) -> int:
    """Returns a bit for each of the first `count` keys of a glance that is no higher than the bound."""
    above, limit = 0, span_of(narrowed(bound, keys))
    for at in range(0, GLANCE, SPAN):
        above |= lanes_below(limit, load_span(keys, at, SPAN)) << at
    return ~above if count >= GLANCE else ~above & (1 << count) - 1


@routine
def select_lowest(
    line: Line, start: int, stop: int, k: int, words: Any, room: int, element: Any, key: Any
) -> int:
    """Puts the lowest k first in `words`, in order, and gives their number. There is `room` to spare too.

    That is `room_for(k)`, or else enough for the whole line. Whenever the words fill up, it selects among
    them. A later element must then beat the last one kept.
    """
    keys, spare = stack(key, _ROOM_FOR_KEYS), advance(words, room)
    count, bound = 0, _largest_key(keys)
    for first in range(start, stop, _HELD):
        size = min(_HELD, stop - first)
        fill_keys(line, first, size, keys, element)
        if first == start:
            store_span(keys, size, SPAN, span_of(narrowed(bound, keys)))
            bound = _bound_of(keys, size, k)
        for at in range(0, size, GLANCE):
            if count + min(GLANCE, size - at) > room:
                order_positions(line, words, spare, count, k, element)
                count, last = k, int64(key_at(line, words[k - 1] & POSITION, element))
                if last == ~_largest_key(keys):
                    return k
                bound = last - 1
            chosen = marks_within(advance(keys, at), size - at, bound)
            while chosen:
                keep_rolled()
                words[count] = first + at + lowest_bit(chosen)
                count, chosen = count + 1, chosen & chosen - 1
    order_positions(line, words, spare, count, k, element)
    return min(count, k)
