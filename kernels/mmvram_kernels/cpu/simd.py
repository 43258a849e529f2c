"""Vectors of LANES numbers, in portable LLVM IR. Only `pack_marked` needs AVX2.

`marks` is an integer whose bit i belongs to lane i; higher bits are ignored. Lanes are dropped by selection,
never by multiplying by zero, so that a NaN cannot leak from one to another.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mmvram_kernels.cpu.llvm import (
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
    inlined,
    instruction,
    integers,
    is_float,
    like_first,
    opaque,
    shuffle,
    vector_at,
    vector_of,
)

_ZERO = LANES  # in a shuffle, the first lane of the second operand
# Sklansky's scan: the lane that each lane adds to itself, round by round.
_SCAN_ROUNDS = (
    (_ZERO, 0, _ZERO, 2, _ZERO, 4, _ZERO, 6),
    (_ZERO, _ZERO, 1, 1, _ZERO, _ZERO, 5, 5),
    (_ZERO, _ZERO, _ZERO, _ZERO, 3, 3, 3, 3),
)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b) if is_float(a) else builder.add(a, b)


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", integers(range(LANES)), broadcast(builder, builder.trunc(count, I32)))


def _suffix(vector: Any) -> str:
    return f"v{LANES}{'f' if is_float(vector) else 'i'}{bit_width(vector.type)}"


def _unless_marked(builder: Any, vector: Any, marks: Any, windows: Sequence[int]) -> Any:
    """Zeroes each lane whose window, a bit mask, holds a mark."""
    kind = ir.IntType(bit_width(vector.type))
    hits = builder.and_(broadcast(builder, builder.trunc(marks, kind)), integers(windows, kind))
    return builder.select(
        builder.icmp_unsigned("==", hits, constant(hits.type, 0)), vector, constant(vector.type, 0)
    )


@instruction(lambda data: data.dtype)
def zero(call: Call, data: Any) -> Any:
    """The zero of a pointer's element type."""
    return constant(call.result, 0)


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
    """Writes to memory without reading the line first. The address must be aligned, and a `fence` follow."""
    builder, size = call.builder, LANES * bit_width(vector.type) // 8
    stored = builder.store(vector, vector_at(builder, data, index, vector.type), align=size)
    stored.set_metadata("nontemporal", builder.module.add_metadata([I32(1)]))


@instruction(vector_of)
def load_first(call: Call, data: Any, index: Int, count: Int) -> Any:
    """Touches only `count` elements; the other lanes are zero."""
    builder, zeros = call.builder, constant(call.result, 0)
    operands = vector_at(builder, data, index, call.result), I32(1), _first_lanes(builder, count), zeros
    return declared(builder, f"llvm.masked.load.{_suffix(zeros)}.p0", call.result, *operands)


@instruction(types.void)
def store_first(call: Call, data: Any, index: Int, count: Int, vector: Any) -> None:
    builder = call.builder
    operands = vector, vector_at(builder, data, index, vector.type), I32(1), _first_lanes(builder, count)
    declared(builder, f"llvm.masked.store.{_suffix(vector)}.p0", ir.VoidType(), *operands)


@inlined
def load_before(data: Any, index: int, stop: int) -> Any:
    return load(data, index) if index + LANES <= stop else load_first(data, index, stop - index)


@inlined
def store_before(data: Any, index: int, stop: int, vector: Any) -> None:
    if index + LANES <= stop:
        store(data, index, vector)
    else:
        store_first(data, index, stop - index, vector)


@instruction(like_first)
def add(call: Call, a: Any, b: Any) -> Any:
    """For numbers too: Numba's own `+` would widen 32-bit integers."""
    return _add(call.builder, a, b)


@instruction(like_first)
def subtract(call: Call, a: Any, b: Any) -> Any:
    return call.builder.fsub(a, b) if is_float(a) else call.builder.sub(a, b)


@instruction(like_first)
def multiply(call: Call, a: Any, b: Any) -> Any:
    return call.builder.fmul(a, b) if is_float(a) else call.builder.mul(a, b)


@instruction(lambda high, _: types.UniTuple(high, 2))
def settle(call: Call, high: Any, low: Any) -> tuple[Any, Any]:
    """Knuth's two-sum: the rounded sum and what rounding lost, for numbers or vectors.

    A running sum kept as such a pair, with terms added to `low`, does not lose accuracy with its length.
    """
    builder, zeros = call.builder, constant(high.type, 0)
    total = _add(builder, high, low)
    if not is_float(total):
        return total, zeros
    taken = builder.fsub(total, high)
    lost = builder.fadd(builder.fsub(high, builder.fsub(total, taken)), builder.fsub(low, taken))
    # An infinite sum makes `lost` NaN, which would turn the sum into NaN as well.
    return total, builder.select(builder.fcmp_ordered("ord", lost, lost), lost, zeros)


@instruction(lambda vector: vector.dtype)
def sum_lanes(call: Call, vector: Any) -> Any:
    builder = call.builder
    for half in (4, 2, 1):
        vector = _add(
            builder, shuffle(builder, vector, range(half)), shuffle(builder, vector, range(half, 2 * half))
        )
    return builder.extract_element(vector, I32(0))


