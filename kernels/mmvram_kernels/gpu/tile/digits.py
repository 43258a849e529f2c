"""Floats as the digits of a wide accumulator (see `mmvram_kernels.limbs`), and back with one rounding."""

import triton
import triton.language as tl

from mmvram_kernels import limbs
from mmvram_kernels.gpu.tile import tiles

BITS = tl.constexpr(limbs.BITS)
FIRST_DIGIT = tl.constexpr(limbs.FIRST_DIGIT)
_HALF = tl.constexpr(1 << limbs.BITS - 1)
_DIGIT = tl.constexpr((1 << limbs.BITS) - 1)
_FRACTION = tl.constexpr(52)
_BIAS = tl.constexpr(1023)
_NOT_FINITE = tl.constexpr(2047)
_IMPLIED = tl.constexpr(1 << 52)
_FP32_LOWEST = tl.constexpr(-149)


@triton.jit
def of_floats(tile: tl.tensor, LOWEST: tl.constexpr) -> tuple:
    """Splits each float into a signed integer `whole` and a `place`: it equals whole·2**(LOWEST + place).

    Inf and NaN get place -1. Their `whole` has bit 0 set for +Inf, bit 1 for -Inf, and both for NaN.
    """
    bits = tiles.convert(tile, tl.float64).to(tl.int64, bitcast=True)
    exponent = (bits >> _FRACTION).to(tl.int32) & _NOT_FINITE
    fraction = bits & (_IMPLIED - 1)
    whole = tl.where(exponent > 0, fraction | _IMPLIED, fraction)
    signs = tl.where(fraction != 0, 3, tl.where(bits < 0, 2, 1))
    place = tl.maximum(tl.maximum(exponent, 1) - (_BIAS + _FRACTION + LOWEST), 0)
    is_finite = exponent < _NOT_FINITE
    return tl.where(is_finite, tl.where(bits < 0, -whole, whole), signs), tl.where(is_finite, place, -1)


@triton.jit
def reach(whole: tl.tensor, place: tl.tensor, LIMBS: tl.constexpr) -> tuple:
    """The first and the last limb to which a tile adds."""
    own = tl.where(place < 0, 0, FIRST_DIGIT + place // BITS)
    return tl.min(tl.where(whole != 0, own, LIMBS)), tl.max(tl.where(whole != 0, own + 2, -1))


@triton.jit
def at(whole: tl.tensor, place: tl.tensor, limb: tl.tensor) -> tl.tensor:
    """What each float adds to one limb, as int32."""
    shift = (tl.maximum(place, 0) % BITS).to(tl.int64)
    part = limb - FIRST_DIGIT - place // BITS  # a float reaches three limbs, its parts 0 to 2
    upper = whole >> (BITS - shift)
    digit = tl.where(part == 0, whole << shift, tl.where(part == 1, upper, 0)).to(tl.int32) & _DIGIT
    digit = tl.where(part == 2, (upper >> BITS).to(tl.int32), digit)
    return tl.where(place < 0, (whole.to(tl.int32) >> tl.minimum(limb, FIRST_DIGIT)) & 1, digit)


@triton.jit
def balanced(total: tl.tensor) -> tuple:
    """Splits a total into a digit and a carry. Digits lie within ±2**29, so the leading one has the sign."""
    carry = (total + _HALF) >> BITS
    return (total - (carry << BITS)).to(tl.int32), carry


@triton.jit
def _highest_bit(positive: tl.tensor) -> tl.tensor:
    """Finds the highest set bit. Conversion can round up to a power of two, which the shift finds."""
    guess = (positive.to(tl.float32).to(tl.int32, bitcast=True) >> 23).to(tl.int64) - 127
    return guess - (positive >> guess == 0).to(tl.int64)


@triton.jit
def _power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + _BIAS) << _FRACTION).to(tl.float64, bitcast=True)


@triton.jit
def rounded(
    high: tl.tensor,  # the leading digit, or 0 for a sum of zero
    middle: tl.tensor,  # the digit below it
    low: tl.tensor,  # and the one below that
    rest: tl.tensor,  # any number with the sign of what follows those three
    top: tl.tensor,  # the leading digit's limb
    infinities: tl.tensor,  # a bit for each sign
    LOWEST: tl.constexpr,
    TYPE: tl.constexpr,
) -> tl.tensor:
    """Rounds a sum to TYPE, from its leading digits.

    It keeps the leading bits, and sets the last if any later one is set. Those round as the whole sum would.
    """
    sign = tl.where(high < 0, -1, 1)
    lower = (sign * low - (sign * rest < 0).to(tl.int32)).to(tl.int64)
    upper = tl.maximum(((sign * high).to(tl.int64) << BITS) + sign * middle + (lower >> BITS), 1)
    highest = _highest_bit(upper)
    shift = tl.minimum(61 - highest, BITS)
    is_inexact = (rest != 0) | ((lower << shift) & _DIGIT != 0)
    leading = (upper << shift) | ((lower & _DIGIT) >> (BITS - shift)) | is_inexact.to(tl.int64)
    exponent = BITS * (top.to(tl.int64) - (FIRST_DIGIT + 1)) - shift + LOWEST
    if not TYPE.is_fp64():  # what passes through wider floats on the way must be exact in them
        dropped = highest + shift - (_FRACTION if TYPE.is_fp32() else 23)
        if not TYPE.is_fp32():
            dropped = tl.maximum(dropped, _FP32_LOWEST - exponent)
        kept = leading >> tl.minimum(tl.maximum(dropped, 0), 62)
        leading = kept | (kept << tl.minimum(tl.maximum(dropped, 0), 62) != leading).to(tl.int64)
        exponent += tl.maximum(dropped, 0)
    size = leading.to(tl.float64) * _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))
    size = tl.where(high == 0, 0, size)
    size = tl.where(infinities == 0, size, float("inf"))
    result = tiles.convert(tl.where(tl.where(infinities == 0, high < 0, infinities == 2), -size, size), TYPE)
    # Conversions differ on which NaN they give.
    return tl.where(infinities == 3, _quiet_nan(TYPE), result)


@triton.jit
def _quiet_nan(TYPE: tl.constexpr) -> tl.tensor:
    if TYPE.is_fp64():
        return tl.full((), 0x7FF8 << 48, tl.int64).to(TYPE, bitcast=True)
    elif TYPE.is_fp32():
        return tl.full((), 0x7FC0 << 16, tl.int32).to(TYPE, bitcast=True)
    else:
        return tl.full((), 0x7FC0 if TYPE.is_bf16() else 0x7E00, tl.int16).to(TYPE, bitcast=True)
