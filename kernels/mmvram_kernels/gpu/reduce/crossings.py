"""What each chunk of a reduction records of the two segments that may cross its edges, for `fix_up`."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


class Crossings(NamedTuple):
    first_segments: Any
    """[chunks]: the first segment that ends in each chunk, or -1."""
    first_partials: Any
    """[outer, chunks, inner]: the chunk's part of that segment."""
    carry_outs: Any
    """The same shape: its part of the segment that it leaves open."""
    has_ends: Any
    """The same shape: whether any segment ends in it."""
    outer_stride: Any
    stride: Any
    inner_stride: Any


@triton.jit
def first_partials(crossings: Crossings) -> Strided:
    return Strided(crossings.first_partials, crossings.outer_stride, crossings.stride, crossings.inner_stride)


@triton.jit
def carry_outs(crossings: Crossings) -> Strided:
    return Strided(crossings.carry_outs, crossings.outer_stride, crossings.stride, crossings.inner_stride)


@triton.jit
def has_ends(crossings: Crossings) -> Strided:
    return Strided(crossings.has_ends, crossings.outer_stride, crossings.stride, crossings.inner_stride)


@triton.jit
def store_first_end(
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    has_end: tl.tensor,
    first_segment: tl.tensor,
    num_segments: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """Records whether the chunk ends a segment, and which one it ends first."""
    tiles.store_row(
        has_ends(crossings), coords, chunk, has_end | tl.full((1, CONFIG.columns), False, tl.int1)
    )
    ended = tl.where(has_end & (first_segment < num_segments), first_segment, -1)
    tl.store(crossings.first_segments + chunk, ended, tiles.is_first_strip(coords))
