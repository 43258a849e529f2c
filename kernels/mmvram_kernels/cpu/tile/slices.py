"""The quick way to exact sums: cuts a block of floats into one or two *slices*, whose sums are exact in fp64.

The values of a slice lie on a grid that is coarse enough to hold the whole block's sum, in any order.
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
_FP64_BITS, _FP64_BIAS, _FP64_HIGHEST = 53, 1023, 2046
_AT_ONCE = 256


class Format(NamedTuple):
    """Of the data."""

    limbs: Limbs
    precision: int


def format_of(dtype: torch.dtype) -> Format:
    return Format(limbs_for(dtype), round(1 / torch.finfo(dtype).eps).bit_length())


def result_type(out: torch.dtype) -> tuple[torch.dtype, bool]:
    """What a kernel writes, and whether that is rounded again, to 16 bits."""
    return torch.promote_types(out, torch.float32), out.itemsize == 2


@inlined
def _exponent(doubled: Any, terms: Any) -> int:
    """With fp64's bias. Subnormals have that of the least normal number, and so the right last bit."""
    if item_size(terms) == 8:
        return max(int64(doubled >> 53), 1)
    exponent = max(int64(doubled >> 24), 1)
    return _FP64_HIGHEST + 1 if exponent == 255 else exponent + _FP64_BIAS - 127


@separate
def cut(terms: Any, count: int, precision: int, high: Any, low: Any) -> int:
    """Fills `high` and perhaps `low`, and gives the number of slices. It refuses Inf, NaN and wide ranges."""
    if count == 0:
        return 1
    largest, least = doubled_bits(terms[0]), less_one(doubled_bits(terms[0]))
    for start in range(0, count, _AT_ONCE):
        own, widened = advance(terms, start), advance(high, start)
        prefetch_onward(own, _AT_ONCE)
        for i in range(min(_AT_ONCE, count - start)):
            size, widened[i] = doubled_bits(own[i]), own[i]
            largest, least = max(largest, size), min(least, less_one(size))
    growth, top = highest_bit(count) + 1 - (count & count - 1 == 0), _exponent(largest, terms)
    needed, room = top - _exponent(least, terms) + precision, _FP64_BITS - growth
    if top + growth + 2 > _FP64_HIGHEST or needed > 2 * (room - 2):
        return REFUSED
    if needed <= room:
        return 1
    rounder = from_bits(2 * (top + max(growth, 2)) + 1 << _FP64_BITS - 2)
    for i in range(count):
        value = float64(terms[i])
        high[i] = (value + rounder) - rounder
        low[i] = value - high[i]
    return 2
