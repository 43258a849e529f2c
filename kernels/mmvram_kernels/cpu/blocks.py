"""The arithmetic of the sum operator on one block: along a line, or down the columns of rows.

A running sum is a pair (high, low): terms go into `low`, and `settle` moves them into `high` before many
roundings pile up. No term passes through more than about 32 roundings; the contract allows 64.
"""

from typing import Any

from mmvram_kernels.cpu.heads import WORD
from mmvram_kernels.cpu.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.pointers import clear, prefetch
from mmvram_kernels.cpu.simd import (
    add,
    drop_from_mark,
    drop_if_marked,
    drop_marked,
    first_lane,
    load,
    load_before,
    load_first,
    scan_lanes,
    settle,
    shift_up,
    splat,
    splat_last,
    store,
    store_before,
    sum_lanes,
    zero,
)
from mmvram_kernels.cpu.streams import Stream, commit, fetch, reserve

SETTLE_EVERY = 16
"""Additions to `low` between two `settle`s."""

WIDTH = 512
"""The most columns that one task takes."""

_UNROLL = 4 * LANES


@inlined
def fold(carry: Any, value: Any) -> Any:
    return settle(carry[0], add(carry[1], value))


@inlined
def sum_run(terms: Any, start: int, stop: int) -> Any:
    """The sum of at most BLOCK terms."""
    total = zeros = splat(zero(terms))
    while start + _UNROLL <= stop:
        a = b = c = d = zeros
        limit = min(stop - _UNROLL, start + (SETTLE_EVERY - 1) * _UNROLL)
        while start <= limit:
            a, b = add(a, load(terms, start)), add(b, load(terms, start + LANES))
            c, d = add(c, load(terms, start + 2 * LANES)), add(d, load(terms, start + 3 * LANES))
            start += _UNROLL
        total = add(total, add(add(a, b), add(c, d)))
    while start + LANES <= stop:
        total = add(total, load(terms, start))
        start += LANES
    return sum_lanes(add(total, load_first(terms, start, stop - start)))


@inlined
def _scan_vector(terms: Any, marks: int, high: Any, low: Any, exclusive: bool) -> Any:
    local = scan_lanes(terms, marks)
    own = drop_marked(shift_up(local), marks) if exclusive else local
    result = add(own, drop_from_mark(add(high, low), marks))
    return result, drop_if_marked(high, marks), add(drop_if_marked(low, marks), splat_last(local))


@routine
def scan_run(terms: Any, out: Any, count: int, heads: Any, carry: Any, exclusive: bool, ahead: int, ahead_step: int) -> Any:
    """Scans at most BLOCK terms from `carry`, and returns the next carry. Prefetches the run at `ahead`."""
    high, low = splat(carry[0]), splat(carry[1])
    words = count // WORD
    for word in range(words):
        marks, start = heads[word], word * WORD
        if marks == 0:  # the same code, from which the compiler drops the masks
            for i in range(0, WORD, LANES):
                prefetch(ahead + (start + i) * ahead_step)
                result, high, low = _scan_vector(load(terms, start + i), 0, high, low, exclusive)
                store(out, start + i, result)
        else:
            for i in range(0, WORD, LANES):
                prefetch(ahead + (start + i) * ahead_step)
                result, high, low = _scan_vector(load(terms, start + i), marks >> i, high, low, exclusive)
                store(out, start + i, result)
        if (start + WORD) % (SETTLE_EVERY * LANES) == 0:
            high, low = settle(high, low)
    for i in range(words * WORD, count, LANES):
        result, high, low = _scan_vector(load_before(terms, i, count), heads[words] >> i % WORD, high, low, exclusive)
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
def add_rows(x: Stream, address: int, first: int, stop: int, width: int, high: Any, low: Any, buffer: Any) -> None:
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
