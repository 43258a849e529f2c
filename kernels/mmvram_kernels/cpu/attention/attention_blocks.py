"""The steps of attention on one pair of blocks.

A task *owns* a block of queries or of keys, and visits its *others*. Own positions lie along a vector's
lanes, so a softmax needs no sum across lanes, only own rows are ever transposed, and the others' are read in
place.
"""

import math
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels import dropout
from mmvram_kernels.cpu.simd.dense import REGISTER_ROWS, LeftMatrix, Matrix, load_transposed, multiply_rows
from mmvram_kernels.cpu.simd.elements import BYTE, INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import I32, LANES, Call, Int, constant, instruction, like_first
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, pointer_like
from mmvram_kernels.cpu.simd.vectors import store, zero

EXCLUDED = -math.inf


class Rows(NamedTuple):
    """A [batch, heads, length, width] tensor. Strides are in elements, and features are contiguous."""

    address: Address
    batch_stride: int
    head_stride: int
    pitch: int
    width: int


class Mask(NamedTuple):
    """An attention mask: [batch, heads, own positions, other positions]. Its address may be 0."""

    address: Address
    batch_stride: int
    head_stride: int
    own_stride: int
    other_stride: int
    is_bool: int


def rows_of(tensor: Tensor | None) -> tuple[int, ...]:
    """The fields of a `Rows`."""
    if tensor is None:
        return 0, 0, 0, 0, 0
    batch, head, pitch, _ = tensor.stride()
    return tensor.data_ptr(), batch, head, pitch, tensor.size(3)


def mask_of(mask: Tensor | None) -> tuple[int, ...]:
    """The fields of a `Mask`."""
    return (
        (0,) * len(Mask._fields)
        if mask is None
        else (mask.data_ptr(), *mask.stride(), mask.dtype == torch.bool)
    )


class Pairs(NamedTuple):
    """`interface.Blocks`, and what narrows them."""

    starts: Address
    others: Address
    masks: Address
    batch_stride: int
    side: int
    own_length: int
    other_length: int
    by_key: int
    mask: Mask
    dropout_keys: Address
    threshold: int


class Visit(NamedTuple):
    """One block pair: the first position and the number of its own rows, and of its others."""

    batch: int
    head: int
    """The query's."""
    own: int
    owned: int
    other: int
    visited: int
    bits: int
    """The pair's row of `masks`."""


@inlined
def row_of(rows: Rows, batch: int, head: int, position: int, like: Any) -> Any:
    return advance(
        pointer_like(rows.address, like),
        batch * rows.batch_stride + head * rows.head_stride + position * rows.pitch,
    )


@inlined
def pairs_of(pairs: Pairs, batch: int, block: int) -> Any:
    starts = advance(pointer(pairs.starts, INT64), batch * pairs.batch_stride + block)
    return range(starts[0], starts[1])


@inlined
def visit_of(pairs: Pairs, batch: int, head: int, block: int, pair: int) -> Visit:
    entry = advance(pointer(pairs.others, INT32), 2 * pair)
    own = block * pairs.side
    other = entry[0] * pairs.side
    owned = min(pairs.side, pairs.own_length - own)
    return Visit(batch, head, own, owned, other, min(pairs.side, pairs.other_length - other), int64(entry[1]))


@routine
def transpose(source: Any, pitch: int, rows: int, columns: int, target: Any, target_pitch: int) -> None:
    whole_rows = rows & -LANES
    whole_columns = columns & -LANES
    for i in range(0, whole_rows, LANES):
        for j in range(0, whole_columns, LANES):
            for k, column in enumerate(load_transposed(advance(source, i * pitch + j), pitch)):
                store(target, (j + k) * target_pitch + i, column)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[j * target_pitch + i] = source[i * pitch + j]


@inlined
def take_own(rows: Rows, batch: int, head: int, first: int, count: int, side: int, target: Any) -> None:
    """Copies a block of own rows to `target` as [width, side], padded with zeros."""
    if count < side:
        clear(target, rows.width * side)
    transpose(row_of(rows, batch, head, first, target), rows.pitch, count, rows.width, target, side)


@inlined
def give_own(rows: Rows, batch: int, head: int, first: int, count: int, side: int, source: Any) -> None:
    """The reverse of `take_own`."""
    transpose(source, side, rows.width, count, row_of(rows, batch, head, first, source), rows.pitch)


@routine
def _multiply(
    c: Any, a: Any, pitch: int, step: int, rows: int, b: Any, depth: int, adds: int, side: int
) -> None:
    """c and b have rows of `side`. c has room up to a multiple of REGISTER_ROWS.

    Callers cast their constants, for each of which Numba would compile another copy.
    """
    for i in range(0, rows, REGISTER_ROWS):
        left = LeftMatrix(advance(a, i * pitch), pitch, step, rows - 1 - i)
        multiply_rows(Matrix(advance(c, i * side), side), left, Matrix(b, side), None, depth, adds != 0, side)


