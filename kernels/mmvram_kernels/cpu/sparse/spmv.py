"""SpMV: a segmented sum whose terms, values[k] * x[col[k]], are made a tile at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.reduction import Reduction, plan_reduction, reduce_segments
from mmvram_kernels.cpu.runtime import compiler, entries
from mmvram_kernels.cpu.runtime.entries import bad_index, linked
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import next_by_offsets, path_of_offsets
from mmvram_kernels.cpu.segments.partition import Loader, Tile
from mmvram_kernels.cpu.simd.elements import INT32, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import GATHERS_FAR, GROUP, gather, gather_far, in_column_runs
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    advance,
    item_size,
    pointer,
    prefetch_onward,
    read_struct,
    spill,
)
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load,
    multiply,
    store,
    subtract,
    zero,
)
from mmvram_kernels.cpu.sparse.bands import Types
from mmvram_kernels.cpu.sparse.row_sums import Rows, have_cheap_ends, sum_band, sum_by_entries, sum_rows
from mmvram_kernels.cpu.tile.views import ALONG_N, NO_VIEW, Geometry, Strided, flat
from mmvram_kernels.interface import SUM, KernelChoice, Product, Step

# Shorter rows of scattered columns end too unpredictably, so their products go through a buffer.
_SHORTEST_SCATTERED = 256
# The shortcut takes seconds to compile for each set of types, which a smaller product would never repay.
_FEWEST_DIRECT = 1 << 10
_FEWEST_DIRECT_OF_RARE_TYPES = 1 << 17
_CACHED_ENTRIES, _CACHED_COLUMNS = 1 << 20, 1 << 18


class _Operands(NamedTuple):
    col: Address
    values: Address
    x: Address
    last_column: int
    value_parts: int
    stored: int
    values_stride: int
    """From one of the batch to the next, in bytes."""
    x_stride: int


_OPERANDS = compiler.blank(_Operands)


class Products(NamedTuple):
    """The helpers of a `Loader`, as planned, and what they need to know of the types."""

    real: int
    complex: int
    direct: int
    fewest_direct: int
    largest_column: int
    value_size: int
    entry_size: int


def plan_products(types: Product) -> Products:
    constants = types.col, types.left, types.right, types.accumulator
    of_reals, of_complexes, direct = (
        compiler.helper(body, *constants) for body in (real_products, complex_products, direct_sums)
    )
    usual = types.left == types.right == types.accumulator and types.left.is_floating_point
    fewest = _FEWEST_DIRECT if usual else _FEWEST_DIRECT_OF_RARE_TYPES
    return Products(
        of_reals,
        of_complexes,
        direct,
        fewest,
        torch.iinfo(types.col).max,
        types.left.itemsize,
        types.right.itemsize,
    )


@routine
def operands_of(plan: Products, col: int, values: Strided, x: Strided) -> _Operands:
    """What the helpers take. Their caller spills it, for a `Loader`."""
    last_column = min(x.n - 1, plan.largest_column)
    values_stride = values.outer_stride * plan.value_size
    x_stride = x.outer_stride * plan.entry_size
    return _Operands(
        col, values.address, x.address, last_column, values.inner, values.n, values_stride, x_stride
    )


class _Plan(NamedTuple):
    products: Products
    lister: int
    reduction: Reduction


def plan_spmv(types: Product, choice: KernelChoice) -> Step:
    """`step(crow, col, values, x, out)`, with contiguous indices.

    `values` is [batch, nnz, parts], `x` [batch, columns, parts] and `out` [batch, rows, parts]; complex
    numbers have 2 parts. Each of the batch is contiguous, in `x` and in the values.
    """
    enter = _entry(types)
    return lambda crow, col, values, x, out: enter(
        *indices_of(crow), col.data_ptr(), *flat(values), *flat(x), *flat(out)
    )


def plan_spmv_of_lines(types: Product) -> Step:
    """`plan_spmv`'s step, for contiguous real vectors in place of views."""
    enter = _entry(types)

    def spmv(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
        rows = out.numel()
        indices = crow.data_ptr(), rows + 1, crow.dtype is torch.int64, col.data_ptr()
        inputs = values.data_ptr(), 0, 1, 0, 1, col.numel(), 1, x.data_ptr(), 0, 1, 0, 1, x.numel(), 1
        enter(*indices, *inputs, out.data_ptr(), 0, 1, 0, 1, rows, 1)

    return spmv


def _entry(types: Product) -> Callable[..., int]:
    reduction = plan_reduction(types.out, types.accumulator, SUM)
    return entries.entry(_spmv, _Plan(plan_products(types), compiler.helper(next_by_offsets), reduction))


@routine
def _spmv(plan: _Plan, crow: Indices, col: int, values: Strided, x: Strided, out: Strided, call: Any) -> int:
    path = path_of_offsets(call, crow, values.n, linked(call, plan.lister))
    products = plan.products
    if path.last - path.first != values.n:
        return bad_index(call)
    terms = linked(call, products.real if x.inner == 1 else products.complex)
    direct = linked(call, products.direct) if x.inner == 1 and values.n >= products.fewest_direct else 0
    loader = Loader(terms, direct, spill(operands_of(products, col, values, x)))
    return reduce_segments(
        call, plan.reduction, NO_VIEW, loader, out, path, Geometry(out.outer, out.inner, 0, ALONG_N)
    )


@inlined
def _unpack(arguments: int, tile: Tile, index: Any, value: Any, entry: Any) -> tuple:
    """The operands, the tile's columns and values, and its x."""
    operands = read_struct(arguments, _OPERANDS)
    col = advance(pointer(operands.col, index), tile.start)
    values = pointer(operands.values + tile.outer * operands.values_stride, value)
    x = pointer(operands.x + tile.outer * operands.x_stride, entry)
    return operands, col, advance(values, tile.start * operands.value_parts), x


@routine
def real_products(
    arguments: int, tile: Tile, buffer: int, index: Any, value: Any, entry: Any, element: Any
) -> int:
    """Fills the buffer with a tile's products. It returns 1 if a column is out of range."""
    operands, col, values, x = _unpack(arguments, tile, index, value, entry)
    count = tile.rows
    terms = pointer(buffer, element)
    last = operands.last_column
    whole = count & -GROUP
    far = operands.stored > _CACHED_ENTRIES
    distant = GATHERS_FAR and last > _CACHED_COLUMNS
    for i in range(0, whole, GROUP):
        if not in_column_runs(col, i, last, 1):
            return 1
        for k in range(i, i + GROUP, LANES):
            factors = gather_far(x, col, k) if distant else gather(x, col, k, 1)
            store(
                terms, k, multiply(convert(load(values, k), value, element), convert(factors, entry, element))
            )
        if far:
            prefetch_onward(advance(col, i), GROUP)
            prefetch_onward(advance(values, i), GROUP)
    for k in range(whole, count):
        if not 0 <= col[k] <= last:
            return 1
        terms[k] = multiply(convert(values[k], value, element), convert(x[col[k]], entry, element))
    return 0


@routine
def direct_sums(
    arguments: int, tile: Tile, buffer: int, index: Any, value: Any, entry: Any, element: Any
) -> int:
    """Sums a tile's rows directly if that suits them, and otherwise returns 0."""
    operands, col, values, x = _unpack(arguments, tile, index, value, entry)
    bounds = pointer(tile.bounds, INT32)
    sums = pointer(buffer, element)
    last = operands.last_column
    # A row's last vector reads past it.
    if tile.start + tile.rows + LANES > operands.stored or last < LANES:
        return 0
    arrays = (col, values, x)
    types = Types(value, entry, element)
    count = tile.num_fragments
    # The tile may begin inside a dense block, whose column runs start at multiples of LANES.
    skipped = min(-tile.start % LANES, bounds[1])
    far = operands.stored > _CACHED_ENTRIES
    rows = Rows(bounds, count, skipped, last, far, tile.ahead)
    if sum_band(arrays, rows, sums, types):
        return 1
    is_blocked = tile.rows >= skipped + GROUP and in_column_runs(col, skipped, last, 4)
    weighed = tile.rows if item_size(x) == 8 else 0  # long rows of narrow types are quicker by vectors
    if not (far or is_blocked) and have_cheap_ends(operands.stored, weighed, count):
        return sum_by_entries(arrays, rows, sums, types)
    total = zero(sums)
    for k in range(rows.skipped):
        if not 0 <= col[k] <= last:
            return 0
        total = add(total, multiply(convert(values[k], value, element), convert(x[col[k]], entry, element)))
    done = sum_rows(arrays, rows, tile.rows >= _SHORTEST_SCATTERED * count, sums, types)
    sums[0] = add(sums[0], total)
    return done


@routine
def complex_products(
    arguments: int, tile: Tile, buffer: int, index: Any, value: Any, entry: Any, element: Any
) -> int:
    """The real (column 0) or imaginary (1) part of each product."""
    operands, col, values, x = _unpack(arguments, tile, index, value, entry)
    component, terms = tile.column, pointer(buffer, element)
    for i in range(tile.rows):
        column, at = col[i], i * operands.value_parts
        if not 0 <= column <= operands.last_column:
            return 1
        term = multiply(
            convert(values[at], value, element), convert(x[2 * column + component], entry, element)
        )
        if operands.value_parts == 2:
            cross = multiply(
                convert(values[at + 1], value, element),
                convert(x[2 * column + 1 - component], entry, element),
            )
            term = add(term, cross) if component else subtract(term, cross)
        terms[i] = term
    return 0
