"""SpMV's shortcut: a tile's rows are summed in registers, with no buffer of products between."""

from typing import Any, NamedTuple

from numba import int64, literally

from mmvram_kernels.cpu.simd.elements import convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import GROUP, gather, gather_one, in_column_runs, starts_in_column_runs
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.simd.pointers import Ahead, advance, prefetch_ahead, prefetch_onward, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    either,
    load,
    load_square,
    multiply,
    multiply_add,
    narrowed,
    splat,
    store,
    store_first,
    subtract,
    zero,
)
from mmvram_kernels.cpu.sparse.bands import Types, Unchecked, band_sums, is_band
from mmvram_kernels.cpu.sparse.panels import all_within
from mmvram_kernels.cpu.tile.lines import fold, no_carry

_CHAIN = 32 * LANES
"""A lane adds up 32 products, and a tile has 16 such chains."""
SCALAR_CHAIN = 4 * 32
_LONG_ROW, _REMEMBERED_ENTRIES = 24, 1 << 17


class Rows(NamedTuple):
    """A tile's rows. A vector past the last of them must be readable."""

    bounds: Any
    size: int
    skipped: int
    """Entries of the first row that are left out."""
    last_column: int
    far: bool
    """Whether the matrix is too large for the caches, so that prefetching pays."""
    ahead: Ahead


@inlined
def _products(arrays: tuple, at: int, run_length: int, types: Types) -> Any:
    (col, values, x), (value, entry, element) = arrays, types
    factors = convert(gather(x, col, at, literally(run_length)), entry, element)
    return multiply(convert(load(values, at), value, element), factors)


@inlined
def _sum_rows(arrays: tuple, rows: Rows, row: int, run_length: int, outputs: tuple, types: Types) -> int:
    """Sums from `row` on, while the columns come in valid runs of this length. Returns the next row."""
    (col, values, _), (sums, partials), last = arrays, outputs, rows.last_column
    at = max(rows.bounds[row], rows.skipped)
    nothing = splat(zero(sums))
    while row < rows.size:
        stop, total = rows.bounds[row + 1], nothing
        while at + GROUP < stop:
            chain, end = nothing, min(at + _CHAIN, stop - GROUP)
            while at < end:
                if not in_column_runs(col, at, last, literally(run_length)):
                    return row
                if rows.far:
                    prefetch_onward(advance(col, at), GROUP)
                    prefetch_onward(advance(values, at), GROUP)
                for k in range(0, GROUP, LANES):
                    chain = add(chain, _products(arrays, at + k, run_length, types))
                at += GROUP
            total = add(total, chain)
        if rows.far:
            prefetch_onward(advance(col, at), GROUP)
            prefetch_onward(advance(values, at), GROUP)
        while at + LANES < stop:
            if not starts_in_column_runs(col, at, LANES, last, run_length):
                return row
            total = add(total, _products(arrays, at, run_length, types))
            at = at + LANES
        if not starts_in_column_runs(col, at, stop - at, last, run_length):
            return row
        total = add(total, keep_first(_products(arrays, at, run_length, types), stop - at, ADD))
        store(partials, (row & LANES - 1) * LANES, total)
        row, at = row + 1, stop
        if row & LANES - 1 == 0:
            prefetch_ahead(rows.ahead, row)
            store(sums, row - LANES, reduce_each(load_square(partials), ADD))
    return row


@routine
def sum_rows(arrays: tuple, rows: Rows, scattered: bool, sums: Any, types: Types) -> bool:
    """Sums a tile's rows. It returns False if an index is bad, or if it gives up on scattered columns."""
    partials = stack(types.element, SQUARE)
    outputs = sums, partials
    row = _sum_rows(arrays, rows, int64(0), 8, outputs, types)
    row = _sum_rows(arrays, rows, row, 4, outputs, types)
    row = _sum_rows(arrays, rows, row, 2, outputs, types)
    if scattered or 2 * row > rows.size:
        row = _sum_rows(arrays, rows, row, 1, outputs, types)
    store(sums, rows.size & -LANES, reduce_each(load_square(partials), ADD))
    return row == rows.size


