"""DIFF, y[i] = x[i] - x[i - 1]: by x·D_s and a boundary fix, or on the vector unit by a second load."""

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import KernelChoice, Step, View, accumulator


def plan_diff(gpu: Gpu, dtype: torch.dtype, choice: KernelChoice) -> Step:
    wide = accumulator(dtype)
    configs = Configs(gpu, "diff", dtype, wide, choice)
    launch = launcher(gpu, diff_kernel)

    def diff(x: View, out: View) -> None:
        if heuristics.should_swap(x):
            x, out = x.swapped(), out.swapped()
        config = configs.of_size(x.n, x.inner)
        num_programs = config.num_programs(x.outer, config.num_chunks(x.n), x.inner)
        arrays = tiles.strided(x), tiles.strided(out)
        launch(config, num_programs, *arrays, x.outer, x.n, x.inner, TRITON_TYPES[wide])

    return diff


@triton.jit
def _load_before(
    x: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, rows: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """Loads the elements one position before these rows of a tile. There is a zero before position 0."""
    inside = (rows < tiles.rows_before(n, start, CONFIG.rows)) & ((rows > 0) | (start > 0))
    source = tiles.pointers(x, coords, start - 1, rows, CONFIG.columns)
    before = tl.load(source, inside & tiles.column_mask(coords, CONFIG.columns), 0)
    return vcu.widen(before, before.dtype)


@triton.jit
def _by_subtraction(
    tile: tl.tensor, x: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    own = vcu.widen(tile, tile.dtype)
    return own - _load_before(x, coords, start, n, vcu.row_numbers(CONFIG.rows), CONFIG)


@triton.jit
def _by_product(
    tile: tl.tensor, x: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """Multiplies each block of s rows by D_s, and takes from its first element the one before the block."""
    BLOCKS: tl.constexpr = CONFIG.rows // CONFIG.s
    before = _load_before(x, coords, start, n, vcu.row_numbers(BLOCKS) * CONFIG.s, CONFIG)
    if CONFIG.columns == 1:
        differences = mmu.times_d(tl.reshape(tile, (BLOCKS, CONFIG.s)))
        return tl.reshape(vcu.fix_boundary(differences, before, 1), tile.shape)
    else:
        return vcu.fix_boundary(tl.trans(mmu.times_d(tl.trans(tile))), before, 0)


@triton.jit(do_not_specialize=["first_program", "n"])
def diff_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # like x
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program stores one tile's differences. Floats that a product would spoil go to the vector unit."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    tile = tiles.as_operand(tiles.load(x, coords, start, n, CONFIG.rows, CONFIG.columns), ACCUMULATOR)
    if CONFIG.s == 0:
        result = _by_subtraction(tile, x, coords, start, n, CONFIG)
    elif not tile.dtype.is_floating() or mmu.can_multiply(tile):
        result = _by_product(tile, x, coords, start, n, CONFIG)
    else:
        result = _by_subtraction(tile, x, coords, start, n, CONFIG)
    tiles.store(out, coords, start, n, result)
