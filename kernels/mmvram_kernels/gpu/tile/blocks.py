"""How the paper's steps are launched, and see a tile: as rows of s, its *blocks*."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Plan, launch
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import View


def launch_over(kernel: Any, x: Tensor, plan: Plan, *arguments: Any) -> None:
    """Runs `kernel(first_program, outers, n, inner, *arguments, plan)` once for each tile of x."""
    outer, n, inner = x.shape
    views = (tiles.view(value) if isinstance(value, Tensor) else value for value in arguments)
    launch(kernel, x.device, plan.programs(outer, plan.spans(n), inner), plan, outer, n, inner, *views)


step_kernel = triton.jit(do_not_specialize=["first_program", "n", "size"])


@triton.jit
def place(first_program: tl.tensor, outers: tl.tensor, inner: tl.tensor, PLAN: tl.constexpr) -> tuple:
    """This program's lane, and where its tile starts."""
    lanes, span = tiles.place(first_program, outers, inner, PLAN)
    return lanes, span * PLAN.rows


@triton.jit
def load(
    data: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, S: tl.constexpr, PLAN: tl.constexpr
) -> tl.tensor:
    return tl.reshape(tiles.load(data, lanes, start, n, PLAN.rows, 1), (PLAN.rows // S, S))


@triton.jit
def store(data: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, blocks: tl.tensor) -> None:
    tiles.store(data, lanes, start, n, tl.reshape(blocks, (blocks.shape[0] * blocks.shape[1], 1)))
