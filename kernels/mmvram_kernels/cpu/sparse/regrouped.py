"""SpMV on a planned matrix that fits the caches, and whose rows share no columns.

What slows such a product is the unpredictable end of each row. So each chunk's rows are *regrouped*: taken in
order of length. Their columns are copied in that order, in 16 bits if they fit. The copy is checked once and
nobody else holds it, so the product checks nothing. The values stay where they are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import bad_index, entry, launch
from mmvram_kernels.cpu.segments.indices import Indices, check_order, index_at, indices_of
from mmvram_kernels.cpu.segments.merge_path import MergePath, chunk_start, path_of_offsets
from mmvram_kernels.cpu.simd.elements import INT16, INT32, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.gather import gather, gather_one
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, keep_first, reduce_lanes
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, item_size, pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load,
    load_before,
    multiply,
    multiply_add,
    splat,
    zero,
)
from mmvram_kernels.cpu.sparse.bands import Types
from mmvram_kernels.cpu.sparse.panels import ANALYSIS_DISCOUNT, ROW_SPLIT
from mmvram_kernels.cpu.sparse.row_sums import SCALAR_CHAIN, have_cheap_ends, scalar_sum
from mmvram_kernels.interface import Step, may_share

MOST_WORK = 1 << 22
"""Of entries and rows. A larger product waits for memory, and a copy of its columns would gain nothing."""

# A row's place and its first entry, both counted from its chunk's, share 31 bits.
_SHORTEST_CHUNK = 1 << 13
_LONGEST_CHUNK = 1 << 14
_FEWEST_CHUNKS = 8
_ENTRY_COST = 3
"""An entry takes as long as this many elements of a sum."""
_HALF, _LOW_HALF = 16, (1 << 16) - 1
_LONGEST_UNROLLED, _SHORTEST_BY_VECTORS = 5, 22
_LENGTHS = ROW_SPLIT + 2
_CHAIN = 32 * LANES
# A chunk's words: its first row, its first entry, and for each short length where those rows end.
_ROW, _ENTRY, _ENDS, _CHUNK_WORDS = 0, 1, 2, 8


class _Regrouped(NamedTuple):
    chunks: Address
    num_chunks: int
    places: Address
    """[rows] int32, in order of length within each chunk."""
    lengths: Address
    """[rows] int16, in that order."""
    columns: Address
    """[entries + LANES], in that order."""
    stored: int


class _Regrouping(NamedTuple):
    regrouped: _Regrouped
    path: MergePath
    chunk_size: int
    col: Address
    last_column: int


class _Product(NamedTuple):
    regrouped: _Regrouped
    values: Address
    x: Address
    out: Address


class _Links(NamedTuple):
    check_order: int
    regroup_chunks: int


class _Worker(NamedTuple):
    multiply_chunks: int


def regroup(crow: Tensor, col: Tensor, columns: int, value: torch.dtype, element: torch.dtype) -> Step:
    """Regroups rows of at most ROW_SPLIT entries. It gives `step(values, x, out)`, for contiguous vectors."""
    rows = crow.numel() - 1
    stored = col.numel()
    narrow = torch.int16 if columns <= 1 << 16 else torch.int32
    chunk_size = min(max((rows + stored) // _FEWEST_CHUNKS, _SHORTEST_CHUNK), _LONGEST_CHUNK)
    count = -(-(rows + stored) // chunk_size)
    sizes = (count + 1) * _CHUNK_WORDS, rows, rows, stored + LANES
    arrays = [
        col.new_empty(size, dtype=dtype)
        for size, dtype in zip(sizes, (torch.int64, torch.int32, torch.int16, narrow), strict=True)
    ]
    chunks, *others = (array.data_ptr() for array in arrays)
    fields = chunks, count, *others, stored
    _regrouping(col.dtype, narrow)(*fields, *indices_of(crow), chunk_size, col.data_ptr(), columns - 1)
    enter, work = _multiplying(narrow, value, element), _ENTRY_COST * (rows + stored)

    def multiply(values: Tensor, x: Tensor, out: Tensor, _: list[Tensor] = arrays) -> None:  # it keeps them
        enter(*fields, values.data_ptr(), x.data_ptr(), out.data_ptr(), work if may_share.get() else 0)

    return multiply


@functools.cache
def _regrouping(index: torch.dtype, narrow: torch.dtype) -> Callable[..., int]:
    return entry(_regroup, _Links(pool.worker(check_order), pool.worker(regroup_chunks, index, narrow)))


@functools.cache
def _multiplying(narrow: torch.dtype, value: torch.dtype, element: torch.dtype) -> Callable[..., int]:
    return entry(_multiply, _Worker(pool.worker(multiply_chunks, narrow, value, element)))


@routine
def _regroup(
    links: _Links,
    regrouped: _Regrouped,
    crow: Indices,
    chunk_size: int,
    col: int,
    last_column: int,
    call: Any,
) -> int:
    path = path_of_offsets(call, crow, regrouped.stored, int64(0))
    if path.last - path.first != regrouped.stored:
        return bad_index(call)
    launch(call, links.check_order, spill(crow), crow.length // ANALYSIS_DISCOUNT)
    launch(
        call,
        links.regroup_chunks,
        spill(_Regrouping(regrouped, path, chunk_size, col, last_column)),
        path.work // ANALYSIS_DISCOUNT,
    )
    return 0


@routine
def regroup_chunks(job: _Regrouping, control: Any, index: Any, narrow: Any) -> None:
    """A counting sort of each chunk's rows by length."""
    regrouped = job.regrouped
    crow = job.path.offsets
    col = pointer(job.col, index)
    ends = stack(INT32, _LENGTHS)
    for number in pool.claim_tasks(control, regrouped.num_chunks + 1, 1):
        first = chunk_start(job.path, number, job.chunk_size)[0]
        stop = chunk_start(job.path, number + 1, job.chunk_size)[0]
        chunk = advance(pointer(regrouped.chunks, INT64), number * _CHUNK_WORDS)
        origin = index_at(crow, first)
        chunk[_ROW], chunk[_ENTRY] = first, origin
        # Rows that need no sorting keep their order, so that their values are read in turn.
        are_cheap = have_cheap_ends(regrouped.stored, index_at(crow, stop) - origin, stop - first)
        longest = _LONGEST_UNROLLED + 1 if are_cheap else ROW_SPLIT
        clear(ends, _LENGTHS)
        for row in range(first, stop):
            length = index_at(crow, row + 1) - index_at(crow, row)
            if length > ROW_SPLIT:
                pool.report_bad_index(control)
                return
            ends[min(length, longest) + 1] += 1
        for length in range(1, _LENGTHS):
            ends[length] += ends[length - 1]
        places = advance(pointer(regrouped.places, INT32), first)
        lengths = advance(pointer(regrouped.lengths, INT16), first)
        for row in range(first, stop):
            start = index_at(crow, row)
            length = index_at(crow, row + 1) - start
            at = ends[min(length, longest)]
            places[at], lengths[at] = start - origin << _HALF | row - first, length
            ends[min(length, longest)] = at + 1
        for length in range(_LONGEST_UNROLLED + 1):
            chunk[_ENDS + length] = ends[length]
        columns = advance(pointer(regrouped.columns, narrow), origin)
        is_bad = False
        for i in range(stop - first):
            own = advance(col, origin + (places[i] >> _HALF))
            for k in range(lengths[i]):
                columns[k] = own[k]
                is_bad |= (own[k] < 0) | (own[k] > job.last_column)
            columns = advance(columns, lengths[i])
        if number == regrouped.num_chunks:  # the last row's last vector reads past it
            clear(columns, LANES)
        if is_bad:
            pool.report_bad_index(control)


