"""The wide accumulator of exact sums, as both back ends and all ranks hold it: an array of int64 *limbs*.

Limb 0 counts the terms that were +Inf or NaN, and limb 1 those that were -Inf or NaN. Limb 2 + j is a signed
digit, worth 2 ** (lowest + 30 j). Adding two accumulators is adding their limbs, so it is exact in any order.
"""

from typing import NamedTuple

import torch

BITS = 30
FIRST_DIGIT = 2
MOST = 76


class Limbs(NamedTuple):
    lowest: int
    """The exponent of the first digit. Every float of the data's type, and any sum of them, is a multiple."""
    length: int


def limbs_for(dtype: torch.dtype) -> Limbs:
    """With room for the sum of 2**62 terms."""
    return Limbs(-1074, MOST) if dtype == torch.float64 else Limbs(-210, 17)
