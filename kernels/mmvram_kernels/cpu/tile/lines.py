"""Scans one tile of a line, or reduces its fragments, by any operator.

A running total is a `Total`, which is settled often enough that no term passes through more than about 32
roundings. The contract allows 64.
"""

from typing import Any

from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import (
    ADD,
    Total,
    combine,
    combine_each,
    drop_from_mark,
    drop_if_marked,
    drop_marked,
    identity,
    keep_first,
    load_each,
    reduce_each,
    reduce_lanes,
    scan_lanes,
    settle,
    shift_up,
)
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    Ahead,
    advance,
    item_size,
    prefetch,
    prefetch_ahead,
    prefetch_onward,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import (
    count_bits,
    first_lane,
    lanes_above,
    load,
    load_first,
    load_square,
    lowest_bit,
    splat,
    splat_last,
    store,
    store_before,
    store_uncached,
    subtract,
)
from mmvram_kernels.cpu.tile.views import WORD

SETTLE_EVERY = 16
"""How many additions a `Total`'s `low` may take between two calls of `settle`."""

_UNROLL = 4 * LANES
_ALL_LANES = (1 << LANES) - 1
# LANES fragments are reduced one by one if all are longer than the first of these, or any than the second.
_SHORTEST_APART = 6 * LANES
_LONGEST_IN_STEP = SETTLE_EVERY * LANES
# Up to this many long fragments among LANES are reduced afterwards, so as not to hold the short ones up.
_MOST_OUTLIERS = 3


@inlined
def no_carry(data: Any, op: Any) -> Total:
    """Returns the total of no terms, in a pointer's element type."""
    return Total(identity(data, op), identity(data, op))


@inlined
def fold(total: Total, value: Any, op: Any) -> Total:
    """Takes a value into a running total, and settles it, so that its `high` is the whole total."""
    return settle(total.high, combine(total.low, value, op), op)


@inlined
def _load_last(terms: Any, start: int, count: int, op: Any) -> Any:
    return keep_first(load_first(terms, start, count), count, op)


@inlined
def _partial_totals(terms: Any, start: int, stop: int, padded: bool, op: Any) -> Any:
    """Returns a vector whose lanes combine to the total of terms[start:stop].

    If `padded`, it may read _UNROLL terms past `stop`, which saves an unpredictable loop.
    """
    total = nothing = splat(identity(terms, op))
    while start + _UNROLL <= stop:
        a = b = c = d = nothing
        last = min(stop - _UNROLL, start + (SETTLE_EVERY - 1) * _UNROLL)
        while start <= last:
            prefetch_onward(advance(terms, start), _UNROLL)
            a = combine(a, load(terms, start), op)
            b = combine(b, load(terms, start + LANES), op)
            c = combine(c, load(terms, start + 2 * LANES), op)
            d = combine(d, load(terms, start + 3 * LANES), op)
            start += _UNROLL
        total = combine(total, combine(combine(a, b, op), combine(c, d, op), op), op)
    prefetch_onward(advance(terms, start), _UNROLL)
    if padded:
        for i in range(0, _UNROLL, LANES):
            total = combine(total, keep_first(load(terms, start + i), stop - start - i, op), op)
        return total
    while start + LANES <= stop:
        total = combine(total, load(terms, start), op)
        start += LANES
    return combine(total, _load_last(terms, start, stop - start, op), op)


@routine
def reduce_fragment(terms: Any, start: int, stop: int, op: Any) -> Any:
    """Returns the total of terms[start:stop], which are at most a tile."""
    return reduce_lanes(_partial_totals(terms, start, stop, False, op), op)


