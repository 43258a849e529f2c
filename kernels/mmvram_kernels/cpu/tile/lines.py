"""Scans and reduces one block of a line, by any operator.

A running total is a pair (high, low): terms go into `low`, and `settle` moves them into `high` before many
roundings pile up. No term passes through more than about 32 roundings; the contract allows 64.
"""

from typing import Any

from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import (
    ADD,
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
"""Additions to `low` between two `settle`s."""

_UNROLL = 4 * LANES
_ALL_LANES = (1 << LANES) - 1
_SHORTEST_APART = 6 * LANES
_MOST_OUTLIERS = 3
"""So few long runs among LANES are taken apart, rather than hold the short ones up."""
_LONGEST_IN_STEP = SETTLE_EVERY * LANES


@inlined
def no_carry(data: Any, op: Any) -> Any:
    return identity(data, op), identity(data, op)


@inlined
def fold(carry: Any, value: Any, op: Any) -> Any:
    return settle(carry[0], combine(carry[1], value, op), op)


@inlined
def _load_last(terms: Any, start: int, count: int, op: Any) -> Any:
    return keep_first(load_first(terms, start, count), count, op)


@inlined
def _partial_totals(terms: Any, start: int, stop: int, padded: bool, op: Any) -> Any:
    """If `padded`, _UNROLL terms past the run may be read, which saves an unpredictable loop."""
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
    """The total of at most TILE terms."""
    return reduce_lanes(_partial_totals(terms, start, stop, False, op), op)


@routine
def reduce_fragments(
    terms: Any, bounds: Any, count: int, readable: int, totals: Any, ahead: Ahead, element: Any, op: Any
) -> None:
    """totals[i] is that of terms[bounds[i]:bounds[i + 1]]. Terms up to `readable` may be read and dropped.

    Runs go LANES at a time. Short ones advance in step, with one unpredictable branch instead of one each.
    """
    lengths, partials = stack(INT32, LANES), stack(element, SQUARE)
    whole = count & -LANES
    for i in range(0, whole, LANES):
        starts = advance(bounds, i)
        sizes = subtract(load(starts, 1), load(starts, 0))
        prefetch_ahead(ahead, i)
        outliers, apart = lanes_above(sizes, _UNROLL), starts[LANES] + _LONGEST_IN_STEP > readable
        if count_bits(outliers) > _MOST_OUTLIERS:
            long, outliers = lanes_above(sizes, _SHORTEST_APART), 0
            apart |= long == _ALL_LANES or lanes_above(sizes, _LONGEST_IN_STEP) != 0
        if apart:
            padded = starts[LANES] + _UNROLL <= readable
            for run in range(LANES):
                store(partials, run * LANES, _partial_totals(terms, starts[run], starts[run + 1], padded, op))
            store(totals, i, reduce_each(load_square(partials), op))
            continue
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
        while outliers:
            run, outliers = lowest_bit(outliers), outliers & outliers - 1
            totals[i + run] = reduce_lanes(_partial_totals(terms, starts[run], starts[run + 1], True, op), op)
    for run in range(whole, count):
        padded = bounds[run + 1] + _UNROLL <= readable
        totals[run] = reduce_lanes(_partial_totals(terms, bounds[run], bounds[run + 1], padded, op), op)


@inlined
def scan_vector(terms: Any, marks: int, high: Any, low: Any, exclusive: bool, op: Any) -> Any:
    local = scan_lanes(terms, marks, op)
    own = drop_marked(shift_up(local, op), marks, op) if exclusive else local
    result = combine(own, drop_from_mark(combine(high, low, op), marks, op), op)
    low = combine(drop_if_marked(low, marks, op), splat_last(local), op)
    return result, drop_if_marked(high, marks, op), low


@inlined
def _scan_word(
    terms: Any, out: Any, marks: int, high: Any, low: Any, exclusive: bool, uncached: bool, op: Any
) -> Any:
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
    carry: Any,
    exclusive: bool,
    uncached: bool,
    ahead: int,
    ahead_step: int,
    op: Any,
) -> Any:
    """Scans at most TILE terms from `carry`, and returns the next carry. Prefetches the run at `ahead`."""
    high, low = splat(carry[0]), splat(carry[1])
    words, marked = count // WORD, 0
    for word in range(words):
        marked += heads[word] != 0
    # Where most words have a mark, skipping the others saves less than mispredicting costs. The bits agree.
    skips = 2 * marked <= words
    for word in range(words):
        marks, start = heads[word], word * WORD
        source, target = advance(terms, start), advance(out, start)
        for i in range(0, WORD, 2 * LANES if item_size(terms) == 4 else LANES):
            prefetch(ahead + (start + i) * ahead_step)
        if skips and marks == 0:  # from this copy of the code, the compiler drops all handling of marks
            high, low = _scan_word(source, target, 0, high, low, exclusive, uncached, op)
        else:
            high, low = _scan_word(source, target, marks, high, low, exclusive, uncached, op)
        if (start + WORD) % (SETTLE_EVERY * LANES) == 0:
            high, low = settle(high, low, op)
    for i in range(words * WORD, count, LANES):
        last = _load_last(terms, i, count - i, op)
        result, high, low = scan_vector(last, heads[words] >> i % WORD, high, low, exclusive, op)
        store_before(out, i, count, result)
    return settle(first_lane(high), first_lane(low), op)
