"""Floats as the digits of a wide accumulator (see `mmvram_kernels.limbs`), and back with one rounding."""

from typing import Any, NamedTuple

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
_FP32_FRACTION = tl.constexpr(23)
_FP32_BIAS = tl.constexpr(127)
_FP32_LOWEST = tl.constexpr(-149)

CARRIED_DIGITS = tl.constexpr(2)
"""An int64 spills into this many digits above its own."""


class Reading(NamedTuple):
    """Sums whose limbs are being read, lowest first. Each keeps its three leading digits so far."""

    overflow: Any
    """From the last limb into the next."""
    infinities: Any
    """A bit for each sign."""
    previous: Any
    earlier: Any
    older: Any
    """The last two digits, and any before them but zero."""
    high: Any
    """The leading digit, or 0 for a sum of zero."""
    middle: Any
    low: Any
    rest: Any
    """Any number with the sign of what follows those three."""
    top: Any
    """The leading digit's limb."""


@triton.jit
def of_floats(tile: tl.tensor, LOWEST: tl.constexpr) -> tuple:
    """Splits each float into a signed integer `whole` and a `place`: it equals whole·2**(LOWEST + place).

    Inf and NaN get place -1. Their `whole` has bit 0 set for +Inf, bit 1 for -Inf, and both for NaN.
    """
    if tile.dtype.is_fp64():
        return _of_bits(tile.to(tl.int64, bitcast=True), _FRACTION, _BIAS, LOWEST)
    else:
        bits = tile.to(tl.float32).to(tl.int32, bitcast=True)
        return _of_bits(bits, _FP32_FRACTION, _FP32_BIAS, LOWEST)


@triton.jit
def _of_bits(bits: tl.tensor, FRACTION: tl.constexpr, BIAS: tl.constexpr, LOWEST: tl.constexpr) -> tuple:
    NOT_FINITE: tl.constexpr = 2 * BIAS + 1
    IMPLIED: tl.constexpr = 2**FRACTION
    exponent = (bits >> FRACTION).to(tl.int32) & NOT_FINITE
    fraction = bits & (IMPLIED - 1)
    whole = tl.where(exponent > 0, fraction | IMPLIED, fraction)
    signs = tl.where(fraction != 0, 3, tl.where(bits < 0, 2, 1))
    place = tl.maximum(exponent, 1) - (BIAS + FRACTION + LOWEST)
    is_finite = exponent < NOT_FINITE
    return tl.where(is_finite, tl.where(bits < 0, -whole, whole), signs), tl.where(is_finite, place, -1)


@triton.jit
def reach(whole: tl.tensor, place: tl.tensor, LIMBS: tl.constexpr) -> tuple:
    """The first and the last limb to which a tile adds."""
    FURTHER: tl.constexpr = 2 if whole.dtype == tl.int64 else 1
    own = tl.where(place < 0, 0, FIRST_DIGIT + place // BITS)
    return tl.min(tl.where(whole != 0, own, LIMBS)), tl.max(tl.where(whole != 0, own + FURTHER, -1))


@triton.jit
def at(whole: tl.tensor, place: tl.tensor, limb: tl.tensor) -> tl.tensor:
    """What each float adds to one limb, as int32. An int64 `whole` reaches three limbs, and an int32 two."""
    shift = (tl.maximum(place, 0) % BITS).to(whole.dtype)
    part = limb - FIRST_DIGIT - place // BITS
    upper = whole >> (BITS - shift)
    digit = tl.where(part == 0, (whole << shift).to(tl.int32) & _DIGIT, 0)
    if whole.dtype == tl.int64:
        digit = tl.where(part == 1, upper.to(tl.int32) & _DIGIT, digit)
        digit = tl.where(part == 2, (upper >> BITS).to(tl.int32), digit)
    else:
        digit = tl.where(part == 1, upper, digit)
    return tl.where(place < 0, (whole.to(tl.int32) >> tl.minimum(limb, FIRST_DIGIT)) & 1, digit)


@triton.jit
def _balanced(total: tl.tensor) -> tuple:
    """Splits a total into a digit and a carry. Digits lie within ±2**29, so the leading one has the sign."""
    carry = (total + _HALF) >> BITS
    return (total - (carry << BITS)).to(tl.int32), carry


@triton.jit
def start_reading(like: tl.tensor) -> Reading:
    zero = tl.zeros(like.shape, tl.int32)
    # Those that shift along each start as a value of its own, since Triton does not carry a variable that a
    # loop's first pass sets to the value that it had.
    return Reading(zero.to(tl.int64), zero, zero, zero * 0, zero * 0, zero, zero, zero, zero, zero)


@triton.jit
def read(reading: Reading, sums: tl.tensor, limb: tl.tensor) -> Reading:
    """Takes in the sums' next limb. Any digit but zero is its sum's new leading digit."""
    overflow, infinities, previous, earlier, older, high, middle, low, rest, top = reading
    if limb < FIRST_DIGIT:
        infinities |= (sums != 0).to(tl.int32) << limb
    else:
        digit, overflow = _balanced(sums + overflow)
        leads = digit != 0
        high = tl.where(leads, digit, high)
        middle = tl.where(leads, previous, middle)
        low = tl.where(leads, earlier, low)
        rest = tl.where(leads, older, rest)
        top = tl.where(leads, limb, top)
        previous, earlier, older = digit, previous, tl.where(earlier != 0, earlier, older)
    return Reading(overflow, infinities, previous, earlier, older, high, middle, low, rest, top)


@triton.jit
def _highest_bit(positive: tl.tensor) -> tl.tensor:
    """Finds the highest set bit. Conversion can round up to a power of two, which the shift finds."""
    guess = (positive.to(tl.float32).to(tl.int32, bitcast=True) >> 23).to(tl.int64) - 127
    return guess - (positive >> guess == 0).to(tl.int64)


@triton.jit
def _power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + _BIAS).to(tl.int64) << _FRACTION).to(tl.float64, bitcast=True)


@triton.jit
def scaled(value: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    """value·2**exponent in fp64, which need not hold that power itself."""
    return value * _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))


@triton.jit
def rounded(reading: Reading, LOWEST: tl.constexpr, TYPE: tl.constexpr) -> tl.tensor:
    """Rounds a sum to TYPE, from its leading digits.

    It keeps the leading bits, and sets the last if any later one is set. Those round as the whole sum would.
    """
    _, infinities, _, _, _, high, middle, low, rest, top = reading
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
    size = scaled(leading.to(tl.float64), exponent)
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
