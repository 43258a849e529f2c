"""The terms of a sparse product with few columns: each stored value times its entry of x."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import View


class Factors(NamedTuple):
    """What each stored value is multiplied by: a `Strided` of the column indices, and x."""

    data: Any
    outer_stride: Any
    stride: Any
    inner_stride: Any
    x: Any
    x_outer_stride: Any
    x_stride: Any
    last_column: Any


def factors_of(col: Tensor, x: View) -> Factors:
    return Factors(col, 0, 1, 0, x.tensor, x.outer_stride, x.stride, min(x.n - 1, torch.iinfo(col.dtype).max))


def terms_of(values: View, x: View) -> View:
    """The values, repeated so that there is a sequence for each of x's columns or components."""
    return values._replace(inner=x.inner)


@triton.jit
def products(
    values: Strided,
    factors: Factors,
    coords: Coords,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """A tile of values[k] * x[col[k]]. For complex numbers, `coords.inner` says which component."""
    ROWS: tl.constexpr = CONFIG.rows
    indices = tiles.Strided(factors.data, factors.outer_stride, factors.stride, factors.inner_stride)
    col = tiles.load(indices, coords, start, n, ROWS, 1)
    clamped = tl.minimum(tl.maximum(col, 0), factors.last_column)
    tl.device_assert(clamped == col, "mmvram: col must index x")
    entries = factors.x + coords.outer * factors.x_outer_stride + clamped.to(tl.int64) * factors.x_stride
    component = coords.inner
    real = tiles.convert(tiles.load(values, Coords(coords.outer, 0, 1), start, n, ROWS, 1), ACCUMULATOR)
    factor = tl.full((ROWS, 1), 0, factors.x.dtype.element_ty)
    # This always holds. Triton crashes on an fp64 product whose operand it can trace back to a 16-bit load.
    if CONFIG.s == 0 or start < n:
        factor = tl.load(entries + component)
    terms = real * tiles.convert(factor, ACCUMULATOR)
    if VALUE_PARTS == 2:
        imaginary = tiles.convert(
            tiles.load(values, Coords(coords.outer, 1, 1), start, n, ROWS, 1), ACCUMULATOR
        )
        cross = imaginary * tiles.convert(tl.load(entries + (1 - component)), ACCUMULATOR)
        terms = tl.where(component == 0, terms - cross, terms + cross)
    return terms  # padding may hold 0 * Inf, but lies past the last row
