"""Adds floats to a wide accumulator (see `mmvram_kernels.limbs`), and rounds its total.

Digits are kept *balanced*, which means within ±2**29. So the highest digit that is not zero has the sign of
the whole.
"""

import math
from typing import Any

from numba import float64, int64

from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.rounding import bits_of, from_bits
from mmvram_kernels.cpu.simd.vectors import highest_bit
from mmvram_kernels.limbs import BITS, FIRST_DIGIT, Limbs

ROUGH = 2.0**-50
"""The relative error of `roughly`, at most."""

# The limbs that count infinite terms. A NaN counts in both.
_PLUS_INFINITIES, _MINUS_INFINITIES = range(FIRST_DIGIT)
_HALF_DIGIT = 1 << BITS - 1
_DIGIT_MASK = (1 << BITS) - 1
# Of fp64: the bits of its fraction, its exponent's bias, and the exponent of Inf and NaN.
_FRACTION, _BIAS, _NOT_FINITE = 52, 1023, 2047


@inlined
def _put(limbs: Any, at: int, value: int) -> int:
    """Adds `value` to one digit and balances it. Returns the carry into the next."""
    carry = limbs[at] + value + _HALF_DIGIT >> BITS
    limbs[at] += value - (carry << BITS)
    return carry


@inlined
def _take_apart(limbs: Any, layout: Limbs, value: float) -> tuple[int, int, int]:
    """Returns the lowest limb that a value reaches, its digit there, and the rest of it above that digit.

    Inf and NaN are counted in `limbs` instead, and come back as zero.
    """
    bits = bits_of(value)
    exponent = bits >> _FRACTION & _NOT_FINITE
    fraction = bits & (1 << _FRACTION) - 1
    if exponent == _NOT_FINITE:
        limbs[_PLUS_INFINITIES] += bits >= 0 or fraction != 0
        limbs[_MINUS_INFINITIES] += bits < 0 or fraction != 0
        return FIRST_DIGIT, 0, 0
    place = max(max(exponent, 1) - _BIAS - _FRACTION - layout.lowest, 0)
    at = place // BITS
    sign = bits >> 63
    shift = place - at * BITS
    significand = ((fraction | (exponent > 0) << _FRACTION) ^ sign) - sign
    return at + FIRST_DIGIT, significand << shift & _DIGIT_MASK, significand >> BITS - shift


@inlined
def add_float(limbs: Any, layout: Limbs, value: float) -> int:
    """Adds one fp64. Returns the highest limb that it may have changed."""
    at, digit, rest = _take_apart(limbs, layout, value)
    carry = _put(limbs, at + 2, _put(limbs, at + 1, _put(limbs, at, digit) + rest))
    at += 3
    while carry and at < layout.length:
        carry = _put(limbs, at, carry)
        at += 1
    return at - 1


@routine
def add_floats(limbs: Any, layout: Limbs, terms: Any, count: int) -> None:
    """Adds at most 2**32 floats. It balances the digits once, at the end."""
    for i in range(count):
        at, digit, rest = _take_apart(limbs, layout, terms[i] * 1.0)
        limbs[at] += digit
        limbs[at + 1] += rest & _DIGIT_MASK
        limbs[at + 2] += rest >> BITS
    carry = 0
    for at in range(FIRST_DIGIT, layout.length if count else 0):
        carry = _put(limbs, at, carry)


@routine
def add_limbs(limbs: Any, layout: Limbs, other: Any) -> None:
    """Adds another accumulator, whose digits need not be balanced."""
    plus_infinities = limbs[_PLUS_INFINITIES] + other[_PLUS_INFINITIES]
    minus_infinities = limbs[_MINUS_INFINITIES] + other[_MINUS_INFINITIES]
    limbs[_PLUS_INFINITIES] = plus_infinities
    limbs[_MINUS_INFINITIES] = minus_infinities
    carry = 0
    for at in range(FIRST_DIGIT, layout.length):
        carry = _put(limbs, at, other[at] + carry)


@inlined
def _power_of_two(exponent: int) -> float:
    return from_bits(exponent + _BIAS << _FRACTION)


@inlined
def highest_used(limbs: Any, top: int) -> int:
    """Returns the highest limb up to `top` whose digit is not zero. With none, it is below FIRST_DIGIT."""
    while top >= FIRST_DIGIT and limbs[top] == 0:
        top -= 1
    return top


@inlined
def roughly(limbs: Any, layout: Limbs, top: int) -> float:
    """Returns the total from its three highest digits, or 0 if it cannot. `top` is from `highest_used`."""
    exponent = BITS * (top - FIRST_DIGIT - 2) + layout.lowest
    infinities = limbs[_PLUS_INFINITIES] | limbs[_MINUS_INFINITIES]
    if infinities or top < FIRST_DIGIT + 2 or abs(exponent) > _BIAS // 2:
        return 0.0
    leading = float64((limbs[top] << BITS) + limbs[top - 1]) * (1 << BITS) + limbs[top - 2]
    return leading * _power_of_two(exponent)


@routine
def nearest(limbs: Any, layout: Limbs) -> tuple[float, float]:
    """Returns the nearest fp64 to the total, and a number with the sign of what is left over."""
    if limbs[_PLUS_INFINITIES] or limbs[_MINUS_INFINITIES]:
        is_nan = limbs[_PLUS_INFINITIES] and limbs[_MINUS_INFINITIES]
        return math.nan if is_nan else math.inf if limbs[_PLUS_INFINITIES] else -math.inf, 0.0
    top = highest_used(limbs, layout.length - 1)
    if top < FIRST_DIGIT:
        return 0.0, 0.0

    # 1. Take the magnitude's three highest digits. A negative rest below them borrows from them.
    below = highest_used(limbs, top - 3)
    sign = -1 if limbs[top] < 0 else 1
    rest = sign * limbs[below] if below >= FIRST_DIGIT else 0
    low = (sign * limbs[top - 2] if top - 2 >= FIRST_DIGIT else 0) - (rest < 0)
    high = sign * ((limbs[top] << BITS) + (limbs[top - 1] if top > FIRST_DIGIT else 0)) + (low >> BITS)

    # 2. Keep the leading 59 to 62 bits, with the last one set if any later one is.
    shift = min(61 - highest_bit(high), BITS)
    leading = (
        high << shift | (low & _DIGIT_MASK) >> BITS - shift | (rest != 0 or low << shift & _DIGIT_MASK != 0)
    )

    # 3. Round them, and scale in two halves, since the whole power of two might not fit an fp64.
    exponent = BITS * (top - FIRST_DIGIT - 1) - shift + layout.lowest
    rounded = float64(leading)
    total = sign * rounded * _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))
    return total, float64(sign * (leading - int64(rounded)))
