"""How the paper's steps are launched, and see a tile: as rows of s, its *blocks*."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import View


def launcher_over(gpu: Gpu, kernel: Any) -> Callable[..., None]:
    """`launch(config, x, *arguments)` runs `kernel(first_program, outers, n, inner, ...)` on x's tiles."""
    launch = launcher(gpu, kernel)

    def launch_over(config: Config, x: View, *arguments: Any) -> None:
        fields = (tiles.strided(value) if type(value) is View else value for value in arguments)
        launch(config, config.programs(x.outer, config.spans(x.n), x.inner), x.outer, x.n, x.inner, *fields)

    return launch_over


step_kernel = triton.jit(do_not_specialize=["first_program", "n", "size"])


@triton.jit
def place(first_program: tl.tensor, outers: tl.tensor, inner: tl.tensor, CONFIG: tl.constexpr) -> tuple:
    """This program's lane, and where its tile starts."""
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    return lanes, span * CONFIG.rows


@triton.jit
def load(
    data: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, S: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    return tl.reshape(tiles.load(data, lanes, start, n, CONFIG.rows, 1), (CONFIG.rows // S, S))


@triton.jit
def store(data: Strided, lanes: tl.tuple, start: tl.tensor, n: tl.tensor, blocks: tl.tensor) -> None:
    tiles.store(data, lanes, start, n, tl.reshape(blocks, (blocks.shape[0] * blocks.shape[1], 1)))