@inlined
def have_cheap_ends(stored: int, entries: int, rows: int) -> bool:
    """Whether some rows are long, or their matrix so small that the processor remembers where each ends."""
    return stored < _REMEMBERED_ENTRIES or entries >= _LONG_ROW * rows


@inlined
def _added(total: Any, arrays: tuple, k: int, types: Types) -> Any:
    (col, values, x), (value, entry, element) = arrays, types
    return multiply_add(
        convert(values[k], value, element), convert(gather_one(x, col, k), entry, element), total
    )


@inlined
def scalar_sum(arrays: tuple, start: int, stop: int, nothing: Any, types: Types) -> Any:
    """Of up to SCALAR_CHAIN entries, whose columns are valid. It saves the shuffles that make vectors."""
    a = b = c = d = nothing
    while start + 4 <= stop:
        a, b = _added(a, arrays, start, types), _added(b, arrays, start + 1, types)
        c, d = _added(c, arrays, start + 2, types), _added(d, arrays, start + 3, types)
        start += 4
    if start + 2 <= stop:
        a, b = _added(a, arrays, start, types), _added(b, arrays, start + 1, types)
    if stop - start & 1:
        c = _added(c, arrays, stop - 1, types)
    return add(add(a, b), add(c, d))


@routine
def sum_by_entries(arrays: tuple, rows: Rows, sums: Any, types: Types) -> bool:
    """As `sum_rows`, for rows whose columns come in no long runs."""
    if not all_within(arrays[0], rows.bounds[rows.size], rows.last_column):
        return False
    start = int64(0)
    for row in range(rows.size):
        stop = int64(rows.bounds[row + 1])
        if stop - start <= SCALAR_CHAIN:
            sums[row] = scalar_sum(arrays, start, stop, zero(sums), types)
        else:
            total = no_carry(sums, ADD)
            for at in range(start, stop, SCALAR_CHAIN):
                total = fold(
                    total, scalar_sum(arrays, at, min(at + SCALAR_CHAIN, stop), zero(sums), types), ADD
                )
            sums[row] = total.high
        start = stop
    return True


@inlined
def _rises_by(numbers: Any, count: int, step: int) -> bool:
    faults, rise = zero(numbers), narrowed(step, numbers)
    for i in range(count - 1):
        faults = either(faults, subtract(subtract(numbers[i + 1], numbers[i]), rise))
    return faults == 0


@routine
def sum_band(arrays: tuple, rows: Rows, sums: Any, types: Types) -> bool:
    """As `sum_rows`, if all rows but the first and the last, which may be cut short, make a band."""
    (col, values, x), bounds, height = arrays, advance(rows.bounds, 1), rows.size - 2
    if height <= LANES:
        return False
    first = advance(col, bounds[0])
    length = int64(bounds[1] - bounds[0])
    if length == 0 or bounds[height] - bounds[0] != height * length or first[length] != first[0] + 1:
        return False
    if not is_band(first, height, length, rows.last_column):
        return False
    if not (_rises_by(first, length, 1) and _rises_by(bounds, height + 1, length)):
        return False
    # The band's first row has none before it to be checked against, so it goes with the tile's first.
    edge = stack(types.element, LANES)
    for row, count in ((int64(0), int64(2)), (height + 1, int64(1))):
        alone = Rows(advance(rows.bounds, row), count, int64(0), rows.last_column, rows.far, rows.ahead)
        if not sum_rows(arrays, alone, length > 0, edge, types):
            return False
        store_first(sums, row, count, load(edge, 0))
    band = advance(values, bounds[1])
    window = advance(x, first[length])
    unchecked = advance(first, length)
    return band_sums(
        height - 1, length, band, window, advance(sums, 2), Unchecked(unchecked, rows.ahead), types
    )
