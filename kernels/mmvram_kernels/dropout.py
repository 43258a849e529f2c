"""Which attention weights dropout keeps: a hash of the key's position and two random words for each query.

Every kernel computes the same hash, so the backward pass needs no stored mask.
"""

from torch import Tensor

# The golden ratio and MurmurHash3's two multipliers, as int32.
MULTIPLIERS = tuple(bits - (1 << 32) for bits in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35))
SHIFTS = (16, 15, 8)


def threshold(p: float) -> int:
    return round(p * (1 << 32 - SHIFTS[-1]))


def gain(p: float) -> float:
    return 0.0 if p == 1 else 1 / (1 - p)


def kept(first: Tensor, second: Tensor, position: Tensor, p: float) -> Tensor:
    """For int32 tensors that broadcast."""

    def shifted(bits: Tensor, shift: int) -> Tensor:
        return (bits >> shift) & (1 << 32 - shift) - 1

    bits = (position + first) * MULTIPLIERS[0]
    bits = ((bits ^ shifted(bits, SHIFTS[0])) + second) * MULTIPLIERS[1]
    bits = (bits ^ shifted(bits, SHIFTS[1])) * MULTIPLIERS[2]
    return shifted(bits, SHIFTS[2]) >= threshold(p)
