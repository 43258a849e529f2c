"""SpMV's shortcut: a piece's rows are summed in registers, with no buffer of products between."""

from typing import Any, NamedTuple

from numba import int64, literally

from mmvram_kernels.cpu.simd.elements import convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import GROUP, gather, in_column_runs, starts_in_column_runs
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.simd.pointers import Ahead, advance, prefetch_ahead, prefetch_onward, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    either,
    load,
    load_square,
    multiply,
    narrowed,
    splat,
    store,
    store_first,
    subtract,
    zero,
)
from mmvram_kernels.cpu.sparse.bands import band_sums, is_band

_CHAIN = 32 * LANES
"""A lane adds up 32 products, and a piece has 16 such chains."""


class Rows(NamedTuple):
    """A vector past the last must be readable."""

    bounds: Any
    size: int
    skipped: int
    """Entries of the first row that are left out."""
    last_column: int
    far: bool
    """Whether the matrix is too large for the caches, so that prefetching pays."""
    ahead: Ahead


@inlined
def _products(arrays: tuple, at: int, run: int, elements: tuple) -> Any:
    (col, values, x), (value, entry, element) = arrays, elements
    factors = convert(gather(x, col, at, literally(run)), entry, element)
    return multiply(convert(load(values, at), value, element), factors)


@inlined
def _sum_rows(arrays: tuple, rows: Rows, row: int, run: int, outputs: tuple, elements: tuple) -> int:
    """Goes on from `row` while columns come in valid runs of `run`, a constant. Returns the next row."""
    (col, values, _), (sums, partials), last = arrays, outputs, rows.last_column
    at, nothing = max(rows.bounds[row], rows.skipped), splat(zero(sums))
    while row < rows.size:
        stop, total = rows.bounds[row + 1], nothing
        while at + GROUP < stop:
            chain, end = nothing, min(at + _CHAIN, stop - GROUP)
            while at < end:
                if not in_column_runs(col, at, last, literally(run)):
                    return row
                if rows.far:
                    prefetch_onward(advance(col, at), GROUP)
                    prefetch_onward(advance(values, at), GROUP)
                for k in range(0, GROUP, LANES):
                    chain = add(chain, _products(arrays, at + k, run, elements))
                at += GROUP
            total = add(total, chain)
        if rows.far:
            prefetch_onward(advance(col, at), GROUP)
            prefetch_onward(advance(values, at), GROUP)
        while at + LANES < stop:
            if not starts_in_column_runs(col, at, LANES, last, run):
                return row
            total, at = add(total, _products(arrays, at, run, elements)), at + LANES
        if not starts_in_column_runs(col, at, stop - at, last, run):
            return row
        total = add(total, keep_first(_products(arrays, at, run, elements), stop - at, ADD))
        store(partials, (row & LANES - 1) * LANES, total)
        row, at = row + 1, stop
        if row & LANES - 1 == 0:
            prefetch_ahead(rows.ahead, row)
            store(sums, row - LANES, reduce_each(load_square(partials), ADD))
    return row


@routine
def sum_rows(arrays: tuple, rows: Rows, scattered: bool, sums: Any, elements: tuple) -> bool:
    """False if an index is bad, or if columns come in no runs and that is not to be `scattered`."""
    outputs = sums, stack(elements[2], SQUARE)
    row = _sum_rows(arrays, rows, int64(0), 8, outputs, elements)
    row = _sum_rows(arrays, rows, row, 4, outputs, elements)
    row = _sum_rows(arrays, rows, row, 2, outputs, elements)
    if scattered or 2 * row > rows.size:
        row = _sum_rows(arrays, rows, row, 1, outputs, elements)
    store(sums, rows.size & -LANES, reduce_each(load_square(outputs[1]), ADD))
    return row == rows.size


@inlined
def _rises_by(numbers: Any, count: int, step: int) -> bool:
    faults, rise = zero(numbers), narrowed(step, numbers)
    for i in range(count - 1):
        faults = either(faults, subtract(subtract(numbers[i + 1], numbers[i]), rise))
    return faults == 0


@routine
def sum_band(arrays: tuple, rows: Rows, sums: Any, elements: tuple) -> bool:
    """As `sum_rows`, if all rows but the first and the last, which may be cut short, make a band."""
    (col, values, x), bounds, height = arrays, advance(rows.bounds, 1), rows.size - 2
    if height <= LANES:
        return False
    first, length = advance(col, bounds[0]), int64(bounds[1] - bounds[0])
    if length == 0 or bounds[height] - bounds[0] != height * length or first[length] != first[0] + 1:
        return False
    if not is_band(first, height, length, rows.last_column):
        return False
    if not (_rises_by(first, length, 1) and _rises_by(bounds, height + 1, length)):
        return False
    # The band's first row has none before it to be checked against, so it goes with the piece's first.
    edge = stack(elements[2], LANES)
    for row, count in ((int64(0), int64(2)), (height + 1, int64(1))):
        alone = Rows(advance(rows.bounds, row), count, int64(0), rows.last_column, rows.far, rows.ahead)
        if not sum_rows(arrays, alone, length > 0, edge, elements):
            return False
        store_first(sums, row, count, load(edge, 0))
    band, window, unchecked = advance(values, bounds[1]), advance(x, first[length]), advance(first, length)
    return band_sums(height - 1, length, band, window, advance(sums, 2), (unchecked, rows.ahead), elements)
