"""How the paper's steps are launched, and how they see a line tile: as rows of s elements, its *blocks*."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import View


def launcher_over(gpu: Gpu, kernel: Any) -> Callable[..., None]:
    """Gives `launch(config, x, *arguments)`, which runs a program for each tile of the view x.

    The kernel's parameters after `first_program` are x's three sizes, and then the arguments.
    """
    launch = launcher(gpu, kernel)

    def launch_over(config: Config, x: View, *arguments: Any) -> None:
        fields = (tiles.strided(value) if type(value) is View else value for value in arguments)
        num_programs = config.num_programs(x.outer, config.num_chunks(x.n), x.inner)
        launch(config, num_programs, x.outer, x.n, x.inner, *fields)

    return launch_over


step_kernel = triton.jit(do_not_specialize=["first_program", "n", "num_kept", "num_stored"])
"""The decorator of the paper's kernels, which are not compiled again for each length."""


@triton.jit
def load(
    data: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, S: tl.constexpr, CONFIG: tl.constexpr
) -> tl.tensor:
    """Loads a line tile as [blocks, S]."""
    return tl.reshape(tiles.load(data, coords, start, n, CONFIG.rows, 1), (CONFIG.rows // S, S))


@triton.jit
def store(data: Strided, coords: Coords, start: tl.tensor, n: tl.tensor, blocks: tl.tensor) -> None:
    """Stores [blocks, s] as a line tile."""
    tiles.store(data, coords, start, n, tl.reshape(blocks, (blocks.shape[0] * blocks.shape[1], 1)))
