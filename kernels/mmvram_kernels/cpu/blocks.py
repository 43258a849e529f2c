"""The arithmetic of the sum operator on one block: along a line, or down the columns of rows.

A running sum is a pair (high, low): terms go into `low`, and `settle` moves them into `high` before many
roundings pile up. No term passes through more than about 32 roundings; the contract allows 64.
"""

from typing import Any

from mmvram_kernels.cpu.elements import INT32
from mmvram_kernels.cpu.heads import WORD
from mmvram_kernels.cpu.llvm import LANES, SQUARE, inlined, routine
from mmvram_kernels.cpu.pointers import advance, clear, item_size, prefetch, prefetch_run, stack
from mmvram_kernels.cpu.simd import (
    add,
    add_to_each,
    drop_from_mark,
    drop_if_marked,
    drop_marked,
    first_lane,
    lanes_above,
    load,
    load_before,
    load_first,
    load_square,
    scan_lanes,
    settle,
    shift_up,
    splat,
    splat_last,
    store,
    store_before,
    store_uncached,
    subtract,
    sum_each,
    sum_lanes,
    zero,
)
from mmvram_kernels.cpu.streams import Stream, commit, fetch, reserve

SETTLE_EVERY = 16
"""Additions to `low` between two `settle`s."""

WIDTH = 512
"""The most columns that one task takes."""

_UNROLL = 4 * LANES
_ALL_LANES = (1 << LANES) - 1
_SHORTEST_APART = 6 * LANES
_LONGEST_IN_STEP = SETTLE_EVERY * LANES


@inlined
def fold(carry: Any, value: Any) -> Any:
    return settle(carry[0], add(carry[1], value))


@inlined
def _partial_sums(terms: Any, start: int, stop: int) -> Any:
    total = zeros = splat(zero(terms))
    while start + _UNROLL <= stop:
        a = b = c = d = zeros
        last = min(stop - _UNROLL, start + (SETTLE_EVERY - 1) * _UNROLL)
        while start <= last:
            prefetch_run(advance(terms, start), _UNROLL)
            a, b = add(a, load(terms, start)), add(b, load(terms, start + LANES))
            c, d = add(c, load(terms, start + 2 * LANES)), add(d, load(terms, start + 3 * LANES))
            start += _UNROLL
        total = add(total, add(add(a, b), add(c, d)))
    prefetch_run(advance(terms, start), _UNROLL)
    while start + LANES <= stop:
        total = add(total, load(terms, start))
        start += LANES
    return add(total, load_first(terms, start, stop - start))


@routine
def sum_run(terms: Any, start: int, stop: int) -> Any:
    """The sum of at most BLOCK terms."""
    return sum_lanes(_partial_sums(terms, start, stop))


@routine
def sum_runs(terms: Any, bounds: Any, count: int, readable: int, sums: Any, element: Any) -> None:
    """sums[i] is the sum of terms[bounds[i]:bounds[i + 1]]. Terms up to `readable` may be read and dropped.

    Runs go LANES at a time. Short ones advance in step, with one unpredictable branch instead of one each.
    """
    lengths, partials = stack(INT32, LANES), stack(element, SQUARE)
    whole = count & -LANES
    for i in range(0, whole, LANES):
        starts = advance(bounds, i)
        sizes = subtract(load(starts, 1), load(starts, 0))
        if (
            lanes_above(sizes, _LONGEST_IN_STEP)
            or lanes_above(sizes, _SHORTEST_APART) == _ALL_LANES
            or starts[LANES] + _LONGEST_IN_STEP > readable
        ):
            for run in range(LANES):
                store(partials, run * LANES, _partial_sums(terms, starts[run], starts[run + 1]))
            store(sums, i, sum_each(load_square(partials)))
            continue
        store(lengths, 0, sizes)
        first = advance(terms, starts[0])
        prefetch_run(first, SQUARE)
        partial = add_to_each(None, terms, starts, lengths, 0)
        skip = LANES
        while lanes_above(sizes, skip):
            prefetch_run(advance(first, skip * LANES), SQUARE)
            partial = add_to_each(partial, terms, starts, lengths, skip)
            skip += LANES
        store(sums, i, sum_each(partial))
    for run in range(whole, count):
        sums[run] = sum_run(terms, bounds[run], bounds[run + 1])