@instruction(lambda vectors: vectors.dtype)
def sum_each(call: Call, vectors: Any) -> Any:
    """The sums of a tuple of LANES vectors, as one vector."""
    builder = call.builder
    level = cgutils.unpack_tuple(builder, vectors)
    neighbours = (0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)
    halves = (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)
    for picks in (neighbours, neighbours, halves):
        level = [
            _add(builder, *(builder.shuffle_vector(a, b, integers(lanes)) for lanes in picks))
            for a, b in zip(level[::2], level[1::2], strict=True)
        ]
    return level[0]


@instruction(lambda _, data, *__: types.UniTuple(Vector(data.dtype), LANES))
def add_to_each(call: Call, sums: Any, data: Any, starts: Any, lengths: Any, skip: Int) -> tuple[Any, ...]:
    """Adds to the k-th of LANES vectors (or of None) the next LANES elements of run k, after `skip`.

    Elements past the run's end are read, and dropped.
    """
    builder, result = call.builder, []
    starts, lengths = opaque(builder, starts), opaque(builder, lengths)
    positions = builder.add(broadcast(builder, builder.trunc(skip, I32)), integers(range(LANES)))
    shifted = opaque(builder, builder.gep(data, [skip]))
    kind = call.result.element
    for k in range(LANES):
        start, length = (builder.load(builder.gep(array, [I64(k)])) for array in (starts, lengths))
        terms = builder.load(vector_at(builder, shifted, builder.zext(start, I64), kind), align=1)
        inside = builder.icmp_signed("<", positions, broadcast(builder, length))
        terms = builder.select(inside, terms, constant(kind, 0))
        result.append(
            terms if call.types[0] is types.none else _add(builder, builder.extract_value(sums, k), terms)
        )
    return tuple(result)


@instruction(types.int64)
def lanes_above(call: Call, vector: Any, bound: Int) -> Any:
    """One bit for each lane of an int32 vector."""
    builder = call.builder
    above = builder.icmp_signed(">", vector, broadcast(builder, builder.trunc(bound, I32)))
    return builder.zext(builder.bitcast(above, ir.IntType(LANES)), I64)


@instruction(lambda data: types.UniTuple(Vector(data.dtype), LANES))
def load_square(call: Call, data: Any) -> tuple[Any, ...]:
    """LANES consecutive vectors."""
    kind = call.result.element
    return tuple(
        call.builder.load(vector_at(call.builder, data, I64(k * LANES), kind), align=1) for k in range(LANES)
    )


@instruction(lambda vector: vector.dtype)
def first_lane(call: Call, vector: Any) -> Any:
    return call.builder.extract_element(vector, I32(0))


@instruction(like_first)
def splat_last(call: Call, vector: Any) -> Any:
    return shuffle(call.builder, vector, [LANES - 1] * LANES)


@instruction(like_first)
def shift_up(call: Call, vector: Any) -> Any:
    return shuffle(call.builder, vector, [_ZERO, *range(LANES - 1)])


@instruction(like_first)
def scan_lanes(call: Call, vector: Any, marks: Int) -> Any:
    """An inclusive scan that starts afresh at each marked lane."""
    for sources in _SCAN_ROUNDS:
        windows = [
            0 if source == _ZERO else (2 << lane) - (2 << source) for lane, source in enumerate(sources)
        ]
        earlier = _unless_marked(call.builder, shuffle(call.builder, vector, sources), marks, windows)
        vector = _add(call.builder, vector, earlier)
    return vector


@instruction(like_first)
def keep_first(call: Call, vector: Any, count: Int) -> Any:
    return call.builder.select(_first_lanes(call.builder, count), vector, constant(vector.type, 0))


@instruction(like_first)
def either(call: Call, a: Any, b: Any) -> Any:
    return call.builder.or_(a, b)


@instruction(types.boolean)
def any_lane(call: Call, vector: Any) -> Any:
    """Whether a vector of integers has a lane that is not zero."""
    builder = call.builder
    lanes = builder.bitcast(builder.icmp_unsigned("!=", vector, constant(vector.type, 0)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", lanes, lanes.type(0))


@instruction(like_first)
def drop_marked(call: Call, vector: Any, marks: Int) -> Any:
    return _unless_marked(call.builder, vector, marks, [1 << lane for lane in range(LANES)])


@instruction(like_first)
def drop_from_mark(call: Call, vector: Any, marks: Int) -> Any:
    """Zeroes the first marked lane and all after it."""
    return _unless_marked(call.builder, vector, marks, [(2 << lane) - 1 for lane in range(LANES)])


@instruction(like_first)
def drop_if_marked(call: Call, vector: Any, marks: Int) -> Any:
    """Zeroes every lane if any is marked."""
    return _unless_marked(call.builder, vector, marks, [(1 << LANES) - 1] * LANES)


@instruction(like_first)
def pack_marked(call: Call, vector: Any, marks: Int) -> Any:
    """Moves the marked lanes of an int32 vector to its front. Callers must test HAS_AVX2."""
    builder, name = call.builder, "mmvram_pack_table"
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
    """One bit for each of 64 bytes."""
    builder, kind = call.builder, ir.VectorType(I8, 64)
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
