"""A float's bits, and the roundings that exact sums need."""

from typing import Any

from llvmlite import ir
from numba import float32, float64, types

from mmvram_kernels.cpu.simd.front_end import inlined
from mmvram_kernels.cpu.simd.llvm import Call, Int, bit_width, constant, instruction, like_first, shaped
from mmvram_kernels.cpu.simd.pointers import item_size
from mmvram_kernels.cpu.simd.vectors import add, subtract

# Thirteen bits are left: two more than fp16 has, and few enough for fp32 to hold near bf16's least number.
_DROPPED_FOR_16_BITS = (1 << 40) - 1


@instruction(lambda number: types.int64 if number.bitwidth == 64 else types.int32)
def bits_of(call: Call, number: Any) -> Any:
    return call.builder.bitcast(number, call.result)


@instruction(types.float64)
def from_bits(call: Call, bits: Int) -> Any:
    return call.builder.bitcast(bits, call.result)


@instruction(lambda number: types.uint64 if number.bitwidth == 64 else types.uint32)
def doubled_bits(call: Call, number: Any) -> Any:
    """Returns a float's bits with the sign shifted out, so that they compare as the magnitudes do."""
    return call.builder.shl(call.builder.bitcast(number, call.result), call.result(1))


@instruction(like_first)
def less_one(call: Call, unsigned: Any) -> Any:
    """Subtracts 1 and wraps, so that zero becomes the largest value and a minimum passes over it."""
    return call.builder.sub(unsigned, unsigned.type(1))


@instruction(like_first)
def to_odd(call: Call, nearest: Any, error: Any) -> Any:
    """Rounds nearest + error to odd: if it lies between two floats, to the one whose last bit is set.

    Rounding that result to a narrower type gives the same as rounding the true value.
    """
    return call.builder.bitcast(_odd_bits(call.builder, nearest, error), nearest.type)


def _odd_bits(builder: Any, nearest: Any, error: Any) -> Any:
    kind = shaped(ir.IntType(bit_width(nearest.type)), nearest)
    bits = builder.bitcast(nearest, kind)
    is_inexact = builder.fcmp_ordered("!=", error, constant(error.type, 0))
    # An infinity with its last bit set would be a NaN.
    is_finite = builder.fcmp_ordered("ord", builder.fsub(nearest, nearest), constant(nearest.type, 0))
    is_negative = builder.icmp_signed("<", bits, constant(kind, 0))
    is_inwards = builder.xor(is_negative, builder.fcmp_ordered("<", error, constant(error.type, 0)))
    odd = builder.or_(builder.add(bits, builder.sext(is_inwards, kind)), constant(kind, 1))
    return builder.select(builder.and_(is_inexact, is_finite), odd, bits)


@instruction(like_first)
def ready_to_round(call: Call, nearest: Any, error: Any, target: Any) -> Any:
    """Returns what `convert` turns into nearest + error, rounded once. It takes fp64 numbers or spans."""
    builder, size = call.builder, call.types[2].torch_dtype.itemsize
    if size == 8:
        return nearest
    bits = _odd_bits(builder, nearest, error)
    if size == 2:  # it passes through fp32, which must round nothing
        dropped = constant(bits.type, _DROPPED_FOR_16_BITS)
        sticky = builder.add(builder.and_(bits, dropped), dropped)
        bits = builder.and_(builder.or_(bits, sticky), builder.not_(dropped))
    return builder.bitcast(bits, nearest.type)


@inlined
def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Returns the rounded sum, and exactly what the rounding lost (Knuth). It takes numbers or spans."""
    total = add(a, b)
    taken = subtract(total, a)
    return total, add(subtract(a, subtract(total, taken)), subtract(b, taken))


@inlined
def rounded_once(nearest: float, error: float, out: Any, rounds_again: bool) -> float:
    """Rounds nearest + error to a value of the type that `out` points to.

    If a converter `rounds_again`, to 16 bits, this rounds to odd, so that the two roundings act as one.
    Only the error's sign matters. A sum of zero is +0.
    """
    if item_size(out) == 8:
        return nearest + 0.0
    wide = to_odd(nearest + 0.0, error)
    narrow = float32(wide)
    return float64(to_odd(narrow, wide - narrow) if rounds_again else narrow)
