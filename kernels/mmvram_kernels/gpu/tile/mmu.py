"""The matrix unit's work: x·U_s, x·D_s and x·B_s on tensor cores, to the accuracy of x's own type.

Each matrix is s×s, and acts on a row of x. U_s is the upper triangle of ones, which scans the row. D_s takes
its differences, and B_s adds its first element to the others.

Tensor cores multiply narrow types, so wide ones are cut into *limbs*, with one product each.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu
from mmvram_kernels.gpu.tile.limbs import leading_limb

# A tensor core may lose a unit of roundoff on every term of a product. Longer rows are multiplied in parts
# of this many terms, which the vector unit adds, so that the loss stays within the contract's 64 units.
_LONGEST_CHAIN = tl.constexpr(32)
_SHORTEST_INT8_ROW = tl.constexpr(32)
# The sums of three limbs fit an int32. A fourth could overflow, and the accumulator saturates.
_CHAINED_LIMBS = tl.constexpr(3)
# Tensor cores may flush subnormal limbs, and fp32's last limb is 2**-23 of its value.
_SMALLEST_BF16 = tl.constexpr(1 << 23)  # the bits of 2**-126
_SMALLEST_FP32 = tl.constexpr(24 << 23)  # the bits of 2**-103
_FP16_INFINITY = tl.constexpr(0x7C00)
_FP32_INFINITY = tl.constexpr(0x7F800000)
_FP64_INFINITY = tl.constexpr(0x7FF00000)  # its upper half


@triton.jit
def _matrix(
    FIRST: tl.constexpr, ROWS: tl.constexpr, S: tl.constexpr, starts: tl.tensor, MATRIX: tl.constexpr
) -> tl.tensor:
    """Rows [FIRST, FIRST + ROWS) of D_s, of B_s, or of U_s with column j cleared above row starts[j]."""
    i = FIRST + tl.arange(0, ROWS)[:, None]
    j = tl.arange(0, S)[None, :]
    if MATRIX == "D":
        return tl.where(i == j, 1.0, tl.where(i + 1 == j, -1.0, 0.0))
    elif MATRIX == "B":
        return tl.where((i == j) | (i == 0), 1.0, 0.0)
    else:
        tl.static_assert(MATRIX == "U", "unknown matrix")
        return tl.where((starts <= i) & (i <= j), 1.0, 0.0)


@triton.jit
def _added(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    """Adds products on the vector unit. Triton would fold a `+` into the second one."""
    return tl.fma(first, tl.full((1, 1), 1, first.dtype), second)


@triton.jit
def _float_product(
    x: tl.tensor, FIRST: tl.constexpr, S: tl.constexpr, starts: tl.tensor, MATRIX: tl.constexpr
) -> tl.tensor:
    """x times as many rows of the matrix as x has columns, from row FIRST. fp32 is three bf16 limbs."""
    K: tl.constexpr = x.shape[1]
    if K > _LONGEST_CHAIN and MATRIX == "U":
        left, right = vcu.halves(x)
        first = _float_product(left, FIRST, S, starts, MATRIX)
        second = _float_product(right, FIRST + K // 2, S, starts, MATRIX)
        return _added(first, second)
    elif x.dtype.is_fp32():
        matrix = _matrix(FIRST, K, S, starts, MATRIX).to(tl.bfloat16)
        high = leading_limb(x)
        middle = leading_limb(x - high)
        result = tl.dot((x - high - middle).to(tl.bfloat16), matrix)
        if MATRIX == "U":  # a larger accumulator would cut more bits off the terms, so a sum could fall
            result = _added(result, tl.dot(middle.to(tl.bfloat16), matrix))
            return _added(result, tl.dot(high.to(tl.bfloat16), matrix))
        else:
            return tl.dot(high.to(tl.bfloat16), matrix, tl.dot(middle.to(tl.bfloat16), matrix, result))
    elif x.dtype.is_fp64():
        return tl.dot(x, _matrix(FIRST, K, S, starts, MATRIX).to(tl.float64), out_dtype=tl.float64)
    else:
        return tl.dot(x, _matrix(FIRST, K, S, starts, MATRIX).to(x.dtype))


@triton.jit
def _limb_product(limb: tl.tensor, matrix: tl.tensor, total: tl.tensor) -> tl.tensor:
    """total + limb·matrix, for an int8 limb and an int32 total."""
    if limb.shape[1] >= _SHORTEST_INT8_ROW:
        return tl.dot(limb, matrix.to(tl.int8), total, out_dtype=tl.int32)
    else:  # no int8 instruction takes so short a row; fp16 holds a limb exactly
        return total + tl.dot(limb.to(tl.float16), matrix.to(tl.float16)).to(tl.int32)


@triton.jit
def _integer_product(
    x: tl.tensor, ACCUMULATOR: tl.constexpr, starts: tl.tensor, MATRIX: tl.constexpr
) -> tl.tensor:
    """x times the matrix, a byte at a time.

    Limbs are signed bytes, so 128 is taken off each unsigned one. The result starts from what that removes.
    """
    S: tl.constexpr = x.shape[1]
    LIMBS: tl.constexpr = x.dtype.primitive_bitwidth // 8
    BIAS: tl.constexpr = 0x8080808080808080 >> (64 - 8 * (LIMBS - x.dtype.is_int_signed()))
    RESULT: tl.constexpr = ACCUMULATOR if LIMBS >= 4 else tl.int32
    matrix = _matrix(0, S, S, starts, MATRIX)
    limbs = x ^ BIAS
    j = tl.arange(0, S)[None, :]
    if MATRIX == "D":
        column_sums = (j == 0).to(RESULT)
    elif MATRIX == "B":
        column_sums = 1 + (j > 0).to(RESULT)
    else:
        column_sums = (j + 1 - starts).to(RESULT)
    result = tl.broadcast_to(column_sums * BIAS, x.shape)
    for low in tl.static_range(0, LIMBS, _CHAINED_LIMBS):
        total = tl.zeros(x.shape, tl.int32)
        for limb in tl.static_range(low + _CHAINED_LIMBS - 1, low - 1, -1):
            if limb < LIMBS:
                total = _limb_product((limbs >> (8 * limb)).to(tl.int8), matrix, total << 8)
        result += total.to(RESULT) << (8 * low)
    return result


@triton.jit
def times(x: tl.tensor, MATRIX: tl.constexpr, ACCUMULATOR: tl.constexpr, starts: tl.tensor = 0) -> tl.tensor:
    """Multiplies each row by "U", "D" or "B". The result has the type that `vcu.widen` gives."""
    if x.dtype.is_floating():
        return _float_product(x, 0, x.shape[1], starts, MATRIX)
    else:
        return _integer_product(x, ACCUMULATOR, starts, MATRIX)


@triton.jit
def times_u(x: tl.tensor, ACCUMULATOR: tl.constexpr, starts: tl.tensor = 0) -> tl.tensor:
    """x·U_s, the scan of each row. With `starts` of shape [1, s], column j sums from column starts[j]."""
    return times(x, "U", ACCUMULATOR, starts)


@triton.jit
def times_d(x: tl.tensor) -> tl.tensor:
    """x·D_s, the differences within each row."""
    return times(x, "D", x.dtype)


@triton.jit
def can_multiply(x: tl.tensor) -> tl.tensor:
    """Whether a tile of floats is safe in a product, which would spread Inf or NaN, and lose tiny values."""
    if x.dtype.is_fp64():
        return tl.max((tl.abs(x).to(tl.int64, bitcast=True) >> 32).to(tl.int32)) < _FP64_INFINITY
    elif x.dtype.is_fp16():
        return tl.max(x.to(tl.int16, bitcast=True).to(tl.int32) & 0x7FFF) < _FP16_INFINITY
    else:
        # Doubling drops the sign, and taking 1 off sends zero to the top: only tiny values stay small.
        doubled = x.to(tl.float32).to(tl.uint32, bitcast=True) << 1
        SMALLEST: tl.constexpr = _SMALLEST_BF16 if x.dtype.is_bf16() else _SMALLEST_FP32
        return (tl.max(doubled) >> 1 < _FP32_INFINITY) & (tl.min(doubled - 1) >> 1 >= SMALLEST - 1)
