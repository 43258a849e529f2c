"""Adds to a wide accumulator (see `mmvram_kernels.limbs`), and rounds it.

Digits are kept *balanced*, within ±2**29. So the highest that is not zero gives the sign of the whole.
"""

import math
from typing import Any

from numba import float64, int64

from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.rounding import bits_of, from_bits
from mmvram_kernels.cpu.simd.vectors import highest_bit
from mmvram_kernels.limbs import BITS, FIRST_DIGIT, Limbs

ROUGH = 2.0**-50

_HALF, _DIGIT = 1 << BITS - 1, (1 << BITS) - 1
_FRACTION, _BIAS, _NOT_FINITE = 52, 1023, 2047


@inlined
def _put(limbs: Any, at: int, value: int) -> int:
    """It gives the carry."""
    carry = limbs[at] + value + _HALF >> BITS
    limbs[at] += value - (carry << BITS)
    return carry


@inlined
def _take_apart(limbs: Any, layout: Limbs, value: float) -> tuple[int, int, int]:
    """The value's lowest limb, its digit there, and the rest. Inf and NaN are counted instead."""
    bits = bits_of(value)
    exponent, fraction = bits >> _FRACTION & _NOT_FINITE, bits & (1 << _FRACTION) - 1
    if exponent == _NOT_FINITE:
        limbs[0] += bits >= 0 or fraction != 0
        limbs[1] += bits < 0 or fraction != 0
        return FIRST_DIGIT, 0, 0
    place = max(max(exponent, 1) - _BIAS - _FRACTION - layout.lowest, 0)
    at, sign = place // BITS, bits >> 63
    shift, whole = place - at * BITS, ((fraction | (exponent > 0) << _FRACTION) ^ sign) - sign
    return at + FIRST_DIGIT, whole << shift & _DIGIT, whole >> BITS - shift


@inlined
def add_float(limbs: Any, layout: Limbs, value: float) -> int:
    """It gives the highest limb that it may have changed."""
    at, digit, rest = _take_apart(limbs, layout, value)
    carry, at = _put(limbs, at + 2, _put(limbs, at + 1, _put(limbs, at, digit) + rest)), at + 3
    while carry and at < layout.length:
        carry, at = _put(limbs, at, carry), at + 1
    return at - 1


@routine
def add_floats(limbs: Any, layout: Limbs, terms: Any, count: int) -> None:
    """At most 2**32 of them. It balances the digits once, at the end."""
    for i in range(count):
        at, digit, rest = _take_apart(limbs, layout, terms[i] * 1.0)
        limbs[at] += digit
        limbs[at + 1] += rest & _DIGIT
        limbs[at + 2] += rest >> BITS
    carry = 0
    for at in range(FIRST_DIGIT, layout.length if count else 0):
        carry = _put(limbs, at, carry)


@routine
def add_limbs(limbs: Any, layout: Limbs, other: Any) -> None:
    """The other's digits need not be balanced."""
    limbs[0], limbs[1], carry = limbs[0] + other[0], limbs[1] + other[1], 0
    for at in range(FIRST_DIGIT, layout.length):
        carry = _put(limbs, at, other[at] + carry)


@inlined
def _power_of_two(exponent: int) -> float:
    return from_bits(exponent + _BIAS << _FRACTION)


@inlined
def highest_used(limbs: Any, top: int) -> int:
    """At or below `top`."""
    while top >= FIRST_DIGIT and limbs[top] == 0:
        top -= 1
    return top


@inlined
def roughly(limbs: Any, layout: Limbs, top: int) -> float:
    """The total, with a relative error below ROUGH, or else 0. `top` is the highest limb in use."""
    exponent = BITS * (top - FIRST_DIGIT - 2) + layout.lowest
    if limbs[0] | limbs[1] or top < FIRST_DIGIT + 2 or abs(exponent) > _BIAS // 2:
        return 0.0
    leading = float64((limbs[top] << BITS) + limbs[top - 1]) * (1 << BITS) + limbs[top - 2]
    return leading * _power_of_two(exponent)


@routine
def nearest(limbs: Any, layout: Limbs) -> tuple[float, float]:
    """The nearest fp64 to the total, and a number with the sign of what is left over."""
    if limbs[0] or limbs[1]:
        return math.nan if limbs[0] and limbs[1] else math.inf if limbs[0] else -math.inf, 0.0
    top = highest_used(limbs, layout.length - 1)
    if top < FIRST_DIGIT:
        return 0.0, 0.0
    below, sign = highest_used(limbs, top - 3), -1 if limbs[top] < 0 else 1
    rest = sign * limbs[below] if below >= FIRST_DIGIT else 0
    low = (sign * limbs[top - 2] if top - 2 >= FIRST_DIGIT else 0) - (rest < 0)
    high = sign * ((limbs[top] << BITS) + (limbs[top - 1] if top > FIRST_DIGIT else 0)) + (low >> BITS)
    # The leading 59 to 62 bits, with the last one set if any later one is.
    shift = min(61 - highest_bit(high), BITS)
    leading = high << shift | (low & _DIGIT) >> BITS - shift | (rest != 0 or low << shift & _DIGIT != 0)
    exponent, rounded = BITS * (top - FIRST_DIGIT - 1) - shift + layout.lowest, float64(leading)
    total = sign * rounded * _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))
    return total, float64(sign * (leading - int64(rounded)))
