"""A value's *key* is a signed integer that rises in the order wanted.

It fits the value's size, but in registers it has at least 32 bits.
"""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.tile import tiles


def segment_count(offsets: Tensor | None) -> int:
    """With no offsets, a row is one segment."""
    return 1 if offsets is None else offsets.numel() - 1


def power_of_two(least: int, lowest: int, highest: int) -> int:
    """The first that reaches `least`, within these bounds. Triton's own takes microseconds."""
    return min(max(1 << (least - 1).bit_length(), lowest), highest)


@triton.constexpr_function
def bits_type(dtype: tl.dtype) -> tl.dtype:
    return tl.dtype(f"int{dtype.primitive_bitwidth}")


@triton.constexpr_function
def key_type(dtype: tl.dtype) -> tl.dtype:
    return tl.int64 if dtype.primitive_bitwidth == 64 else tl.int32


@triton.constexpr_function
def last_key(dtype: tl.dtype) -> int:
    """No value of this type has a higher key."""
    return 2 ** (dtype.primitive_bitwidth - 1) - 1


@triton.constexpr_function
def infinity_bits(dtype: tl.dtype) -> int:
    return 2 ** (dtype.primitive_bitwidth - 1) - 2**dtype.fp_mantissa_width


@triton.jit
def as_bits(values: tl.tensor) -> tl.tensor:
    return values.to(bits_type(values.dtype), bitcast=True).to(key_type(values.dtype))


@triton.jit
def from_bits(bits: tl.tensor, TYPE: tl.constexpr) -> tl.tensor:
    return bits.to(bits_type(TYPE)).to(TYPE, bitcast=True)


@triton.jit
def keys_of(values: tl.tensor, DESCENDING: tl.constexpr) -> tl.tensor:
    """Every NaN counts as the largest value, and both zeros get the same key."""
    LAST: tl.constexpr = last_key(values.dtype)
    keys = as_bits(values)
    if values.dtype.is_floating():
        size = keys & LAST
        keys = tl.where(size > infinity_bits(values.dtype), LAST, tl.where(keys < 0, -size, size))
    elif values.dtype.is_int_unsigned():
        keys = ~(keys ^ LAST)
    return ~keys if DESCENDING else keys


@triton.jit
def float_of(key: tl.tensor, TYPE: tl.constexpr) -> tl.tensor:
    """A float that has this descending key."""
    return from_bits(tl.where(key >= 0, (key + 1) | ~last_key(TYPE), ~key), TYPE)


@triton.jit
def load_tile(line: tl.tensor, start: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tuple:
    """Gives a tile of a contiguous array, and which of its places exist."""
    places = tl.arange(0, TILE)
    inside = places < tiles.rows_before(n, start, TILE)
    if start + TILE <= n:
        tile = tl.load(line + start + places)
    else:
        tile = tl.load(line + start + places, inside, 0)
    return tile, inside


@triton.jit
def count_below(line: tl.tensor, length: tl.tensor, bounds: tl.tensor) -> tl.tensor:
    """How many entries of a sorted array lie below each bound. They are compared as the bounds' type."""
    counts = tl.zeros(bounds.shape, length.dtype)
    while length > 0:
        half = (length + 1) >> 1
        counts = tl.where(
            tl.load(line + counts + (half - 1)).to(bounds.dtype) < bounds, counts + half, counts
        )
        length -= half
    return counts


@triton.jit
def require_offsets(first: tl.tensor, stop: tl.tensor, n: tl.tensor) -> None:
    tl.device_assert(
        (first >= 0) & (first <= stop) & (stop <= n), "mmvram: offsets must be sorted, and lie within x"
    )