@routine
def _multiply(worker: _Worker, job: _Product, work: int, call: Any) -> int:
    launch(call, worker.multiply_chunks, spill(job), work)
    return 0


@inlined
def _short_rows(chunk: Any, length: int, places: Any, columns: Any, operands: tuple, types: tuple) -> Any:
    """Entry by entry. `length` is a constant. It gives the next row's columns."""
    (values, x, out), (value, element) = operands, types
    for i in range(chunk[_ENDS + length - 1], chunk[_ENDS + length]):
        own = advance(values, places[i] >> _HALF)
        total = multiply(convert(own[0], value, element), gather_one(x, columns, 0))
        for k in range(1, length):
            total = multiply_add(convert(own[k], value, element), gather_one(x, columns, k), total)
        out[places[i] & _LOW_HALF], columns = total, advance(columns, length)
    return columns


@inlined
def _row_sums(length: int, values: Any, readable: int, columns: Any, x: Any, types: tuple) -> Any:
    """A vector whose lanes add up to the row's result."""
    (value, element), whole, k = types, length - 1 & -LANES, 0
    last = multiply(
        convert(load_before(values, whole, readable), value, element), gather(x, columns, whole, 1)
    )
    total = keep_first(last, length - whole, ADD)
    while k < whole:
        chain, end = splat(zero(x)), min(k + _CHAIN, whole)
        while k < end:
            chain = multiply_add(convert(load(values, k), value, element), gather(x, columns, k, 1), chain)
            k += LANES
        total = add(total, chain)
    return total


@routine
def multiply_chunks(job: _Product, control: Any, narrow: Any, value: Any, element: Any) -> None:
    """One task multiplies one chunk's rows: the short ones entry by entry, and the others by vectors."""
    regrouped = job.regrouped
    x = pointer(job.x, element)
    types = (value, element)
    longest = SCALAR_CHAIN if item_size(x) == 8 else _SHORTEST_BY_VECTORS - 1  # wide types shuffle more
    for number in pool.claim_own_tasks(control, regrouped.num_chunks):
        chunk = advance(pointer(regrouped.chunks, INT64), number * _CHUNK_WORDS)
        first = chunk[_ROW]
        origin = chunk[_ENTRY]
        rows = chunk[_CHUNK_WORDS + _ROW] - chunk[_ROW]
        places = advance(pointer(regrouped.places, INT32), first)
        lengths = advance(pointer(regrouped.lengths, INT16), first)
        values = advance(pointer(job.values, value), origin)
        out = advance(pointer(job.out, element), first)
        columns = advance(pointer(regrouped.columns, narrow), origin)
        operands = (values, x, out)
        for i in range(chunk[_ENDS]):
            out[places[i] & _LOW_HALF] = 0
        columns = _short_rows(chunk, 1, places, columns, operands, types)
        columns = _short_rows(chunk, 2, places, columns, operands, types)
        columns = _short_rows(chunk, 3, places, columns, operands, types)
        columns = _short_rows(chunk, 4, places, columns, operands, types)
        columns = _short_rows(chunk, 5, places, columns, operands, types)
        for i in range(chunk[_ENDS + _LONGEST_UNROLLED], rows):
            start, length = places[i] >> _HALF, int64(lengths[i])
            own = advance(values, start)
            if length <= longest:
                total = scalar_sum(
                    (columns, own, x), int64(0), length, zero(out), Types(value, element, element)
                )
            else:
                total = reduce_lanes(
                    _row_sums(length, own, regrouped.stored - origin - start, columns, x, types), ADD
                )
            out[places[i] & _LOW_HALF], columns = total, advance(columns, length)
