"""SpMV: a segmented sum whose terms, values[k] * x[col[k]], are made a block at a time."""

import array
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu import compiler
from mmvram_kernels.cpu.cuts import cuts_of_offsets
from mmvram_kernels.cpu.elements import convert
from mmvram_kernels.cpu.gather import GROUP, all_within, gather, gather_two_runs, in_pairs, in_two_runs
from mmvram_kernels.cpu.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.pointers import advance, pointer, prefetch_run, read_struct
from mmvram_kernels.cpu.reduction import Loader, reduce_segments
from mmvram_kernels.cpu.simd import add, load, multiply, store, subtract
from mmvram_kernels.cpu.streams import ALONG_N, NO_STREAM, writer
from mmvram_kernels.interface import BadIndexError, Csr, KernelChoice, accumulator


class _Operands(NamedTuple):
    col: int
    values: int
    x: int
    last_column: int
    value_parts: int


_OPERANDS = compiler.blank(_Operands)


def spmv(matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    crow, col, values = matrix
    cuts = cuts_of_offsets(crow, col.shape[0])
    if (cuts.first, cuts.last) != (0, col.shape[0]):
        raise BadIndexError
    dtype = accumulator(out.dtype, values.dtype, x.dtype)
    last_column = min(x.shape[0] - 1, torch.iinfo(col.dtype).max)
    operands = array.array(
        "q", _Operands(col.data_ptr(), values.data_ptr(), x.data_ptr(), last_column, values.shape[1])
    )
    body = real_products if x.shape[1] == 1 else complex_products
    products = compiler.helper(body, col.dtype, values.dtype, x.dtype, dtype)
    loader = Loader(products.address, operands.buffer_info()[0])
    reduce_segments(NO_STREAM, loader, writer(out, dtype), cuts, out.shape, ALONG_N, dtype)


@inlined
def _multiply(terms: Any, values: Any, i: int, factors: Any, value: Any, entry: Any, element: Any) -> None:
    store(terms, i, multiply(convert(load(values, i), value, element), convert(factors, entry, element)))


@inlined
def _next_group(col: Any, values: Any, i: int) -> int:
    prefetch_run(advance(col, i), GROUP)
    prefetch_run(advance(values, i), GROUP)
    return i + GROUP


@routine
def real_products(
    arguments: int,
    _: int,
    start: int,
    count: int,
    buffer: int,
    index: Any,
    value: Any,
    entry: Any,
    element: Any,
) -> int:
    operands = read_struct(arguments, _OPERANDS)
    col, values = (
        advance(pointer(operands.col, index), start),
        advance(pointer(operands.values, value), start),
    )
    x, terms = pointer(operands.x, entry), pointer(buffer, element)
    # Vectors start at multiples of LANES, where the column runs of a block matrix start too.
    i, last = min(-start % LANES, count), operands.last_column
    stop = i + (count - i & -GROUP)
    for edge in (range(i), range(stop, count)):
        for k in edge:
            if not 0 <= col[k] <= last:
                return 1
            terms[k] = multiply(convert(values[k], value, element), convert(x[col[k]], entry, element))

    # Blocks and bands have runs of columns, which load faster than they gather. The bits are the same.
    while i < stop and last >= LANES and in_two_runs(col, i, last):
        for k in range(0, GROUP, LANES):
            _multiply(terms, values, i + k, gather_two_runs(x, col, i + k), value, entry, element)
        i = _next_group(col, values, i)
    while i < stop and in_pairs(col, i, last):
        for k in range(0, GROUP, LANES):
            _multiply(terms, values, i + k, gather(x, col, i + k, 2), value, entry, element)
        i = _next_group(col, values, i)
    while i < stop and all_within(col, i, last):
        for k in range(0, GROUP, LANES):
            _multiply(terms, values, i + k, gather(x, col, i + k, 1), value, entry, element)
        i = _next_group(col, values, i)
    return i < stop


@routine
def complex_products(
    arguments: int,
    part: int,
    start: int,
    count: int,
    buffer: int,
    index: Any,
    value: Any,
    entry: Any,
    element: Any,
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
            cross = multiply(
                convert(values[at + 1], value, element), convert(x[2 * column + 1 - part], entry, element)
            )
            term = add(term, cross) if part else subtract(term, cross)
        terms[i] = term
    return 0
