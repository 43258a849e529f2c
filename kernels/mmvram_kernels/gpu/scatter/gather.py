"""Copies the elements that an index picks."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step, View, accumulator


def plan_gather(gpu: Gpu, dtype: torch.dtype, index: torch.dtype) -> Step:
    return _plan(gpu, dtype, None)


def plan_expand_by_index(
    gpu: Gpu, values: torch.dtype, weights: torch.dtype | None, out: torch.dtype, index: torch.dtype
) -> Step:
    only_moves = weights is None and values == out
    gather = _plan(gpu, out, None if only_moves else accumulator(out, values, weights or values))

    def expand(out: View, index: Tensor, values: View, w: View | None) -> None:
        gather(values, out, View(index, 0, 1, 0, *out[4:]), 0, w)

    return expand


def _plan(gpu: Gpu, dtype: torch.dtype, wide: torch.dtype | None) -> Step:
    """`wide` is the type to compute in. Without one, one kernel moves the bits of all the types of a size."""
    bits = SIGNED_OF_SIZE[dtype.itemsize]
    launch = launcher(gpu, gather_kernel)
    configs = Configs(gpu, "diff", bits, wide or torch.int32)

    def gather(x: View, out: View, index: View, filler: int, w: View | None = None) -> None:
        if heuristics.should_swap(out):
            x = x.swapped()
            out = out.swapped()
            index = index.swapped()
            w = w and w.swapped()
        config = configs.of_size(out.n, out.inner)
        arrays = (x[:4], out[:4]) if wide else (tiles.as_bits(x, bits), tiles.as_bits(out, bits))
        num_programs = config.num_programs(out.outer, config.num_chunks(out.n), out.inner)
        constants = index.inner_stride == 0, wide and TRITON_TYPES[wide]
        launch(config, num_programs, *arrays, index[:4], w and w[:4], filler, x.n, *out[4:], *constants)

    return gather


@triton.jit(do_not_specialize=["first_program", "filler", "x_length", "n"])
def gather_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, x_length, inner]
    out: Strided,  # [outer, n, inner]
    index: Strided,  # like `out`
    w: Strided,  # like `out`: the weights, or None
    filler: tl.int64,  # the bits for an index of -1
    x_length: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    IS_SHARED: tl.constexpr,  # whether the columns have the same index
    TYPE: tl.constexpr,  # the type to compute in, or None
    CONFIG: tl.constexpr,
) -> None:
    """One program fills one tile of `out`."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    picked = tiles.load(index, coords, start, n, CONFIG.rows, 1 if IS_SHARED else CONFIG.columns)
    tl.device_assert((picked >= -1) & (picked < x_length), "mmvram: index must be in range, or -1")
    exists = (picked >= 0) & (picked < x_length)
    sources = tiles.pointers(x, coords, 0, picked, CONFIG.columns)
    if coords.width == CONFIG.columns:  # under a mask that differs by column, every access would be scalar
        values = tl.load(sources, exists, 0)
    else:
        values = tl.load(sources, exists & tiles.column_mask(coords, CONFIG.columns), 0)
    if TYPE is not None:
        values = tiles.convert(values, TYPE)
    if w is not None:
        values *= tiles.convert(tiles.load(w, coords, start, n, CONFIG.rows, CONFIG.columns), TYPE)
    tiles.store(out, coords, start, n, tl.where(exists, values, filler.to(values.dtype)))
