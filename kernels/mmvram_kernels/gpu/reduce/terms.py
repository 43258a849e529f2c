"""The terms of a reduction: x itself, a prologue's values, or a sparse product's."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce.products import Factors, products
from mmvram_kernels.gpu.segments.prologue import apply_prologue
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def load_terms(
    x: Strided,
    y: Strided,
    p: Strided,
    w: Strided,
    factors: Factors,
    segments: Description,
    num_segments: tl.tensor,
    coords: Coords,
    segment_range: SegmentRange,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    """Loads a tile of terms. Those past n mean nothing, since every segment has ended before them."""
    if factors is not None:
        return products(x, factors, coords, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
    elif FORMULA == "x":
        return tiles.as_terms(
            tiles.load(x, coords, start, n, CONFIG.rows, CONFIG.columns), ACCUMULATOR, CONFIG
        )
    else:
        terms, _ = apply_prologue(
            x,
            y,
            p,
            None,
            w,
            segments,
            num_segments,
            coords,
            segment_range,
            start,
            n,
            FORMULA,
            OPERAND,
            CONFIG,
        )
        return tiles.without_padding(terms.to(ACCUMULATOR), x, start, n, CONFIG)
