"""DIFF: x·D_s and the boundary fix, or on the vector unit a second, shifted load."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import KernelChoice, Step, View, accumulator


def plan_diff(gpu: Gpu, dtype: torch.dtype, choice: KernelChoice) -> Step:
    wide = accumulator(dtype)
    configs, launch = Configs(gpu, "diff", dtype, wide, choice), launcher(gpu, diff_tiles)

    def diff(x: View, out: View) -> None:
        if heuristics.lanes_swap(x):
            x, out = x.swapped(), out.swapped()
        config = configs.of_size(x.n, x.inner)
        programs = config.programs(x.outer, config.spans(x.n), x.inner)
        launch(
            config, programs, tiles.strided(x), tiles.strided(out), x.outer, x.n, x.inner, TRITON_TYPES[wide]
        )

    return diff


@triton.jit
def _before(
    x: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, rows: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """The elements one position before these rows of a tile."""
    inside = (rows < tiles.rows_before(n, start, CONFIG.rows)) & ((rows > 0) | (start > 0))
    source = tiles.pointers(x, lanes, start - 1, rows, CONFIG.columns)
    before = tl.load(source, inside & tiles.in_lanes(lanes, CONFIG.columns), 0)
    return vcu.widen(before, before.dtype)


@triton.jit
def _by_subtraction(
    tile: tl.tensor, x: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    return vcu.widen(tile, tile.dtype) - _before(x, lanes, start, n, vcu.row_numbers(CONFIG.rows), CONFIG)


@triton.jit
def _by_product(
    tile: tl.tensor, x: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    BLOCKS: tl.constexpr = CONFIG.rows // CONFIG.s
    before = _before(x, lanes, start, n, vcu.row_numbers(BLOCKS) * CONFIG.s, CONFIG)
    if CONFIG.columns == 1:
        return tl.reshape(
            vcu.fix_boundary(mmu.times_d(tl.reshape(tile, (BLOCKS, CONFIG.s))), before, 1), tile.shape
        )
    else:
        return vcu.fix_boundary(tl.trans(mmu.times_d(tl.trans(tile))), before, 0)


@triton.jit(do_not_specialize=["first_program", "n"])
def diff_tiles(
    first_program: tl.int64,
    x: Strided,
    out: Strided,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    start = span * CONFIG.rows
    tile = tiles.as_operand(tiles.load(x, lanes, start, n, CONFIG.rows, CONFIG.columns), ACCUMULATOR)
    if CONFIG.s == 0:
        result = _by_subtraction(tile, x, lanes, start, n, CONFIG)
    elif not tile.dtype.is_floating() or mmu.can_multiply(tile):
        result = _by_product(tile, x, lanes, start, n, CONFIG)
    else:
        result = _by_subtraction(tile, x, lanes, start, n, CONFIG)
    tiles.store(out, lanes, start, n, result)
