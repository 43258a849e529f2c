"""Vectors of LANES numbers, in portable LLVM IR. Only `pack_marked` needs AVX2.

`marks` is an integer whose bit i belongs to lane i. Its higher bits are ignored.
"""

from typing import Any

from llvmlite import ir
from numba import types

from mmvram_kernels.cpu.simd.front_end import cgutils, inlined
from mmvram_kernels.cpu.simd.llvm import (
    HAS_AVX2,
    I1,
    I8,
    I32,
    I64,
    LANES,
    Call,
    Int,
    Vector,
    bit_width,
    broadcast,
    constant,
    declared,
    instruction,
    integers,
    is_float,
    like_first,
    shuffle,
    vector_at,
    vector_of,
)


def first_lanes(builder: Any, count: Any) -> Any:
    """Emits a mask of the first `count` lanes."""
    return builder.icmp_signed("<", integers(range(LANES)), broadcast(builder, builder.trunc(count, I32)))


def suffix(value: Any) -> str:
    """Spells a value's type as the names of LLVM's intrinsics do, such as "v8f32"."""
    lanes = f"v{value.type.count}" if isinstance(value.type, ir.VectorType) else ""
    return f"{lanes}{'f' if is_float(value) else 'i'}{bit_width(value.type)}"


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emits a * b + c, for numbers or vectors, with one rounding where the CPU can."""
    if not is_float(a):
        return builder.add(builder.mul(a, b), c)
    return declared(builder, f"llvm.fmuladd.{suffix(a)}", a.type, a, b, c)


@instruction(lambda data: data.dtype)
def zero(call: Call, data: Any) -> Any:
    """Returns the zero of a pointer's element type."""
    return constant(call.result, 0)


@instruction(lambda _, data: data.dtype)
def narrowed(call: Call, number: Int, data: Any) -> Any:
    """Truncates an integer to a pointer's element type."""
    return call.builder.trunc(number, call.result)


@instruction(Vector)
def splat(call: Call, value: Any) -> Any:
    return broadcast(call.builder, value)


@instruction(vector_of)
def load(call: Call, data: Any, index: Int) -> Any:
    return call.builder.load(vector_at(call.builder, data, index, call.result), align=1)


@instruction(types.void)
def store(call: Call, data: Any, index: Int, vector: Any) -> None:
    call.builder.store(vector, vector_at(call.builder, data, index, vector.type), align=1)


@instruction(types.void)
def store_uncached(call: Call, data: Any, index: Int, vector: Any) -> None:
    """Writes to memory, bypassing the caches. The address must be aligned, and a `fence` must follow."""
    builder = call.builder
    size = LANES * bit_width(vector.type) // 8
    stored = builder.store(vector, vector_at(builder, data, index, vector.type), align=size)
    stored.set_metadata("nontemporal", builder.module.add_metadata([I32(1)]))


@instruction(vector_of)
def load_first(call: Call, data: Any, index: Int, count: Int) -> Any:
    """Loads the first `count` lanes, and touches no other memory. The other lanes are zero."""
    builder = call.builder
    zeros = constant(call.result, 0)
    operands = vector_at(builder, data, index, call.result), I32(1), first_lanes(builder, count), zeros
    return declared(builder, f"llvm.masked.load.{suffix(zeros)}.p0", call.result, *operands)


@instruction(types.void)
def store_first(call: Call, data: Any, index: Int, count: Int, vector: Any) -> None:
    builder = call.builder
    operands = vector, vector_at(builder, data, index, vector.type), I32(1), first_lanes(builder, count)
    declared(builder, f"llvm.masked.store.{suffix(vector)}.p0", ir.VoidType(), *operands)


@inlined
def load_before(data: Any, index: int, stop: int) -> Any:
    """Loads a vector, with zeros in place of the elements from `stop` on."""
    return load(data, index) if index + LANES <= stop else load_first(data, index, stop - index)


@inlined
def store_before(data: Any, index: int, stop: int, vector: Any) -> None:
    """Stores a vector, but leaves the elements from `stop` on as they are."""
    if index + LANES <= stop:
        store(data, index, vector)
    else:
        store_first(data, index, stop - index, vector)


@instruction(like_first)
def add(call: Call, a: Any, b: Any) -> Any:
    """Adds vectors, and numbers too, since Numba's own `+` would widen 32-bit integers."""
    return call.builder.fadd(a, b) if is_float(a) else call.builder.add(a, b)


@instruction(like_first)
def subtract(call: Call, a: Any, b: Any) -> Any:
    return call.builder.fsub(a, b) if is_float(a) else call.builder.sub(a, b)


@instruction(like_first)
def multiply(call: Call, a: Any, b: Any) -> Any:
    return call.builder.fmul(a, b) if is_float(a) else call.builder.mul(a, b)


@instruction(like_first)
def multiply_add(call: Call, a: Any, b: Any, c: Any) -> Any:
    return fused(call.builder, a, b, c)


