"""Exact integer arrays: the narrowest NumPy type that holds the values, or Python integers past 64 bits."""

import numbers
from typing import Any

import numpy as np

_EXACT_FLOAT_BITS = 53
_NARROWEST_LIMB = 8


def extent(words: np.ndarray) -> tuple[int, int]:
    return (int(words.min()), int(words.max())) if words.size else (0, 0)


def width(*values: int) -> int:
    """The bits that hold every value in two's complement."""
    return 1 + max((~value if value < 0 else value).bit_length() for value in values)


def holding(bits: int) -> np.dtype:
    return np.dtype(next((f"int{size}" for size in (8, 16, 32, 64) if bits <= size), object))


def to_words(name: str, values: Any) -> np.ndarray:
    """A copy of a number, a sequence, an array or a tensor of integers."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        return values.copy()
    # Left to choose, NumPy would round a list of large integers to floats.
    words = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=object)
    for kind in set(map(type, words.flat)):
        if not issubclass(kind, numbers.Integral | np.bool_):
            value = next(word for word in words.flat if type(word) is kind)
            raise TypeError(f"{name} must hold integers, in rows of one length; got {value!r:.60}")
    return np.array(list(map(int, words.flat)), dtype=object).reshape(words.shape)


def exact_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, by limbs that float64 sums exactly: only floats have a fast product."""
    bits = width(*extent(rows))
    growth = width(*extent(matrix)) + len(matrix).bit_length()
    limb_bits = _EXACT_FLOAT_BITS - growth
    if limb_bits < _NARROWEST_LIMB:
        return rows.astype(object) @ matrix.astype(object)
    result = np.zeros(rows.shape, holding(bits + growth))
    for shift in range(0, bits, limb_bits):
        limb = rows >> shift
        if shift + limb_bits < bits:  # the top limb keeps the sign
            limb = limb.astype(result.dtype) & ((1 << limb_bits) - 1)
        part = limb.astype(np.float64) @ matrix.astype(np.float64)
        result += part.astype(np.int64).astype(result.dtype) << shift
    return result
