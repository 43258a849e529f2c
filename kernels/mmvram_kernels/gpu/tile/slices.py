"""A tile of ordinary floats as two *slices*: integers whose sums are exact, and cheap to round.

Each value is (high·2**BITS + low)·2**base, for the tile's one `base`. A tile is *refused* if it holds Inf,
NaN or a subnormal, or if its values span too many binades: over 59 in fp32, and over 30 in fp64.
Slices are cut by shifts, so no element meets fp64.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import digits

BITS = tl.constexpr(42)
"""The sums of up to MOST_ROWS such integers are exact in fp64."""
MOST_ROWS = 2048

_SLICE = tl.constexpr((1 << 42) - 1)


@triton.jit
def _format_of(tile: tl.tensor) -> tuple:
    """Gives a tile's bits and, for their type, the bits of a fraction and the exponent's bias."""
    if tile.dtype.is_fp64():
        return tile.to(tl.int64, bitcast=True), 52, 1023
    else:
        return tile.to(tl.float32).to(tl.int32, bitcast=True), 23, 127


@triton.jit
def _range(most: tl.tensor, least: tl.tensor, other_most: tl.tensor, other_least: tl.tensor) -> tuple:
    return tl.maximum(most, other_most), tl.minimum(least, other_least)


@triton.jit
def base_of(tile: tl.tensor) -> tuple:
    """Gives whether a tile is accepted, and its base."""
    bits, FRACTION, BIAS = _format_of(tile)
    # Doubling drops the sign, and taking 1 off sends zero to the top, so that zeros do not count as small.
    sizes = bits.to(tl.uint64 if tile.dtype.is_fp64() else tl.uint32, bitcast=True) << 1
    most, least = tl.reduce((sizes, sizes - 1), 0, _range)
    top, bottom = (most >> (FRACTION + 1)).to(tl.int32), (least >> (FRACTION + 1)).to(tl.int32)
    lowest = tl.maximum(top - (2 * BITS - FRACTION - 2), 1)  # the exponent whose last bit is the base
    return (top <= 2 * BIAS) & (bottom >= lowest), lowest - (BIAS + FRACTION)


@triton.jit
def of_floats(tile: tl.tensor, base: tl.tensor) -> tuple:
    """An accepted tile's high and low slice, as int64. The low one is never negative."""
    bits, FRACTION, BIAS = _format_of(tile)
    exponent = (bits >> FRACTION).to(tl.int32) & (2 * BIAS + 1)
    size = tl.where(exponent > 0, (bits & ((1 << FRACTION) - 1)) | (1 << FRACTION), 0)
    whole = tl.where(bits < 0, -size, size).to(tl.int64)
    shift = (exponent - (base + BIAS + FRACTION)) & 63  # any shift will do for a zero
    # With its sign in the top bit, `whole` gives the high slice by one shift down.
    ROOM = 62 - FRACTION
    high = (whole << ROOM) >> tl.minimum(BITS + ROOM - shift, 63).to(tl.int64)
    return high, (whole << shift.to(tl.int64)) & _SLICE


@triton.jit
def _to_odd(nearest: tl.tensor, error: tl.tensor) -> tl.tensor:
    """Makes a rounding to nearest into one to odd, after which a narrower rounding is as if the only one."""
    bits = nearest.to(tl.int64 if nearest.dtype.is_fp64() else tl.int32, bitcast=True)
    is_inexact = (error > 0) | (error < 0)
    truncated = bits - ((error < 0) != (bits < 0)).to(bits.dtype)
    return tl.where(is_inexact, truncated | 1, bits).to(nearest.dtype, bitcast=True)


@triton.jit
def rounded(high: tl.tensor, low: tl.tensor, base: tl.tensor, TYPE: tl.constexpr) -> tl.tensor:
    """Rounds sums of slices to TYPE, once."""
    # After the carry, the upper part is zero or the larger, so one subtraction finds the error.
    upper = (high + (low >> BITS)).to(tl.float64) * (2.0**BITS)
    lower = (low & _SLICE).to(tl.float64)
    total = upper + lower
    if TYPE.is_fp64():
        return digits.scaled(total, base)
    else:
        wide = digits.scaled(_to_odd(total, lower - (total - upper)), base)
        narrow = wide.to(tl.float32)
        if not TYPE.is_fp32():
            narrow = _to_odd(narrow, wide - narrow.to(tl.float64))
        return narrow.to(TYPE)
