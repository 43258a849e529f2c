"""DIFF: x·D_s and the boundary fix, or on the vector unit a second, shifted load."""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES, launch
from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import KernelChoice, accumulator


def diff(x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    if heuristics.lanes_swap(x):
        x, out = x.transpose(0, 2), out.transpose(0, 2)
    (outer, n, inner), plan = x.shape, heuristics.plan_for("diff", x, accumulator(x.dtype), choice)
    arguments = tiles.view(x), tiles.view(out), outer, n, inner, TRITON_TYPES[accumulator(x.dtype)]
    launch(diff_tiles, x.device, plan.programs(outer, plan.spans(n), inner), plan, *arguments)


@triton.jit
def _before(
    x: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, rows: tl.tensor, PLAN: tl.constexpr
) -> tl.tensor:
    """The elements one position before these rows of a tile."""
    inside = (rows < tiles.rows_before(n, start, PLAN.rows)) & ((rows > 0) | (start > 0))
    source = tiles.pointers(x, lanes, start - 1, rows, PLAN.columns)
    before = tl.load(source, inside & tiles.in_lanes(lanes, PLAN.columns), 0)
    return vcu.widen(before, before.dtype)


@triton.jit
def _by_subtraction(
    tile: tl.tensor, x: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, PLAN: tl.constexpr
) -> tl.tensor:
    return vcu.widen(tile, tile.dtype) - _before(x, lanes, start, n, vcu.row_numbers(PLAN.rows), PLAN)


@triton.jit
def _by_product(
    tile: tl.tensor, x: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, PLAN: tl.constexpr
) -> tl.tensor:
    BLOCKS: tl.constexpr = PLAN.rows // PLAN.s
    before = _before(x, lanes, start, n, vcu.row_numbers(BLOCKS) * PLAN.s, PLAN)
    if PLAN.columns == 1:
        return tl.reshape(
            vcu.fix_boundary(mmu.times_d(tl.reshape(tile, (BLOCKS, PLAN.s))), before, 1), tile.shape
        )
    else:
        return vcu.fix_boundary(tl.trans(mmu.times_d(tl.trans(tile))), before, 0)


@triton.jit(do_not_specialize=["first_program", "n"])
def diff_tiles(
    first_program: tl.int64,
    x: View,
    out: View,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    PLAN: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, PLAN)
    start = span * PLAN.rows
    tile = tiles.as_operand(tiles.load(x, lanes, start, n, PLAN.rows, PLAN.columns), ACCUMULATOR)
    if PLAN.s == 0:
        result = _by_subtraction(tile, x, lanes, start, n, PLAN)
    elif not tile.dtype.is_floating() or mmu.can_multiply(tile):
        result = _by_product(tile, x, lanes, start, n, PLAN)
    else:
        result = _by_subtraction(tile, x, lanes, start, n, PLAN)
    tiles.store(out, lanes, start, n, result)
