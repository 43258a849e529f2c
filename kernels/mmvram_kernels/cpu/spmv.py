"""SpMV: a segmented sum whose terms, values[k] * x[col[k]], are made a block at a time."""

import array
from typing import Any, NamedTuple

import torch
from numba import literally
from torch import Tensor

from mmvram_kernels.cpu import compiler, pool
from mmvram_kernels.cpu.cuts import cuts_of_offsets
from mmvram_kernels.cpu.elements import INT32, convert
from mmvram_kernels.cpu.gather import GROUP, gather, in_runs, run_errors
from mmvram_kernels.cpu.llvm import LANES, SQUARE, inlined, routine
from mmvram_kernels.cpu.operators import ADD, keep_first, reduce_each
from mmvram_kernels.cpu.pointers import Address, advance, pointer, prefetch_run, read_struct, stack
from mmvram_kernels.cpu.reduction import reduce_segments
from mmvram_kernels.cpu.simd import (
    add,
    any_lane,
    either,
    load,
    load_square,
    multiply,
    splat,
    store,
    subtract,
    zero,
)
from mmvram_kernels.cpu.streams import ALONG_N, NO_STREAM, writer
from mmvram_kernels.cpu.walks import PIECE, Loader
from mmvram_kernels.interface import BadIndexError, Csr, KernelChoice, accumulator

# Keeps each lane's chain of additions to 32.
_WIDEST_BAND = 32 * LANES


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
    if x.shape[2] == 1:
        shortcut = compiler.helper(banded_sums, col.dtype, values.dtype, x.dtype, dtype)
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


@inlined
def _multiply_runs(arrays: tuple, i: int, stop: int, last: int, run: int, elements: tuple) -> int:
    """Makes terms from i on, while columns come in valid runs of `run`, a constant. Returns the next i."""
    (col, values, x, terms), (value, entry, element) = arrays, elements
    while i < stop and in_runs(col, i, last, literally(run)):
        for k in range(0, GROUP, LANES):
            factors = convert(gather(x, col, i + k, run), entry, element)
            store(terms, i + k, multiply(convert(load(values, i + k), value, element), factors))
        prefetch_run(advance(col, i), GROUP)
        prefetch_run(advance(values, i), GROUP)
        i += GROUP
    return i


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
    start, count, terms = piece.start, piece.rows, pointer(buffer, element)
    # Vectors start at multiples of LANES, where the column runs of a block matrix start too.
    i, last = min(-start % LANES, count), operands.last_column
    stop = i + (count - i & -GROUP)
    for edge in (range(i), range(stop, count)):
        for k in edge:
            if not 0 <= col[k] <= last:
                return 1
            terms[k] = multiply(convert(values[k], value, element), convert(x[col[k]], entry, element))

    # Blocks have runs of columns, which load faster than they gather. The bits are the same.
    arrays, elements = (col, values, x, terms), (value, entry, element)
    i = _multiply_runs(arrays, i, stop, last, 8, elements)
    i = _multiply_runs(arrays, i, stop, last, 4, elements)
    i = _multiply_runs(arrays, i, stop, last, 2, elements)
    i = _multiply_runs(arrays, i, stop, last, 1, elements)
    return i < stop


@routine
def banded_sums(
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
    """Sums a piece's rows directly if the columns of each are consecutive, and otherwise returns 0."""
    operands, piece, col, values, x = _unpack(arguments, piece_address, index, value, entry)
    bounds, count = pointer(piece.bounds, INT32), piece.runs
    if piece.start + piece.rows + LANES > operands.stored:  # a row's last vector reads past it
        return 0
    sums, partials = pointer(buffer, element), stack(element, SQUARE)
    for group in range(0, count, LANES):
        errors = splat(zero(col))
        for row in range(group, min(group + LANES, count)):
            at, stop, total = bounds[row], bounds[row + 1], splat(zero(sums))
            shift = col[at] - at
            if stop - at > _WIDEST_BAND or not 0 <= col[at] <= operands.last_column - (stop - at) - LANES:
                return 0
            band = advance(x, shift)
            while True:
                prefetch_run(advance(col, at), LANES)
                prefetch_run(advance(values, at), LANES)
                terms = multiply(
                    convert(load(values, at), value, element), convert(load(band, at), entry, element)
                )
                if at + LANES >= stop:
                    break
                total, errors = add(total, terms), either(errors, run_errors(col, at, shift + at))
                at += LANES
            errors = either(errors, keep_first(run_errors(col, at, shift + at), stop - at, ADD))
            store(partials, (row - group) * LANES, add(total, keep_first(terms, stop - at, ADD)))
        if any_lane(errors):
            return 0
        store(sums, group, reduce_each(load_square(partials), ADD))
    return 1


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
