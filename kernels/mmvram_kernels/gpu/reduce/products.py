"""The terms of a sparse product: each stored value times its row of x."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import View


class Factors(NamedTuple):
    """What each stored value is multiplied by: a `Strided` of the column indices, and x."""

    data: Any
    outer: Any
    step: Any
    inner: Any
    x: Any
    x_outer: Any
    x_step: Any
    last_column: Any


def factors_of(col: Tensor, x: View) -> Factors:
    return Factors(col, 0, 1, 0, x.tensor, x.outer_stride, x.stride, min(x.n - 1, torch.iinfo(col.dtype).max))


def terms_of(values: View, x: View) -> View:
    """The values, with a lane for each of x's parts."""
    return values._replace(inner=x.inner)


@triton.jit
def products(
    values: Strided,
    factors: Factors,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """values[k] * x[col[k]]; for complex numbers, the part that the lane stands for."""
    ROWS: tl.constexpr = CONFIG.rows
    col = tiles.load(factors, lanes, start, n, ROWS, 1)
    clamped = tl.minimum(tl.maximum(col, 0), factors.last_column)
    tl.device_assert(clamped == col, "mmvram: col must index x")
    entries, part = factors.x + lanes[0] * factors.x_outer + clamped.to(tl.int64) * factors.x_step, lanes[1]
    real = tiles.convert(tiles.load(values, (lanes[0], 0, 1), start, n, ROWS, 1), ACCUMULATOR)
    if CONFIG.columns == 1:
        factor = tl.load(entries + part)
    elif lanes[2] == CONFIG.columns:
        factor = tl.load(entries + part + tl.arange(0, CONFIG.columns)[None, :])
    else:
        row = entries + part + tl.arange(0, CONFIG.columns)[None, :]
        factor = tl.load(row, tiles.in_lanes(lanes, CONFIG.columns), 0)
    terms = real * tiles.convert(factor, ACCUMULATOR)
    if VALUE_PARTS == 2:
        imaginary = tiles.convert(tiles.load(values, (lanes[0], 1, 1), start, n, ROWS, 1), ACCUMULATOR)
        cross = imaginary * tiles.convert(tl.load(entries + (1 - part)), ACCUMULATOR)
        terms = tl.where(part == 0, terms - cross, terms + cross)
    return terms  # padding may hold 0 * Inf, but lies past the last row
