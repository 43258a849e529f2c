"""How the paper's steps are launched, and see a tile: as rows of s, its *blocks*."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Config, launch
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import View


def launch_over(kernel: Any, x: Tensor, config: Config, *arguments: Any) -> None:
    """Runs `kernel(first_program, outers, n, inner, *arguments, config)` once for each tile of x."""
    outer, n, inner = x.shape
    views = (tiles.view(value) if isinstance(value, Tensor) else value for value in arguments)
    launch(kernel, x.device, config.programs(outer, config.spans(n), inner), config, outer, n, inner, *views)


step_kernel = triton.jit(do_not_specialize=["first_program", "n", "size"])


@triton.jit
def place(first_program: tl.tensor, outers: tl.tensor, inner: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """This program's lane, and where its tile starts."""
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    return lanes, span * CONFIG.rows


@triton.jit
def load(
    data: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, S: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    return tl.reshape(tiles.load(data, lanes, start, n, CONFIG.rows, 1), (CONFIG.rows // S, S))


@triton.jit
def store(data: View, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, blocks: tl.tensor) -> None:
    tiles.store(data, lanes, start, n, tl.reshape(blocks, (blocks.shape[0] * blocks.shape[1], 1)))
