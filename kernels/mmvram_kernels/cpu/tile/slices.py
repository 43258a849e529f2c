"""The quick way to exact sums: it writes a tile of floats as the sum of one or two *slices*, in fp64.

The values of a slice lie on a grid that is coarse enough for fp64 to hold the whole tile's sum. So they can
be added in any order, by the ordinary kernels, with no rounding at all.
"""

from typing import Any, NamedTuple

import torch
from numba import float64, int64

from mmvram_kernels.cpu.simd.front_end import inlined, separate
from mmvram_kernels.cpu.simd.pointers import advance, item_size, prefetch_onward
from mmvram_kernels.cpu.simd.rounding import doubled_bits, from_bits, less_one
from mmvram_kernels.cpu.simd.vectors import highest_bit
from mmvram_kernels.limbs import Limbs, limbs_for

REFUSED = 0
"""The number of slices of a tile that cannot be sliced."""

_FP64_BITS, _FP64_BIAS, _FP64_HIGHEST = 53, 1023, 2046
_AT_ONCE = 256


class Format(NamedTuple):
    """What exact sums need to know of the data's dtype."""

    limbs: Limbs
    precision: int
    """The bits of its significand."""


def format_of(dtype: torch.dtype) -> Format:
    return Format(limbs_for(dtype), round(1 / torch.finfo(dtype).eps).bit_length())


def result_type(out: torch.dtype) -> tuple[torch.dtype, bool]:
    """Returns the dtype that a kernel writes, and whether a converter then rounds that again, to 16 bits."""
    return torch.promote_types(out, torch.float32), out.itemsize == 2


@inlined
def _exponent(doubled: Any, terms: Any) -> int:
    """Returns the exponent in a term's `doubled_bits`, with fp64's bias.

    A subnormal gets that of the least normal number, since their last bits are worth the same.
    """
    if item_size(terms) == 8:
        return max(int64(doubled >> 53), 1)
    exponent = max(int64(doubled >> 24), 1)
    return _FP64_HIGHEST + 1 if exponent == 255 else exponent + _FP64_BIAS - 127


@separate
def slice_tile(terms: Any, count: int, precision: int, high: Any, low: Any) -> int:
    """Fills the slice `high`, and `low` if one is not enough. Returns the number of slices.

    It returns REFUSED if a term is Inf or NaN, or if their exponents are too far apart for two slices.
    """
    if count == 0:
        return 1

    # 1. Widen the terms, and find the largest magnitude and the least that is not zero.
    largest = doubled_bits(terms[0])
    least = less_one(doubled_bits(terms[0]))
    for start in range(0, count, _AT_ONCE):
        own = advance(terms, start)
        widened = advance(high, start)
        prefetch_onward(own, _AT_ONCE)
        for i in range(min(_AT_ONCE, count - start)):
            size = doubled_bits(own[i])
            widened[i] = own[i]
            largest = max(largest, size)
            least = min(least, less_one(size))

    # 2. Compare the bits that the terms cover with those that fp64 has left, once their sum has grown.
    growth = highest_bit(count) + 1 - (count & count - 1 == 0)
    top = _exponent(largest, terms)
    needed = top - _exponent(least, terms) + precision
    room = _FP64_BITS - growth
    if top + growth + 2 > _FP64_HIGHEST or needed > 2 * (room - 2):
        return REFUSED
    if needed <= room:
        return 1

    # 3. Adding and subtracting a large number rounds each term to the upper slice's grid.
    rounder = from_bits(2 * (top + max(growth, 2)) + 1 << _FP64_BITS - 2)
    for i in range(count):
        value = float64(terms[i])
        high[i] = (value + rounder) - rounder
        low[i] = value - high[i]
    return 2