@instruction(types.int64)
def lanes_above(call: Call, vector: Any, bound: Int) -> Any:
    """Returns marks for the lanes of an int32 vector that are above `bound`."""
    builder = call.builder
    above = builder.icmp_signed(">", vector, broadcast(builder, builder.trunc(bound, I32)))
    return builder.zext(builder.bitcast(above, ir.IntType(LANES)), I64)


@instruction(lambda data: types.UniTuple(Vector(data.dtype), LANES))
def load_square(call: Call, data: Any) -> tuple[Any, ...]:
    """Loads LANES consecutive vectors, as a tuple."""
    kind = call.result.element
    return tuple(
        call.builder.load(vector_at(call.builder, data, I64(k * LANES), kind), align=1) for k in range(LANES)
    )


@instruction(types.void)
def store_square(call: Call, data: Any, vectors: Any) -> None:
    for k, vector in enumerate(cgutils.unpack_tuple(call.builder, vectors)):
        call.builder.store(vector, vector_at(call.builder, data, I64(k * LANES), vector.type), align=1)


@instruction(lambda vector: vector.dtype)
def first_lane(call: Call, vector: Any) -> Any:
    return call.builder.extract_element(vector, I32(0))


@instruction(like_first)
def splat_last(call: Call, vector: Any) -> Any:
    return shuffle(call.builder, vector, [LANES - 1] * LANES)


@instruction(lambda a, _: types.UniTuple(a, 2))
def deinterleave(call: Call, a: Any, b: Any) -> tuple[Any, ...]:
    """Returns the even and the odd lanes of two vectors that lie end to end."""
    return tuple(call.builder.shuffle_vector(a, b, integers(range(odd, 2 * LANES, 2))) for odd in (0, 1))


@instruction(lambda even, _: types.UniTuple(even, 2))
def interleave(call: Call, even: Any, odd: Any) -> tuple[Any, ...]:
    """The inverse of `deinterleave`."""
    order = [lane // 2 + LANES * (lane % 2) for lane in range(2 * LANES)]
    return tuple(
        call.builder.shuffle_vector(even, odd, integers(half)) for half in (order[:LANES], order[LANES:])
    )


@instruction(like_first)
def either(call: Call, a: Any, b: Any) -> Any:
    """Bitwise or, for vectors, and for integers without widening them."""
    return call.builder.or_(a, b)


@instruction(types.boolean)
def any_lane(call: Call, vector: Any) -> Any:
    """Whether a vector of integers has a lane that is not zero."""
    builder = call.builder
    lanes = builder.bitcast(builder.icmp_unsigned("!=", vector, constant(vector.type, 0)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", lanes, lanes.type(0))


@instruction(like_first)
def pack_marked(call: Call, vector: Any, marks: Int) -> Any:
    """Moves the marked lanes of an int32 vector to its front. Callers must test HAS_AVX2."""
    builder = call.builder
    name = "mmvram_pack_table"
    if not HAS_AVX2:  # LLVM aborts on an instruction that the target lacks, even in dead code
        declared(builder, "llvm.trap", ir.VoidType())
        return vector
    if name not in builder.module.globals:
        orders = (sorted(range(LANES), key=lambda lane, m=m: not m >> lane & 1) for m in range(1 << LANES))  # type: ignore[misc]
        cgutils.global_constant(builder.module, name, cgutils.make_bytearray(b"".join(map(bytes, orders))))
    table = builder.bitcast(builder.module.globals[name], I8.as_pointer())
    row = builder.mul(builder.and_(marks, I64((1 << LANES) - 1)), I64(LANES))
    order = builder.load(vector_at(builder, table, row, ir.VectorType(I8, LANES)), align=1)
    return declared(builder, "llvm.x86.avx2.permd", vector.type, vector, builder.zext(order, vector.type))


@instruction(types.int64)
def nonzero_bits(call: Call, data: Any, index: Int) -> Any:
    """Reads 64 bytes, and returns a word with a bit set for each that is not zero."""
    builder = call.builder
    kind = ir.VectorType(I8, 64)
    flags = builder.load(vector_at(builder, data, index, kind), align=1)
    return builder.bitcast(builder.icmp_unsigned("!=", flags, constant(kind, 0)), I64)


@instruction(types.int64)
def count_bits(call: Call, word: Int) -> Any:
    return call.builder.ctpop(word)


@instruction(types.int64)
def lowest_bit(call: Call, word: Int) -> Any:
    return call.builder.cttz(word, I1(0))


@instruction(types.int64)
def highest_bit(call: Call, word: Int) -> Any:
    return call.builder.sub(I64(63), call.builder.ctlz(word, I1(0)))


@instruction(types.int64)
def ceil_div(call: Call, a: Int, b: Int) -> Any:
    """Divides and rounds up. `a` must not be negative, and `b` must be positive."""
    return call.builder.udiv(call.builder.add(a, call.builder.sub(b, I64(1))), b)