@routine
def reduce_fragments(
    terms: Any, bounds: Any, count: int, readable: int, totals: Any, ahead: Ahead, element: Any, op: Any
) -> None:
    """Stores in totals[i] the total of terms[bounds[i]:bounds[i + 1]], for each of `count` fragments.

    It may read the terms up to `readable`. Fragments go LANES at a time. Short ones advance *in step*, by a
    vector each, which takes one unpredictable branch for them all. Long ones are reduced *apart*.
    """
    lengths = stack(INT32, LANES)
    partials = stack(element, SQUARE)
    whole = count & -LANES
    for i in range(0, whole, LANES):
        # 1. Choose between the two ways, by the fragments' lengths.
        starts = advance(bounds, i)
        sizes = subtract(load(starts, 1), load(starts, 0))
        prefetch_ahead(ahead, i)
        outliers = lanes_above(sizes, _UNROLL)
        apart = starts[LANES] + _LONGEST_IN_STEP > readable
        if count_bits(outliers) > _MOST_OUTLIERS:
            long = lanes_above(sizes, _SHORTEST_APART)
            outliers = 0
            apart |= long == _ALL_LANES or lanes_above(sizes, _LONGEST_IN_STEP) != 0

        # 2. Either reduce them apart,
        if apart:
            padded = starts[LANES] + _UNROLL <= readable
            for k in range(LANES):
                store(partials, k * LANES, _partial_totals(terms, starts[k], starts[k + 1], padded, op))
            store(totals, i, reduce_each(load_square(partials), op))
            continue

        # 3. or in step, with the outliers counted as empty.
        sizes = drop_marked(sizes, outliers, ADD)
        store(lengths, 0, sizes)
        first = advance(terms, starts[0])
        prefetch_onward(first, SQUARE)
        partial = load_each(terms, starts, lengths, 0, op)
        skip = LANES
        while lanes_above(sizes, skip):
            prefetch_onward(advance(first, skip * LANES), SQUARE)
            partial = combine_each(partial, load_each(terms, starts, lengths, skip, op), op)
            skip += LANES
        store(totals, i, reduce_each(partial, op))

        # 4. Reduce the outliers.
        while outliers:
            k = lowest_bit(outliers)
            outliers &= outliers - 1
            totals[i + k] = reduce_lanes(_partial_totals(terms, starts[k], starts[k + 1], True, op), op)
    for k in range(whole, count):
        padded = bounds[k + 1] + _UNROLL <= readable
        totals[k] = reduce_lanes(_partial_totals(terms, bounds[k], bounds[k + 1], padded, op), op)


@inlined
def scan_vector(terms: Any, marks: int, high: Any, low: Any, exclusive: bool, op: Any) -> Any:
    """Scans one vector, whose heads are marked. Returns the result, and the next `high` and `low`.

    `high` and `low` are the carry, the same in every lane. The next vector starts from the very number at
    which this one ends, so that a sum moves only in its term's direction.
    """
    local = scan_lanes(terms, marks, op)
    own = drop_marked(shift_up(local, op), marks, op) if exclusive else local
    own = combine(own, drop_from_mark(low, marks, op), op)
    result = combine(own, drop_from_mark(high, marks, op), op)
    low = combine(drop_if_marked(low, marks, op), splat_last(local), op)
    return result, drop_if_marked(high, marks, op), low


@inlined
def _scan_word(
    terms: Any, out: Any, marks: int, high: Any, low: Any, exclusive: bool, uncached: bool, op: Any
) -> Any:
    """Scans the WORD terms that one word of marks covers. Returns the next `high` and `low`."""
    for i in range(0, WORD, LANES):
        result, high, low = scan_vector(load(terms, i), marks >> i, high, low, exclusive, op)
        if uncached:
            store_uncached(out, i, result)
        else:
            store(out, i, result)
    return high, low


@separate
def scan_tile(
    terms: Any,
    out: Any,
    count: int,
    heads: Any,
    carry: Total,
    exclusive: bool,
    uncached: bool,
    ahead: Address,
    ahead_step: int,
    op: Any,
) -> Total:
    """Scans `count` terms into `out`, starting from `carry`, and returns the next carry.

    `heads` has a bit for each term. If `uncached`, the stores bypass the caches. On its way it prefetches
    as many elements from `ahead`, which are `ahead_step` bytes apart.
    """
    high = splat(carry.high)
    low = splat(carry.low)

    # 1. Where most words have a mark, a shortcut for the others would cost more in mispredictions than it
    # saves. The results are the same to the bit either way.
    num_words = count // WORD
    num_marked = 0
    for word in range(num_words):
        num_marked += heads[word] != 0
    skips = 2 * num_marked <= num_words

    # 2. Scan the whole words.
    for word in range(num_words):
        marks = heads[word]
        start = word * WORD
        source = advance(terms, start)
        target = advance(out, start)
        for i in range(0, WORD, 2 * LANES if item_size(terms) == 4 else LANES):
            prefetch(ahead + (start + i) * ahead_step)
        if skips and marks == 0:  # from this copy of the code, the compiler drops all handling of marks
            high, low = _scan_word(source, target, 0, high, low, exclusive, uncached, op)
        else:
            high, low = _scan_word(source, target, marks, high, low, exclusive, uncached, op)
        if (start + WORD) % (SETTLE_EVERY * LANES) == 0:
            high, low = settle(high, low, op)

    # 3. Scan the rest, vector by vector.
    for i in range(num_words * WORD, count, LANES):
        last = _load_last(terms, i, count - i, op)
        result, high, low = scan_vector(last, heads[num_words] >> i % WORD, high, low, exclusive, op)
        store_before(out, i, count, result)
    return settle(first_lane(high), first_lane(low), op)
