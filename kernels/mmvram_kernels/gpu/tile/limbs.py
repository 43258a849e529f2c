"""Products of two tiles of data on tensor cores, to the accuracy of their own type.

An fp32 number is cut into three bf16 *limbs*. Where that accuracy cannot be had, the product is not finite.
So one test of a final result guards all that went into it.
"""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.tile import tiles

_BF16_BITS = tl.constexpr(-(1 << 16))
# Tensor cores may flush subnormal limbs, and fp32's last limb is 2**-23 of its value.
_SMALLEST_BF16 = tl.constexpr(2.0**-126)
_SMALLEST_FP32 = tl.constexpr(2.0**-103)
_NAN = tl.constexpr(0x7FC00000)
_HALVES = {torch.float16: tl.float16, torch.bfloat16: tl.bfloat16}


def operand_type(left: torch.dtype, right: torch.dtype, accumulator: torch.dtype) -> tl.dtype:
    """The type in which both operands enter a product."""
    narrow = left == right and left in _HALVES and accumulator == torch.float32
    return _HALVES[left] if narrow else TRITON_TYPES[accumulator]


@triton.jit
def leading_limb(x: tl.tensor) -> tl.tensor:
    """An fp32 with only the bits that a bf16 has."""
    return (x.to(tl.int32, bitcast=True) & _BF16_BITS).to(tl.float32, bitcast=True)


@triton.jit
def _limbs(x: tl.tensor) -> tl.tuple:
    """Three bf16 that add up to an fp32 exactly, largest first. An Inf gives NaN."""
    high = leading_limb(x)
    middle = leading_limb(x - high)
    return high.to(tl.bfloat16), middle.to(tl.bfloat16), (x - high - middle).to(tl.bfloat16)


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """left·right. For fp32 it leaves out the three smallest products of limbs: under 2**-21 of a term."""
    if left.dtype.is_fp32():
        left_high, left_middle, left_low = _limbs(left)
        right_high, right_middle, right_low = _limbs(right)
        total = tl.dot(left_high, right_low)
        total = tl.dot(left_low, right_high, total)
        total = tl.dot(left_middle, right_middle, total)
        total = tl.dot(left_high, right_middle, total)
        total = tl.dot(left_middle, right_high, total)
        return tl.dot(left_high, right_high, total)
    elif left.dtype.is_fp64():
        return tl.dot(left, right, out_dtype=tl.float64)
    else:
        return tl.dot(left, right)


@triton.jit
def add_product(total: tl.tensor, left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """total + left·right. The vector unit adds, which keeps a tensor core's chain of roundings short."""
    # Triton would fold a `+` into the product.
    return tl.fma(product(left, right), tl.full((1, 1), 1, total.dtype), total)


@triton.jit
def guarded(x: tl.tensor, OPERAND: tl.constexpr) -> tl.tensor:
    """Converts x to an operand, with NaN for each value that is so small that a product would lose it."""
    if OPERAND.is_fp32() or OPERAND.is_bf16():
        wide = tiles.convert(x, tl.float32)
        tiny = (wide != 0) & (tl.abs(wide) < (_SMALLEST_FP32 if OPERAND.is_fp32() else _SMALLEST_BF16))
        return tl.where(tiny, tl.full((1, 1), _NAN, tl.int32).to(tl.float32, bitcast=True), wide).to(OPERAND)
    else:
        return tiles.convert(x, OPERAND)


@triton.jit
def all_finite(x: tl.tensor) -> tl.tensor:
    return tl.min((tl.abs(x) < float("inf")).to(tl.int32)) != 0


@triton.jit
def add_exactly(total: tl.tensor, lost: tl.tensor, term: tl.tensor) -> tl.tuple:
    """Adds a term to a running sum, and the rounding error to `lost` (Knuth's two-sum). Returns both."""
    result = total + term
    if result.dtype.is_floating():
        taken = result - total
        error = (total - (result - taken)) + (term - taken)
        lost += tl.where(error == error, error, 0)  # an infinite sum makes it NaN
    return result, lost
