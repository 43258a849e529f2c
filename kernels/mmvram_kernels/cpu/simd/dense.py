"""Small dense products whose sums stay in registers, in LLVM IR."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.front_end import cgutils, inlined
from mmvram_kernels.cpu.simd.llvm import (
    HAS_32_REGISTERS,
    I64,
    LANES,
    TRANSPOSING_SHUFFLES,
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
"""With two vectors a row there are eight sums, which hide the latency of two multiply-add units."""


class Matrix(NamedTuple):
    """A matrix with contiguous rows."""

    data: Any
    pitch: int


class LeftMatrix(NamedTuple):
    """The left factor of a product. It is read one number at a time, so it may have any strides."""

    data: Any
    pitch: int
    column_stride: int
    last_row: int
    """It is read in place of any row after it."""


def _vector_type(data: Any) -> Any:
    return ir.VectorType(data.type.pointee, LANES)


def _load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(vector_at(builder, data, index, _vector_type(data)), align=1)


def _at_most(builder: Any, number: int, last: Any) -> Any:
    return builder.select(builder.icmp_signed("<", last, I64(number)), last, I64(number))


def _row_of(builder: Any, data: Any, pitch: Any, picks: Any, k: Any) -> Any:
    if picks is not None:
        k = builder.sext(builder.load(builder.gep(picks, [k])), I64)
    return builder.gep(data, [builder.mul(k, pitch)])


@instruction(types.void)
def multiply_in_registers(
    call: Call, c: Any, a: Any, b: Any, picks: Any, depth: Int, adds: Any, shape: Any
) -> None:
    """Stores c[i, j] = Σ a[i, k] · b[picks[k], j] over k < depth, plus the old c[i, j] if it `adds`.

    c and b are each a `Matrix`, and a is a `LeftMatrix`. If `picks` is None, b's rows are taken in order.
    `shape` is a constant with two hexadecimal digits: c's number of rows, and of vectors in a row.
    """
    builder = call.builder
    num_rows, num_vectors = divmod(call.types[-1].literal_value, 16)
    c, b = (Matrix(*cgutils.unpack_tuple(builder, matrix)) for matrix in (c, b))
    a = LeftMatrix(*cgutils.unpack_tuple(builder, a))
    picks = None if isinstance(call.types[3], types.NoneType) else picks
    a_rows = [
        _row_of(builder, a.data, a.pitch, None, _at_most(builder, i, a.last_row)) for i in range(num_rows)
    ]
    nothing = constant(_vector_type(c.data), 0)
    sums = [[cgutils.alloca_once_value(builder, nothing) for _ in range(num_vectors)] for _ in a_rows]

    # 1. Add up the outer products of a's columns and b's rows.
    with cgutils.for_range(builder, depth) as loop:
        b_row = _row_of(builder, b.data, b.pitch, picks, loop.index)
        right = [_load(builder, b_row, I64(j * LANES)) for j in range(num_vectors)]
        for a_row, row_sums in zip(a_rows, sums, strict=True):
            a_entry = builder.gep(a_row, [builder.mul(loop.index, a.column_stride)])
            left = broadcast(builder, builder.load(a_entry))
            for factor, total in zip(right, row_sums, strict=True):
                builder.store(fused(builder, left, factor, builder.load(total)), total)

    # 2. Store the sums.
    add = builder.fadd if is_float(nothing) else builder.add
    with builder.if_else(adds) as branches:
        for branch, onto_c in zip(branches, (True, False), strict=True):
            with branch:
                for i, row_sums in enumerate(sums):
                    for j, total in enumerate(row_sums):
                        at = builder.add(builder.mul(I64(i), c.pitch), I64(j * LANES))
                        value = builder.load(total)
                        value = add(value, _load(builder, c.data, at)) if onto_c else value
                        builder.store(value, vector_at(builder, c.data, at, value.type), align=1)


@inlined
def _from_column(matrix: Matrix, column: int) -> Matrix:
    return Matrix(advance(matrix.data, column), matrix.pitch)


@inlined
def multiply_rows(
    c: Matrix, a: LeftMatrix, b: Matrix, picks: Any, depth: int, adds: bool, width: int
) -> None:
    """`multiply_in_registers` for REGISTER_ROWS rows of `width` elements, which is a multiple of LANES."""
    paired = width & -2 * LANES if item_size(c.data) == 4 else 0  # wider numbers take two registers a vector
    fourfold = paired & -4 * LANES if HAS_32_REGISTERS else 0
    for j in range(0, fourfold, 4 * LANES):
        multiply_in_registers(_from_column(c, j), a, _from_column(b, j), picks, depth, adds, 0x44)
    for j in range(fourfold, paired, 2 * LANES):
        multiply_in_registers(_from_column(c, j), a, _from_column(b, j), picks, depth, adds, 0x42)
    for j in range(paired, width, LANES):
        multiply_in_registers(_from_column(c, j), a, _from_column(b, j), picks, depth, adds, 0x41)


@inlined
def multiply_row(c: Any, a: Any, b: Matrix, picks: Any, depth: int, adds: bool, width: int) -> None:
    """`multiply_rows` for a single row. c and a are pointers to contiguous rows."""
    row = LeftMatrix(a, 0, 1, 0)
    j = 0
    while item_size(c) == 4 and j + 8 * LANES <= width:
        multiply_in_registers(Matrix(advance(c, j), width), row, _from_column(b, j), picks, depth, adds, 0x18)
        j += 8 * LANES
    while j + 4 * LANES <= width:
        multiply_in_registers(Matrix(advance(c, j), width), row, _from_column(b, j), picks, depth, adds, 0x14)
        j += 4 * LANES
    while j < width:
        multiply_in_registers(Matrix(advance(c, j), width), row, _from_column(b, j), picks, depth, adds, 0x11)
        j += LANES


@instruction(lambda a, *_: types.UniTuple(Vector(a.dtype), LANES))
def partial_dots(call: Call, a: Any, b: Any, pitch: Int, picks: Any, last: Int, num_vectors: Int) -> tuple:
    """Returns LANES vectors. The lanes of vector k add up to the dot product a · b[picks[min(k, last)]]."""
    builder = call.builder
    nothing = constant(call.result.element, 0)
    rows = [_row_of(builder, b, pitch, picks, _at_most(builder, k, last)) for k in range(LANES)]
    sums = [cgutils.alloca_once_value(builder, nothing) for _ in rows]
    with cgutils.for_range(builder, num_vectors) as loop:
        at = builder.mul(loop.index, I64(LANES))
        left = _load(builder, a, at)
        for row, total in zip(rows, sums, strict=True):
            builder.store(fused(builder, left, _load(builder, row, at), builder.load(total)), total)
    return tuple(map(builder.load, sums))


@instruction(lambda data, _: types.UniTuple(Vector(data.dtype), LANES))
def load_transposed(call: Call, data: Any, pitch: Int) -> tuple:
    """Loads a square of LANES rows, and returns its columns."""
    builder = call.builder
    rows = [_load(builder, data, builder.mul(I64(i), pitch)) for i in range(LANES)]
    # Each round swaps the corners of squares of twice the size.
    for distance, picks in zip((1, 2, 4), TRANSPOSING_SHUFFLES, strict=True):
        for i in (i for i in range(LANES) if not i & distance):
            pair = rows[i], rows[i + distance]
            rows[i], rows[i + distance] = (builder.shuffle_vector(*pair, integers(lanes)) for lanes in picks)
    return tuple(rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7))
