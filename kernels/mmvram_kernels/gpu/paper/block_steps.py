"""The paper's steps on blocks, unfused: the MMU's three products, DIFF's fix, and UpdateFirstSegment."""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES, Config
from mmvram_kernels.gpu.tile import blocks, mmu, tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launch_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import KernelChoice, TileMatrix, accumulator


def tile_product(x: Tensor, out: Tensor, matrix: TileMatrix, s: int, unit: str) -> None:
    dtype = accumulator(out.dtype, x.dtype)
    config = heuristics.step_config(x, dtype, KernelChoice(unit, s))
    launch_over(multiply_blocks, x, config, x, out, matrix, s, TRITON_TYPES[dtype])


def update_first_segment(z: Tensor, out: Tensor, flags: Tensor, s: int) -> None:
    launch_over(update_blocks, z, heuristics.step_config(z, accumulator(z.dtype)), z, out, flags, s)


def diff_fix(firsts: Tensor, before: Tensor) -> None:
    config = Config(heuristics.SHORT_LINE_TILE, 1, tiles=1, s=0)  # strided elements need an address each
    launch_over(fix_boundaries, firsts, config, firsts, before)


@triton.jit
def _add_first(z: tl.tensor, stop: tl.tensor) -> tl.tensor:
    """Adds each block's first element to the others before column `stop`."""
    columns = tl.arange(0, z.shape[1])[None, :]
    return tl.where((columns > 0) & (columns < stop), vcu.column_at(z, 0) + z, z)


@step_kernel
def multiply_blocks(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    x: View,
    out: View,
    MATRIX: tl.constexpr,
    S: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """As in the paper, floats have no guard: Inf or NaN spreads through the matrix's zeros to its block."""
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    rows = tiles.as_operand(blocks.load(x, lanes, start, n, S, CONFIG), ACCUMULATOR)
    if CONFIG.s != 0:
        result = mmu.times(rows, MATRIX, ACCUMULATOR)
    else:
        terms = vcu.widen(rows, ACCUMULATOR)
        if MATRIX == "U":
            result = tl.cumsum(terms, 1)
        elif MATRIX == "D":
            result = terms - vcu.shift_right(terms, 1)
        else:
            result = _add_first(terms, S)
    blocks.store(out, lanes, start, n, result)


@step_kernel
def update_blocks(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    z: View,
    out: View,
    flags: View,
    S: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    columns = tl.arange(0, S)[None, :]
    heads = (blocks.load(flags, lanes, start, n, S, CONFIG) != 0) & (columns > 0)
    second_segment = tl.min(tl.where(heads, columns, S), 1, keep_dims=True)
    rows = blocks.load(z, lanes, start, n, S, CONFIG)
    blocks.store(out, lanes, start, n, _add_first(vcu.widen(rows, rows.dtype), second_segment))


@step_kernel
def fix_boundaries(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    firsts: View,
    before: View,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    own = tiles.load(firsts, lanes, start, n, CONFIG.rows, 1)
    earlier = tiles.load(before, lanes, start, n, CONFIG.rows, 1)
    tiles.store(firsts, lanes, start, n, vcu.widen(own, own.dtype) - vcu.widen(earlier, own.dtype))