@inlined
def match(others: Rows, head: int, visit: Visit, own: Any, side: int, out: Any) -> None:
    """out[j, i] is other row j times own row i."""
    rows = row_of(others, visit.batch, head, visit.other, out)
    _multiply(out, rows, others.pitch, int64(1), visit.visited, own, others.width, int64(0), side)


@routine
def blend(
    others: Rows, head: int, visit: Visit, weights: Any, bias: Any, careful: bool, side: int, sums: Any
) -> None:
    """Adds weights[j, i] times other row j to sums[:, i]. If `careful`, no excluded pair makes 0 · Inf."""
    rows = row_of(others, visit.batch, head, visit.other, sums)
    if not careful:
        _multiply(sums, rows, int64(1), others.pitch, others.width, weights, visit.visited, int64(1), side)
        return
    for j in range(visit.visited):
        for d in range(others.width):
            entry = rows[j * others.pitch + d]
            target = advance(sums, d * side)
            for i in range(side):
                target[i] += zero(sums) if bias[j * side + i] == EXCLUDED else weights[j * side + i] * entry


@routine
def all_finite(data: Any, count: int) -> bool:
    spoilt = 0
    for i in range(count):
        spoilt |= data[i] - data[i] != 0
    return spoilt == 0


@routine
def fill_bias(pairs: Pairs, visit: Visit, bias: Any) -> bool:
    """Finds what to add to each score, or EXCLUDED. It returns False if every pair is excluded."""
    mask, side = pairs.mask, pairs.side
    if visit.bits < 0:
        clear(bias, visit.visited * side)
    else:
        words = advance(pointer(pairs.masks, INT64), visit.bits * side)
        for j in range(visit.visited):
            for i in range(side):
                bias[j * side + i] = 0 if words[i] >> j & 1 else EXCLUDED
    if not mask.address:
        return True
    corner = (
        visit.batch * mask.batch_stride
        + visit.head * mask.head_stride
        + visit.own * mask.own_stride
        + visit.other * mask.other_stride
    )
    attending = 0
    for j in range(visit.visited):
        row = advance(bias, j * side)
        at = corner + j * mask.other_stride
        if mask.is_bool:
            allowed = advance(pointer(mask.address, BYTE), at)
            for i in range(visit.owned):
                row[i] = row[i] if allowed[i * mask.own_stride] else EXCLUDED
        else:
            added = advance(pointer_like(mask.address, bias), at)
            for i in range(visit.owned):
                row[i] = EXCLUDED if row[i] == EXCLUDED else added[i * mask.own_stride]
        for i in range(visit.owned):
            attending |= row[i] != EXCLUDED
    return attending != 0


@instruction(like_first)
def unless_excluded(call: Call, value: Any, marker: Any, otherwise: Any) -> Any:
    """For vectors: `otherwise` in the lanes where `marker` is EXCLUDED."""
    excluded = call.builder.fcmp_ordered("==", marker, constant(marker.type, EXCLUDED))
    return call.builder.select(excluded, otherwise, value)


@instruction(lambda first, *_: first)
def _dropout_hash(call: Call, first: Any, second: Any, position: Int) -> Any:
    """As in `dropout.kept`."""
    builder = call.builder
    multipliers, shifts = (list(map(I32, c)) for c in (dropout.MULTIPLIERS, dropout.SHIFTS))
    bits = builder.mul(builder.add(builder.trunc(position, I32), first), multipliers[0])
    bits = builder.mul(builder.add(builder.xor(bits, builder.lshr(bits, shifts[0])), second), multipliers[1])
    bits = builder.mul(builder.xor(bits, builder.lshr(bits, shifts[1])), multipliers[2])
    return builder.lshr(bits, shifts[2])


@routine
def fill_gains(pairs: Pairs, visit: Visit, first_query: int, gain: Any, gains: Any) -> None:
    """What dropout multiplies each weight by. `first_query` counts those of earlier heads."""
    keys = advance(pointer(pairs.dropout_keys, INT32), 2 * first_query)
    side = pairs.side
    for j in range(visit.visited):
        row, other = advance(gains, j * side), visit.other + j
        if pairs.by_key:
            first, second = keys[2 * other], keys[2 * other + 1]
            for i in range(side):
                row[i] = gain if _dropout_hash(first, second, visit.own + i) >= pairs.threshold else zero(row)
        else:
            own = advance(keys, 2 * visit.own)
            for i in range(visit.owned):
                row[i] = (
                    gain if _dropout_hash(own[2 * i], own[2 * i + 1], other) >= pairs.threshold else zero(row)
                )
