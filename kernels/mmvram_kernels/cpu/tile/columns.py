"""Totals rows down their columns, by any operator.

The columns' running totals are two arrays, `high` and `low`, which hold the two halves of each one's `Total`.
"""

from typing import Any

from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import combine, combine_each, identity, keep_first, settle
from mmvram_kernels.cpu.simd.pointers import advance, item_size, pointer_like, prefetch_onward, stack_like
from mmvram_kernels.cpu.simd.vectors import (
    load,
    load_before,
    load_first,
    load_square,
    splat,
    store,
    store_before,
    store_square,
)
from mmvram_kernels.cpu.tile.views import TILE, TileView, fetch_rows

WIDTH = 512
"""The most columns in a column group."""

# The most rows that are added up in registers, which bounds the roundings that a term meets there.
_LONGEST_CHAIN = 32


@inlined
def clear_columns(high: Any, low: Any, width: int, op: Any) -> None:
    """Sets the running totals to the identity."""
    for i in range(0, width, LANES):
        store(high, i, splat(identity(high, op)))
        store(low, i, splat(identity(low, op)))


@inlined
def settle_columns(high: Any, low: Any, width: int, op: Any) -> None:
    for i in range(0, width, LANES):
        total = settle(load(high, i), load(low, i), op)
        store(high, i, total.high)
        store(low, i, total.low)


@inlined
def fold_row(row: Any, low: Any, width: int, op: Any) -> None:
    """Takes one row into the running totals, without settling them."""
    for i in range(0, width, LANES):
        store(low, i, combine(load(low, i), load_before(row, i, width), op))


@inlined
def copy_columns(high: Any, low: Any, width: int, out: Any, op: Any) -> None:
    """Stores each running total, as one number, at the pointer `out`."""
    for i in range(0, width, LANES):
        store_before(out, i, width, combine(load(high, i), load(low, i), op))


@inlined
def most_rows(x: TileView, width: int) -> int:
    """Returns how many rows `total_rows` can take at once."""
    return _LONGEST_CHAIN if x.converter == 0 else min(_LONGEST_CHAIN, TILE // width)


@inlined
def _total_narrow(terms: Any, pitch: int, rows: int, width: int, op: Any) -> Any:
    """Totals rows that are narrower than a vector.

    It takes LANES rows at a time and drops the spare ones, so that the loop's end is predictable.
    """
    total = splat(identity(terms, op))
    for first in range(0, rows, LANES):
        prefetch_onward(advance(terms, first * pitch), SQUARE)
        for k in range(LANES):
            count = width if first + k < rows else 0
            total = combine(total, keep_first(load_first(terms, (first + k) * pitch, count), count, op), op)
    return total


@inlined
def total_rows(x: TileView, address: int, rows: int, width: int, out: Any, buffer: Any, op: Any) -> None:
    """Totals at most `most_rows` rows in registers, into `out`. `buffer` has room for a tile."""
    terms = pointer_like(address, buffer)
    pitch = x.step // item_size(buffer)
    if x.converter:
        terms = fetch_rows(x, address, rows, width, buffer)
        pitch = width
    # Columns go LANES vectors at a time while they last, and then vector by vector.
    in_squares = width & -SQUARE if rows else 0
    for i in range(0, in_squares, SQUARE):
        totals = load_square(advance(terms, i))
        for row in range(1, rows):
            totals = combine_each(totals, load_square(advance(terms, row * pitch + i)), op)
        store_square(advance(out, i), totals)
    for i in range(in_squares, width, LANES):
        if width < LANES:
            store_before(out, i, width, _total_narrow(terms, pitch, rows, width, op))
            continue
        total = splat(identity(out, op))
        for row in range(rows):
            prefetch_onward(advance(terms, row * pitch + i), LANES)
            total = combine(total, load_before(advance(terms, row * pitch), i, width), op)
        store_before(out, i, width, total)


@routine
def fold_rows(
    x: TileView, address: int, rows: int, width: int, high: Any, low: Any, buffer: Any, op: Any
) -> None:
    """Takes any number of rows into the running totals."""
    totals = stack_like(high, WIDTH)
    most = most_rows(x, width)
    for first in range(0, rows, most):
        total_rows(x, address + first * x.step, min(most, rows - first), width, totals, buffer, op)
        fold_row(totals, low, width, op)
        settle_columns(high, low, width, op)
