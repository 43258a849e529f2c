"""Small dense products whose sums stay in registers, in LLVM IR."""

from typing import Any

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.front_end import cgutils, inlined
from mmvram_kernels.cpu.simd.llvm import (
    HAS_32_REGISTERS,
    I64,
    LANES,
    Call,
    Int,
    Vector,
    broadcast,
    constant,
    instruction,
    integers,
    is_float,
    vector_at,
)
from mmvram_kernels.cpu.simd.pointers import advance, item_size
from mmvram_kernels.cpu.simd.vectors import fused

REGISTER_ROWS = 4
"""With two vectors each, eight sums: enough to hide the latency of two multiply-add units."""


def _vector_type(data: Any) -> Any:
    return ir.VectorType(data.type.pointee, LANES)


def _load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(vector_at(builder, data, index, _vector_type(data)), align=1)


def _row_of(builder: Any, data: Any, pitch: Any, picks: Any, k: Any) -> Any:
    if picks is not None:
        k = builder.sext(builder.load(builder.gep(picks, [k])), I64)
    return builder.gep(data, [builder.mul(k, pitch)])


@instruction(types.void)
def multiply_in_registers(
    call: Call, c: Any, a: Any, b: Any, picks: Any, depth: Int, adds: Any, shape: Any
) -> None:
    """c[i, j] = Σ a[i, k] · b[picks[k], j] over k < depth, plus c[i, j] if it `adds`.

    c and b are (pointer, row pitch), and a is (pointer, row pitch, step, last row), whose last row stands in
    for any after it. `picks` may be None. `shape` is a constant with two hexadecimal digits: rows, vectors.
    """
    builder, (rows, vectors) = call.builder, divmod(call.types[-1].literal_value, 16)
    (c, c_pitch), (a, a_pitch, step, last), (b, b_pitch) = (
        cgutils.unpack_tuple(builder, t) for t in (c, a, b)
    )
    picks = None if isinstance(call.types[3], types.NoneType) else picks
    a_rows = [
        builder.gep(
            a, [builder.mul(builder.select(builder.icmp_signed("<", last, I64(i)), last, I64(i)), a_pitch)]
        )
        for i in range(rows)
    ]
    nothing = constant(_vector_type(c), 0)
    sums = [[cgutils.alloca_once_value(builder, nothing) for _ in range(vectors)] for _ in range(rows)]
    with cgutils.for_range(builder, depth) as loop:
        b_row = _row_of(builder, b, b_pitch, picks, loop.index)
        right = [_load(builder, b_row, I64(j * LANES)) for j in range(vectors)]
        for a_row, row_sums in zip(a_rows, sums, strict=True):
            left = broadcast(builder, builder.load(builder.gep(a_row, [builder.mul(loop.index, step)])))
            for factor, total in zip(right, row_sums, strict=True):
                builder.store(fused(builder, left, factor, builder.load(total)), total)
    add = builder.fadd if is_float(nothing) else builder.add
    with builder.if_else(adds) as branches:
        for branch, onto_c in zip(branches, (True, False), strict=True):
            with branch:
                for i, row_sums in enumerate(sums):
                    for j, total in enumerate(row_sums):
                        at = builder.add(builder.mul(I64(i), c_pitch), I64(j * LANES))
                        value = builder.load(total)
                        value = add(value, _load(builder, c, at)) if onto_c else value
                        builder.store(value, vector_at(builder, c, at, value.type), align=1)


@inlined
def multiply_rows(c: Any, a: Any, b: Any, picks: Any, depth: int, adds: bool, width: int) -> None:
    """`multiply_in_registers` for REGISTER_ROWS rows of `width`, a multiple of LANES."""
    paired = width & -2 * LANES if item_size(c[0]) == 4 else 0  # wider numbers take two registers a vector
    fourfold = paired & -4 * LANES if HAS_32_REGISTERS else 0
    for j in range(0, fourfold, 4 * LANES):
        multiply_in_registers((advance(c[0], j), c[1]), a, (advance(b[0], j), b[1]), picks, depth, adds, 0x44)
    for j in range(fourfold, paired, 2 * LANES):
        multiply_in_registers((advance(c[0], j), c[1]), a, (advance(b[0], j), b[1]), picks, depth, adds, 0x42)
    for j in range(paired, width, LANES):
        multiply_in_registers((advance(c[0], j), c[1]), a, (advance(b[0], j), b[1]), picks, depth, adds, 0x41)


@inlined
def multiply_row(c: Any, a: Any, b: Any, picks: Any, depth: int, adds: bool, width: int) -> None:
    """The same for one row. c and a are pointers."""
    j, row = 0, (a, 0, 1, 0)
    while item_size(c) == 4 and j + 8 * LANES <= width:
        multiply_in_registers((advance(c, j), width), row, (advance(b[0], j), b[1]), picks, depth, adds, 0x18)
        j += 8 * LANES
    while j + 4 * LANES <= width:
        multiply_in_registers((advance(c, j), width), row, (advance(b[0], j), b[1]), picks, depth, adds, 0x14)
        j += 4 * LANES
    while j < width:
        multiply_in_registers((advance(c, j), width), row, (advance(b[0], j), b[1]), picks, depth, adds, 0x11)
        j += LANES


@instruction(lambda a, *_: types.UniTuple(Vector(a.dtype), LANES))
def partial_dots(call: Call, a: Any, b: Any, pitch: Int, picks: Any, last: Int, vectors: Int) -> tuple:
    """For k < LANES, a vector whose lanes add up to a · b[picks[min(k, last)]], over that many `vectors`."""
    builder, nothing = call.builder, constant(call.result.element, 0)
    numbers = (builder.select(builder.icmp_signed("<", last, I64(k)), last, I64(k)) for k in range(LANES))
    rows = [_row_of(builder, b, pitch, picks, k) for k in numbers]
    sums = [cgutils.alloca_once_value(builder, nothing) for _ in rows]
    with cgutils.for_range(builder, vectors) as loop:
        at = builder.mul(loop.index, I64(LANES))
        left = _load(builder, a, at)
        for row, total in zip(rows, sums, strict=True):
            builder.store(fused(builder, left, _load(builder, row, at), builder.load(total)), total)
    return tuple(map(builder.load, sums))


@instruction(lambda data, _: types.UniTuple(Vector(data.dtype), LANES))
def load_transposed(call: Call, data: Any, pitch: Int) -> tuple:
    """The columns of a square of LANES rows."""
    builder = call.builder
    rows = [_load(builder, data, builder.mul(I64(i), pitch)) for i in range(LANES)]
    # Each round swaps the corners of squares of twice the size. These are the shuffles that x86 has.
    rounds = (
        (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
        (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
        (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    )
    for distance, *picks in rounds:
        for i in (i for i in range(LANES) if not i & distance):
            pair = rows[i], rows[i + distance]
            rows[i], rows[i + distance] = (builder.shuffle_vector(*pair, integers(lanes)) for lanes in picks)
    return tuple(rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7))
