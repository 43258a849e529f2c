"""SpMV: a segmented sum whose terms, values[k] * x[col[k]], are made a block at a time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu import compiler, pool
from mmvram_kernels.cpu.cuts import cuts_of_offsets
from mmvram_kernels.cpu.elements import convert
from mmvram_kernels.cpu.heads import NO_STREAM
from mmvram_kernels.cpu.llvm import LANES, routine
from mmvram_kernels.cpu.pointers import address_of, advance, pointer, prefetch, read_struct
from mmvram_kernels.cpu.reduction import Loader, reduce_segments
from mmvram_kernels.cpu.simd import add, all_within, gather, load, multiply, store, subtract
from mmvram_kernels.cpu.streams import ALONG_N, writer
from mmvram_kernels.interface import BadIndexError, Csr, KernelChoice, accumulator

_PREFETCH_DISTANCE = 512


class _Operands(NamedTuple):
    col: int
    values: int
    x: int
    last_column: int
    value_parts: int


_OPERANDS = compiler.blank(_Operands)


def spmv(matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    crow, col, values = matrix
    cuts = cuts_of_offsets(crow, len(col))
    if (cuts.first, cuts.last) != (0, len(col)):
        raise BadIndexError
    dtype = accumulator(out.dtype, values.dtype, x.dtype)
    last_column = min(len(x) - 1, torch.iinfo(col.dtype).max)
    operands = pool.pack(_Operands(col.data_ptr(), values.data_ptr(), x.data_ptr(), last_column, values.shape[1]))
    body = real_products if x.shape[1] == 1 else complex_products
    products = compiler.helper(body, col.dtype, values.dtype, x.dtype, dtype)
    loader = Loader(products.address, operands.buffer_info()[0])
    reduce_segments(NO_STREAM, loader, writer(out, dtype), cuts, out.shape, ALONG_N, dtype)


@routine
def real_products(
    arguments: int, _: int, start: int, count: int, buffer: int, index: Any, value: Any, entry: Any, element: Any
) -> int:
    operands = read_struct(arguments, _OPERANDS)
    col, values = advance(pointer(operands.col, index), start), advance(pointer(operands.values, value), start)
    x, terms = pointer(operands.x, entry), pointer(buffer, element)
    whole = count & -LANES
    for i in range(0, whole, LANES):
        prefetch(address_of(advance(col, i + _PREFETCH_DISTANCE)))
        prefetch(address_of(advance(values, i + _PREFETCH_DISTANCE)))
        if not all_within(load(col, i), operands.last_column):
            return 1
        factors = convert(gather(x, col, i), entry, element)
        store(terms, i, multiply(convert(load(values, i), value, element), factors))
    for i in range(whole, count):
        if not 0 <= col[i] <= operands.last_column:
            return 1
        terms[i] = multiply(convert(values[i], value, element), convert(x[col[i]], entry, element))
    return 0


@routine
def complex_products(
    arguments: int, part: int, start: int, count: int, buffer: int, index: Any, value: Any, entry: Any, element: Any
) -> int:
    """The real (0) or imaginary (1) part of each product."""
    operands = read_struct(arguments, _OPERANDS)
    col, values = pointer(operands.col, index), pointer(operands.values, value)
    x, terms = pointer(operands.x, entry), pointer(buffer, element)
    for i in range(count):
        column, at = col[start + i], (start + i) * operands.value_parts
        if not 0 <= column <= operands.last_column:
            return 1
        term = multiply(convert(values[at], value, element), convert(x[2 * column + part], entry, element))
        if operands.value_parts == 2:
            cross = multiply(convert(values[at + 1], value, element), convert(x[2 * column + 1 - part], entry, element))
            term = add(term, cross) if part else subtract(term, cross)
        terms[i] = term
    return 0
