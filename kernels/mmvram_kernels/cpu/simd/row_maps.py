"""The row engine's loops that give each element a result of its own, in LLVM IR: expansion and the dot."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.elements import stored_as
from mmvram_kernels.cpu.simd.llvm import (
    I32,
    I64,
    Call,
    broadcast,
    constant,
    instruction,
    integers,
    is_float,
    shuffle,
)
from mmvram_kernels.cpu.simd.operators import combined, settled
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, Address
from mmvram_kernels.cpu.simd.strips import CHAIN, Emitter, Variant
from mmvram_kernels.cpu.simd.vectors import fused
from mmvram_kernels.interface import SUM

# Of a longer row, the hardware prefetches the rest.
_MOST_PREFETCHED = 4 * CACHE_LINE


class Mapping(NamedTuple):
    """Three lists, each with an address for every element, and the bytes from such an address to the row.

    An address of 0 among the inputs gives zeros.
    """

    values: Address
    """The rows of the elements' segments."""
    values_offset: int
    x: Address
    """The elements' own rows, in a dot."""
    x_offset: int
    out: Address
    out_offset: int
    num_rows: int
    width: int
    weights: Address
    weights_step: int


def _longest(variant: Variant) -> int:
    """In lanes. These loops take a whole row, so they gain nothing from longer ones."""
    return variant.longest_vector // 2


def _row(emit: Emitter, rows: Any, offset: Any, i: Any, size: int) -> tuple[Any, Any]:
    """A row's address, and whether it exists. It prefetches `size` bytes of a later one."""
    builder = emit.builder
    emit.prefetch(rows, i, offset, min(size, _MOST_PREFETCHED))
    return builder.add(address := emit.item(rows, i), offset), emit.is_set(address)


@instruction(types.void)
def expand_rows(call: Call, mapping: Any, variant: Any) -> None:
    """Stores each element's row of values, times its weights."""
    emit, builder = Emitter(call, mapping), call.builder
    work, variant = emit.work, emit.variant

    def copy(source: Any, target: Any, i: Any, column: Any, lanes: int) -> None:
        values = constant(ir.VectorType(stored_as(variant.dtype), lanes), 0)
        if source is not None:
            values = emit.load(source, column, lanes, variant.x, variant.dtype)
            if variant.weighting != "none":
                times = builder.fmul if is_float(values) else builder.mul
                values = times(emit.weights(i, column, lanes), values)
        emit.store(target, column, values, variant.dtype, variant.out)

    def copy_row(source: Any, target: Any, i: Any, lanes: int) -> None:
        last = builder.sub(work.width, I64(lanes))
        if lanes < _longest(variant):
            copy(source, target, i, I64(0), lanes)
        else:
            with emit.counting(I64(0), last, lanes) as column:
                copy(source, target, i, column, lanes)
        copy(source, target, i, last, lanes)

    for lanes in emit.each_length(builder.sub(work.width, I64(1)), _longest(variant)):
        with emit.counting(I64(0), work.num_rows) as i:
            source, exists = _row(emit, work.values, work.values_offset, i, 2 * lanes * variant.x.itemsize)
            target = builder.add(emit.item(work.out, i), work.out_offset)
            with builder.if_else(exists, likely=True) as branches:
                for branch, row in zip(branches, (source, None), strict=True):
                    with branch:
                        copy_row(row, target, i, lanes)


def _dot(emit: Emitter, x: Any, q: Any, lanes: int) -> Any:
    """Emits the dot product of two rows of at least `lanes` elements, as a vector of one."""
    builder, variant, width = emit.builder, emit.variant, emit.work.width
    q_dtype = variant.q or variant.x
    nothing = constant(ir.VectorType(stored_as(variant.dtype), lanes), 0)
    high, low = emit.variable(nothing), emit.variable(nothing)

    def added(column: Any) -> Any:
        left = emit.load(x, column, lanes, variant.x, variant.dtype)
        return fused(builder, left, emit.load(q, column, lanes, q_dtype, variant.dtype), builder.load(low))

    # 1. Take the whole vectors.
    whole = builder.and_(width, I64(-lanes))
    if lanes < _longest(variant):
        builder.store(added(I64(0)), low)
    else:
        with emit.counting(I64(0), whole, CHAIN * lanes) as first:
            last = builder.add(first, I64(CHAIN * lanes))
            with emit.counting(first, emit.least(last, whole), lanes) as column:
                builder.store(added(column), low)
            with builder.if_then(builder.icmp_signed("<", last, whole)):
                for part, value in zip(
                    (high, low), settled(builder, SUM, builder.load(high), builder.load(low)), strict=True
                ):
                    builder.store(value, part)

    # 2. Take the rest from a vector that ends with the row.
    with builder.if_then(emit.is_set(rest := builder.sub(width, whole))):
        taken = broadcast(builder, builder.trunc(builder.sub(I64(lanes), rest), I32), lanes)
        is_new = builder.icmp_signed(">=", integers(range(lanes)), taken)
        builder.store(builder.select(is_new, added(builder.sub(width, I64(lanes))), builder.load(low)), low)

    # 3. Add up the lanes.
    total = builder.load(low)
    if lanes == _longest(variant):
        total = combined(builder, SUM, builder.load(high), total)
    while (half := total.type.count // 2) > 0:
        halves = shuffle(builder, total, range(half)), shuffle(builder, total, range(half, 2 * half))
        total = combined(builder, SUM, *halves)
    return total


@instruction(types.void)
def dot_rows(call: Call, mapping: Any, variant: Any) -> None:
    """Stores the dot product of each element's own row and its row of values."""
    emit, builder = Emitter(call, mapping), call.builder
    work, variant = emit.work, emit.variant
    for lanes in emit.each_length(work.width, _longest(variant)):
        with emit.counting(I64(0), work.num_rows) as i:
            x, has_x = _row(emit, work.x, work.x_offset, i, lanes * variant.x.itemsize)
            q, has_q = _row(emit, work.values, work.values_offset, i, 1)
            result = emit.variable(constant(ir.VectorType(stored_as(variant.dtype), 1), 0))
            with builder.if_then(builder.and_(has_x, has_q), likely=True):
                builder.store(_dot(emit, x, q, lanes), result)
            target = builder.add(emit.item(work.out, i), work.out_offset)
            emit.store(target, I64(0), builder.load(result), variant.dtype, variant.out)
