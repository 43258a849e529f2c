"""SpMV's shortcut: a piece's rows are summed in registers, with no buffer of products between."""

from typing import Any

from numba import literally

from mmvram_kernels.cpu.elements import convert
from mmvram_kernels.cpu.gather import gather, starts_in_runs
from mmvram_kernels.cpu.llvm import LANES, SQUARE, inlined, routine
from mmvram_kernels.cpu.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.pointers import advance, prefetch_run, stack
from mmvram_kernels.cpu.simd import add, load, load_square, multiply, splat, store, zero

_CHAIN = 32 * LANES
"""A lane adds up 32 products, and a piece has 16 such chains."""


@inlined
def _products(arrays: tuple, at: int, run: int, elements: tuple) -> Any:
    (col, values, x), (value, entry, element) = arrays, elements
    prefetch_run(advance(col, at), LANES)
    prefetch_run(advance(values, at), LANES)
    factors = convert(gather(x, col, at, literally(run)), entry, element)
    return multiply(convert(load(values, at), value, element), factors)


@inlined
def _sum_rows(
    arrays: tuple, rows: tuple, row: int, last: int, run: int, outputs: tuple, elements: tuple
) -> int:
    """Goes on from `row` while columns come in valid runs of `run`, a constant. Returns the next row."""
    col, (bounds, count, head), (sums, partials) = arrays[0], rows, outputs
    at, nothing = max(bounds[row], head), splat(zero(sums))
    while row < count:
        stop, total = bounds[row + 1], nothing
        while at + LANES < stop:
            chain, end = nothing, min(at + _CHAIN, stop - LANES)
            while at < end:
                if not starts_in_runs(col, at, LANES, last, literally(run)):
                    return row
                chain, at = add(chain, _products(arrays, at, run, elements)), at + LANES
            total = add(total, chain)
        if not starts_in_runs(col, at, stop - at, last, run):
            return row
        total = add(total, keep_first(_products(arrays, at, run, elements), stop - at, ADD))
        store(partials, (row & LANES - 1) * LANES, total)
        row, at = row + 1, stop
        if row & LANES - 1 == 0:
            store(sums, row - LANES, reduce_each(load_square(partials), ADD))
    return row


@routine
def sum_rows(arrays: tuple, rows: tuple, last: int, scattered: bool, sums: Any, elements: tuple) -> bool:
    """`rows` is (bounds, count, entries to skip), and a vector past the last must be readable.

    False if an index is bad, or if columns come in no runs and that is not to be `scattered`.
    """
    outputs, count = (sums, stack(elements[2], SQUARE)), rows[1]
    row = _sum_rows(arrays, rows, count - count, last, 8, outputs, elements)
    row = _sum_rows(arrays, rows, row, last, 4, outputs, elements)
    row = _sum_rows(arrays, rows, row, last, 2, outputs, elements)
    if scattered or 2 * row > count:
        row = _sum_rows(arrays, rows, row, last, 1, outputs, elements)
    store(sums, count & -LANES, reduce_each(load_square(outputs[1]), ADD))
    return row == count
