"""Copies the elements that an index picks."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step, View


def plan_gather(gpu: Gpu, dtype: torch.dtype, index: torch.dtype) -> Step:
    bits, launch = SIGNED_OF_SIZE[dtype.itemsize], launcher(gpu, gather_tiles)
    configs = Configs(gpu, "diff", bits, torch.int32)

    def gather(x: View, out: View, index: View, filler: int) -> None:
        if heuristics.lanes_swap(out):
            x, out, index = x.swapped(), out.swapped(), index.swapped()
        config, arrays = configs.of_size(out.n, out.inner), [(v.tensor.view(bits), *v[1:4]) for v in (x, out)]
        programs = config.programs(out.outer, config.spans(out.n), out.inner)
        launch(config, programs, *arrays, index[:4], filler, x.n, *out[4:], index.inner_stride == 0)

    return gather


@triton.jit(do_not_specialize=["first_program", "filler", "size", "n"])
def gather_tiles(
    first_program: tl.int64,
    x: Strided,  # [outers, size, inner]
    out: Strided,  # [outers, n, inner]
    index: Strided,  # like `out`
    filler: tl.int64,  # the bits for an index of -1
    size: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    IS_SHARED: tl.constexpr,  # whether the columns have the same index
    CONFIG: tl.constexpr,
) -> None:
    lanes, tile = tiles.place(first_program, outers, inner, CONFIG)
    start = tile * CONFIG.rows
    picked = tiles.load(index, lanes, start, n, CONFIG.rows, 1 if IS_SHARED else CONFIG.columns)
    tl.device_assert((picked >= -1) & (picked < size), "mmvram: index must be in range, or -1")
    exists = (picked >= 0) & (picked < size)
    sources = tiles.pointers(x, lanes, 0, picked, CONFIG.columns)
    if lanes[2] == CONFIG.columns:  # under a mask that differs by column, every access would be scalar
        values = tl.load(sources, exists, 0)
    else:
        values = tl.load(sources, exists & tiles.in_lanes(lanes, CONFIG.columns), 0)
    tiles.store(out, lanes, start, n, tl.where(exists, values, filler.to(values.dtype)))
