"""SpMV: a segmented sum whose terms, values[k] * x[col[k]], are made a block at a time."""

import array
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.reduction import reduce_segments
from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.segments.cuts import cuts_of_offsets
from mmvram_kernels.cpu.segments.walks import PIECE, Loader
from mmvram_kernels.cpu.simd.elements import INT32, convert
from mmvram_kernels.cpu.simd.gather import GATHERS_FAR, GROUP, gather, gather_far, in_runs
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, prefetch_run, read_struct
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load,
    multiply,
    store,
    subtract,
    zero,
)
from mmvram_kernels.cpu.sparse.row_sums import Rows, sum_band, sum_rows
from mmvram_kernels.cpu.tile.streams import ALONG_N, NO_STREAM, writer
from mmvram_kernels.interface import BadIndexError, Csr, KernelChoice, accumulator

# Shorter rows of scattered columns end too unpredictably, so their products go through a buffer.
_SHORTEST_SCATTERED = 256
# The shortcut takes seconds to compile for each set of types, which a smaller product would never repay.
_FEWEST_DIRECT, _FEWEST_DIRECT_OF_RARE_TYPES = 1 << 10, 1 << 17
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


def spmv(matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    crow, col, values = matrix
    cuts = cuts_of_offsets(crow, col.shape[0])
    if (cuts.first, cuts.last) != (0, col.shape[0]):
        raise BadIndexError
    dtype = accumulator(out.dtype, values.dtype, x.dtype)
    _owner, loader = product_loader(col, values, x, dtype)
    usual = values.dtype == x.dtype == dtype and dtype.is_floating_point
    if x.shape[2] == 1 and col.shape[0] >= (_FEWEST_DIRECT if usual else _FEWEST_DIRECT_OF_RARE_TYPES):
        shortcut = compiler.helper(direct_sums, col.dtype, values.dtype, x.dtype, dtype)
        loader = Loader(loader.terms, shortcut.address, loader.arguments)
    reduce_segments(NO_STREAM, loader, writer(out, dtype), cuts, out.shape, ALONG_N, dtype)


def product_loader(col: Tensor, values: Tensor, x: Tensor, dtype: torch.dtype) -> tuple[array.array, Loader]:
    """The owner of the loader's arguments, to hold on to, and the loader."""
    last_column = min(x.shape[1] - 1, torch.iinfo(col.dtype).max)
    addresses = col.data_ptr(), values.data_ptr(), x.data_ptr()
    strides = values.stride(0) * values.element_size(), x.stride(0) * x.element_size()
    owner, address = pool.stored(_Operands(*addresses, last_column, values.shape[2], col.shape[0], *strides))
    body = real_products if x.shape[2] == 1 else complex_products
    products = compiler.helper(body, col.dtype, values.dtype, x.dtype, dtype)
    return owner, Loader(products.address, 0, address)


@inlined
def _unpack(arguments: int, piece_address: int, index: Any, value: Any, entry: Any) -> tuple:
    """The operands, the piece, its columns and values, and its x."""
    operands, piece = read_struct(arguments, _OPERANDS), read_struct(piece_address, PIECE)
    col = advance(pointer(operands.col, index), piece.start)
    values = pointer(operands.values + piece.outer * operands.values_stride, value)
    x = pointer(operands.x + piece.outer * operands.x_stride, entry)
    return operands, piece, col, advance(values, piece.start * operands.value_parts), x


@routine
def real_products(
    arguments: int,
    piece_address: int,
    buffer: int,
    _: int,
    __: int,
    index: Any,
    value: Any,
    entry: Any,
    element: Any,
) -> int:
    operands, piece, col, values, x = _unpack(arguments, piece_address, index, value, entry)
    count, terms, last = piece.rows, pointer(buffer, element), operands.last_column
    whole, far = count & -GROUP, operands.stored > _CACHED_ENTRIES
    distant = GATHERS_FAR and last > _CACHED_COLUMNS
    for i in range(0, whole, GROUP):
        if not in_runs(col, i, last, 1):
            return 1
        for k in range(i, i + GROUP, LANES):
            factors = gather_far(x, col, k) if distant else gather(x, col, k, 1)
            store(
                terms, k, multiply(convert(load(values, k), value, element), convert(factors, entry, element))
            )
        if far:
            prefetch_run(advance(col, i), GROUP)
            prefetch_run(advance(values, i), GROUP)
    for k in range(whole, count):
        if not 0 <= col[k] <= last:
            return 1
        terms[k] = multiply(convert(values[k], value, element), convert(x[col[k]], entry, element))
    return 0


@routine
def direct_sums(
    arguments: int,
    piece_address: int,
    buffer: int,
    _: int,
    __: int,
    index: Any,
    value: Any,
    entry: Any,
    element: Any,
) -> int:
    """Sums a piece's rows directly if that suits them, and otherwise returns 0."""
    operands, piece, col, values, x = _unpack(arguments, piece_address, index, value, entry)
    bounds, sums, last = pointer(piece.bounds, INT32), pointer(buffer, element), operands.last_column
    # A row's last vector reads past it.
    if piece.start + piece.rows + LANES > operands.stored or last < LANES:
        return 0
    arrays, types, count = (col, values, x), (value, entry, element), piece.runs
    # The piece may begin inside a block, whose runs of columns start at multiples of LANES.
    skipped, far = min(-piece.start % LANES, bounds[1]), operands.stored > _CACHED_ENTRIES
    rows = Rows(bounds, count, skipped, last, far, piece.ahead)
    if sum_band(arrays, rows, sums, types):
        return 1
    total = zero(sums)
    for k in range(rows.skipped):
        if not 0 <= col[k] <= last:
            return 0
        total = add(total, multiply(convert(values[k], value, element), convert(x[col[k]], entry, element)))
    done = sum_rows(arrays, rows, piece.rows >= _SHORTEST_SCATTERED * count, sums, types)
    sums[0] = add(sums[0], total)
    return done


@routine
def complex_products(
    arguments: int,
    piece_address: int,
    buffer: int,
    _: int,
    __: int,
    index: Any,
    value: Any,
    entry: Any,
    element: Any,
) -> int:
    """The real (column 0) or imaginary (1) part of each product."""
    operands, piece, col, values, x = _unpack(arguments, piece_address, index, value, entry)
    part, terms = piece.column, pointer(buffer, element)
    for i in range(piece.rows):
        column, at = col[i], i * operands.value_parts
        if not 0 <= column <= operands.last_column:
            return 1
        term = multiply(convert(values[at], value, element), convert(x[2 * column + part], entry, element))
        if operands.value_parts == 2:
            cross = multiply(
                convert(values[at + 1], value, element), convert(x[2 * column + 1 - part], entry, element)
            )
            term = add(term, cross) if part else subtract(term, cross)
        terms[i] = term
    return 0
