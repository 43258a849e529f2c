"""The paper's steps on blocks, unfused: the MMU's three products, DIFF's fix, and UpdateFirstSegment."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.tile import blocks, mmu, tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launcher_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import KernelChoice, Step, TileMatrix, accumulator


def plan_tile_product(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, matrix: TileMatrix, s: int, unit: str
) -> Step:
    dtype = accumulator(out, x)
    launch = launcher_over(gpu, tile_product_kernel)
    configs = heuristics.step_configs(gpu, x, dtype, KernelChoice(unit, s))
    return lambda x, out: launch(configs.of_size(x.n, 1), x, x, out, matrix, s, TRITON_TYPES[dtype])


def plan_update_first_segment(gpu: Gpu, dtype: torch.dtype, flags: torch.dtype, s: int) -> Step:
    configs = heuristics.step_configs(gpu, dtype, accumulator(dtype))
    launch = launcher_over(gpu, update_first_segment_kernel)
    return lambda z, out, flags: launch(configs.of_size(z.n, 1), z, z, out, flags, s)


def plan_diff_fix(gpu: Gpu, dtype: torch.dtype) -> Step:
    config = Config(heuristics.SHORT_LINE_TILE, 1, tiles=1, s=0)  # strided elements need an address each
    launch = launcher_over(gpu, diff_fix_kernel)
    return lambda firsts, before: launch(config, firsts, firsts, before)


@triton.jit
def _add_first(z: tl.tensor, stop: tl.tensor) -> tl.tensor:
    """Adds each block's first element to the others before column `stop`."""
    columns = tl.arange(0, z.shape[1])[None, :]
    return tl.where((columns > 0) & (columns < stop), vcu.column_at(z, 0) + z, z)


@step_kernel
def tile_product_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    x: Strided,
    out: Strided,
    MATRIX: tl.constexpr,  # "U", "D" or "B"
    S: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Multiplies each block of a tile by U_s, D_s or B_s.

    As in the paper, floats have no guard: Inf or NaN spreads through the matrix's zeros to its whole block.
    """
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    rows = tiles.as_operand(blocks.load(x, coords, start, n, S, CONFIG), ACCUMULATOR)
    if CONFIG.s != 0:
        result = mmu.times(rows, MATRIX, ACCUMULATOR)
    else:
        terms = vcu.widen(rows, ACCUMULATOR)
        if MATRIX == "U":
            result = tl.cumsum(terms, 1)
        elif MATRIX == "D":
            result = terms - vcu.shift_right(terms, 1)
        else:
            tl.static_assert(MATRIX == "B", "unknown matrix")
            result = _add_first(terms, S)
    blocks.store(out, coords, start, n, result)


@step_kernel
def update_first_segment_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    z: Strided,
    out: Strided,
    flags: Strided,
    S: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """UpdateFirstSegment: adds each block's first element to the rest of the segment that it is in."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    columns = tl.arange(0, S)[None, :]
    heads = (blocks.load(flags, coords, start, n, S, CONFIG) != 0) & (columns > 0)
    second_segment = tl.min(tl.where(heads, columns, S), 1, keep_dims=True)
    rows = blocks.load(z, coords, start, n, S, CONFIG)
    blocks.store(out, coords, start, n, _add_first(vcu.widen(rows, rows.dtype), second_segment))


@step_kernel
def diff_fix_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,  # the number of blocks after the first
    num_inner: tl.tensor,
    firsts: Strided,  # [outer, n, inner]: changed in place
    before: Strided,  # like `firsts`
    CONFIG: tl.constexpr,
) -> None:
    """Completes DIFF: subtracts from each block's first element the last one of the block before."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    own = tiles.load(firsts, coords, start, n, CONFIG.rows, 1)
    earlier = tiles.load(before, coords, start, n, CONFIG.rows, 1)
    tiles.store(firsts, coords, start, n, vcu.widen(own, own.dtype) - vcu.widen(earlier, own.dtype))
