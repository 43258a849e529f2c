"""SpMV on rows of one length whose columns move on by one from each to the next. There are LANES or more."""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.simd.dense import load_transposed
from mmvram_kernels.cpu.simd.elements import convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES, SQUARE
from mmvram_kernels.cpu.simd.operators import ADD, combine_each, keep_first, reduce_each
from mmvram_kernels.cpu.simd.pointers import Ahead, advance, prefetch_ahead, prefetch_onward, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    any_lane,
    either,
    load,
    multiply,
    multiply_add,
    narrowed,
    splat,
    store,
    store_square,
    subtract,
    zero,
)

_CHAIN = 32 * LANES


class Types(NamedTuple):
    """A product's dtypes, as compile-time constants."""

    value: Any
    entry: Any
    """That of x."""
    element: Any
    """That of the sums."""


class Unchecked(NamedTuple):
    """The columns of a band that has not been analysed, and what to prefetch while checking them."""

    col: Any
    ahead: Ahead


@inlined
def _products(values: Any, x: Any, count: int, types: Types) -> Any:
    value, entry, element = types
    terms = multiply(convert(load(values, 0), value, element), convert(load(x, 0), entry, element))
    return keep_first(terms, count, ADD)


@inlined
def _products_by_row(values: Any, pitch: int, x: Any, count: int, types: Types) -> tuple:
    return (
        _products(values, x, count, types),
        _products(advance(values, pitch), advance(x, 1), count, types),
        _products(advance(values, 2 * pitch), advance(x, 2), count, types),
        _products(advance(values, 3 * pitch), advance(x, 3), count, types),
        _products(advance(values, 4 * pitch), advance(x, 4), count, types),
        _products(advance(values, 5 * pitch), advance(x, 5), count, types),
        _products(advance(values, 6 * pitch), advance(x, 6), count, types),
        _products(advance(values, 7 * pitch), advance(x, 7), count, types),
    )


@inlined
def _misplaced(col: Any, length: int) -> bool:
    """Whether any column of LANES rows is not one past that of the row before."""
    one, faults = splat(narrowed(1, col)), splat(zero(col))
    for k in range(0, length * LANES, LANES):
        prefetch_onward(advance(col, k), LANES)
        faults = either(faults, subtract(subtract(load(col, k), load(col, k - length)), one))
    return any_lane(faults)


@inlined
def is_band(col: Any, height: int, length: int, last: int) -> bool:
    """Whether `band_sums` can take rows whose first has these sorted, distinct columns."""
    return col[length - 1] - col[0] == length - 1 and 0 <= col[0] <= last - height - length - LANES


@routine
def band_sums(height: int, length: int, values: Any, x: Any, out: Any, unchecked: Any, types: Types) -> bool:
    """Sums a band, whose row i takes x[i : i + length].

    `unchecked` is None or an `Unchecked`. With one, it returns whether each row's columns do move on from
    those of the row before it. Checking on the way keeps both arrays streaming.
    """
    faults = 0
    whole = length - 1 & -LANES
    for group in range(0, height, LANES):
        row = min(group, height - LANES)
        rows = advance(values, row * length)
        window = advance(x, row)
        total = splat(zero(out))
        prefetch_onward(advance(rows, whole * LANES), SQUARE)
        prefetch_onward(window, LANES)
        if unchecked is not None:
            prefetch_ahead(unchecked.ahead, row)
            faults |= _misplaced(advance(unchecked.col, row * length), length)
        sums = _products_by_row(advance(rows, whole), length, advance(window, whole), length - whole, types)
        for k in range(0, whole, LANES):
            prefetch_onward(advance(rows, k * LANES), SQUARE)
            terms = _products_by_row(advance(rows, k), length, advance(window, k), LANES, types)
            if k % _CHAIN == _CHAIN - LANES:
                total, sums = add(total, reduce_each(sums, ADD)), terms
            else:
                sums = combine_each(sums, terms, ADD)
        store(out, row, add(total, reduce_each(sums, ADD)))
    return faults == 0


@routine
def stencil_sums(height: int, length: int, values: Any, col: Any, x: Any, out: Any, types: Types) -> None:
    """Sums rows with any columns. Each lane takes a row, so each diagonal takes a plain load of x."""
    value, _, element = types
    diagonals = stack(value, SQUARE)
    nothing = splat(zero(x))
    for group in range(0, height, LANES):
        row, total = min(group, height - LANES), nothing
        for first in range(0, length, 2 * SQUARE):
            part = nothing
            for k in range(first, min(first + 2 * SQUARE, length), LANES):
                prefetch_onward(advance(values, row * length + k * LANES), SQUARE)
                store_square(diagonals, load_transposed(advance(values, row * length + k), length))
                sums = nothing
                for j in range(min(LANES, length - k)):
                    diagonal = convert(load(diagonals, j * LANES), value, element)
                    sums = multiply_add(diagonal, load(x, col[k + j] + row), sums)
                part = add(part, sums)
            total = add(total, part)
        store(out, row, total)
