"""SpMV's terms: each stored value times its entry of the vector."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu import tiles
from mmvram_kernels.gpu.tiles import View


class Factors(NamedTuple):
    """What SpMV multiplies each stored value by: a `View` of the column indices, and the vector."""

    data: Any
    outer: Any
    step: Any
    inner: Any
    x: Any
    x_outer: Any
    last_column: Any


def factors_of(col: Tensor, x: Tensor) -> Factors:
    return Factors(*tiles.view(col), x, tiles.view(x).outer, min(x.shape[1] - 1, torch.iinfo(col.dtype).max))


@triton.jit
def products(
    values: View,
    factors: Factors,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    X_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    ROWS: tl.constexpr,
) -> tl.tensor:
    """values[k] * x[col[k]]; for complex numbers, the part that the lane stands for."""
    col = tiles.load(factors, lanes, start, n, ROWS, 1)
    clamped = tl.minimum(tl.maximum(col, 0), factors.last_column)
    tl.device_assert(clamped == col, "mmvram: col must index x")
    entries, part = factors.x + lanes[0] * factors.x_outer + clamped.to(tl.int64) * X_PARTS, lanes[1]
    real = tiles.convert(tiles.load(values, (lanes[0], 0, 1), start, n, ROWS, 1), ACCUMULATOR)
    terms = real * tiles.convert(tl.load(entries + part), ACCUMULATOR)
    if VALUE_PARTS == 2:
        imaginary = tiles.convert(tiles.load(values, (lanes[0], 1, 1), start, n, ROWS, 1), ACCUMULATOR)
        cross = imaginary * tiles.convert(tl.load(entries + (1 - part)), ACCUMULATOR)
        terms = tl.where(part == 0, terms - cross, terms + cross)
    return terms  # padding may hold 0 * Inf, but lies past the last row