@inlined
def _scan_vector(terms: Any, marks: int, high: Any, low: Any, exclusive: bool) -> Any:
    local = scan_lanes(terms, marks)
    own = drop_marked(shift_up(local), marks) if exclusive else local
    result = add(own, drop_from_mark(add(high, low), marks))
    return result, drop_if_marked(high, marks), add(drop_if_marked(low, marks), splat_last(local))


@inlined
def _scan_word(terms: Any, out: Any, marks: int, high: Any, low: Any, exclusive: bool, uncached: bool) -> Any:
    for i in range(0, WORD, LANES):
        result, high, low = _scan_vector(load(terms, i), marks >> i, high, low, exclusive)
        if uncached:
            store_uncached(out, i, result)
        else:
            store(out, i, result)
    return high, low


@routine
def scan_run(
    terms: Any,
    out: Any,
    count: int,
    heads: Any,
    carry: Any,
    exclusive: bool,
    uncached: bool,
    ahead: int,
    ahead_step: int,
) -> Any:
    """Scans at most BLOCK terms from `carry`, and returns the next carry. Prefetches the run at `ahead`."""
    high, low = splat(carry[0]), splat(carry[1])
    words = count // WORD
    for word in range(words):
        marks, start = heads[word], word * WORD
        source, target = advance(terms, start), advance(out, start)
        for i in range(0, WORD, 2 * LANES if item_size(terms) == 4 else LANES):
            prefetch(ahead + (start + i) * ahead_step)
        # One copy of the code for each case, from which the compiler drops what that case does not need.
        if marks == 0 and not exclusive:
            high, low = _scan_word(source, target, 0, high, low, False, uncached)
        elif marks == 0:
            high, low = _scan_word(source, target, 0, high, low, True, uncached)
        elif not exclusive:
            high, low = _scan_word(source, target, marks, high, low, False, uncached)
        else:
            high, low = _scan_word(source, target, marks, high, low, True, uncached)
        if (start + WORD) % (SETTLE_EVERY * LANES) == 0:
            high, low = settle(high, low)
    for i in range(words * WORD, count, LANES):
        result, high, low = _scan_vector(
            load_before(terms, i, count), heads[words] >> i % WORD, high, low, exclusive
        )
        store_before(out, i, count, result)
    return settle(first_lane(high), first_lane(low))


@inlined
def clear_columns(high: Any, low: Any, width: int) -> None:
    padded = (width + LANES - 1) & -LANES
    clear(high, padded)
    clear(low, padded)


@inlined
def settle_columns(high: Any, low: Any, width: int) -> None:
    for i in range(0, width, LANES):
        total, lost = settle(load(high, i), load(low, i))
        store(high, i, total)
        store(low, i, lost)


@inlined
def add_row(row: Any, low: Any, width: int) -> None:
    for i in range(0, width, LANES):
        store(low, i, add(load(low, i), load_before(row, i, width)))


@routine
def add_rows(
    x: Stream, address: int, first: int, stop: int, width: int, high: Any, low: Any, buffer: Any
) -> None:
    """Adds rows [first, stop) of the columns at `address` to their running sums."""
    for row in range(first, stop):
        add_row(fetch(x, address + row * x.step, width, buffer), low, width)
        if row % SETTLE_EVERY == SETTLE_EVERY - 1:
            settle_columns(high, low, width)


@inlined
def copy_columns(high: Any, low: Any, width: int, out: Any) -> None:
    for i in range(0, width, LANES):
        store_before(out, i, width, add(load(high, i), load(low, i)))


@routine
def write_columns(out: Stream, address: int, width: int, high: Any, low: Any, buffer: Any) -> None:
    copy_columns(high, low, width, reserve(out, address, buffer))
    commit(out, address, width, buffer)
