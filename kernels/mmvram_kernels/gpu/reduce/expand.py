"""Stores a value for each element of each segment."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.prologue import apply_prologue
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description, describe
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Prologue, Step, View


def plan_expand(
    gpu: Gpu, prologue: Prologue, out: torch.dtype, offsets: torch.dtype, outside: int = 0
) -> Step:
    configs = Configs(gpu, "expansion", out, prologue.dtype)
    launch = launcher(gpu, expand_kernel)
    partition = ranges.plan_partition(gpu, checks=True)
    constants = (prologue.formula, TRITON_TYPES[prologue.dtype], outside)

    def expand(out: View, offsets: Tensor, x: View | None, y: View | None, p: View, q: View | None) -> None:
        views = [x, y, p, q, out]
        if heuristics.should_swap(out):
            views = [view and view.swapped() for view in views]
            out = out.swapped()
        config = configs.of_size(out.n, out.inner)
        num_chunks = config.num_chunks(out.n)
        partition(
            offsets, edges := offsets.new_empty(num_chunks + 1, dtype=torch.int64), out.n, config.chunk_rows
        )
        arguments = *map(tiles.strided, views), describe(OFFSETS.value, offsets, edges), offsets.numel() - 1
        launch(
            config, config.num_programs(out.outer, num_chunks, out.inner), *arguments, *out[4:], *constants
        )

    return expand


@triton.jit(do_not_specialize=["first_program", "num_segments", "n"])
def expand_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]; any of these four may be None
    y: Strided,  # like x
    p: Strided,  # [outer, num_segments, inner]
    q: Strided,  # like p
    out: Strided,  # like x
    segments: Description,  # always offsets
    num_segments: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,  # the type that the prologue computes in
    OUTSIDE: tl.constexpr,  # the result for an element in no segment
    CONFIG: tl.constexpr,
) -> None:
    """One program applies the prologue to one chunk, and stores the result."""
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    segment_range = ranges.of_chunk(segments, num_segments + 1, chunk, CONFIG)
    for tile in range(tiles.tiles_in(chunk, n, CONFIG)):
        start = chunk * CONFIG.chunk_rows + tile * CONFIG.rows
        terms, covered = apply_prologue(
            x,
            y,
            p,
            q,
            None,
            segments,
            num_segments,
            coords,
            segment_range,
            start,
            n,
            FORMULA,
            OPERAND,
            CONFIG,
        )
        tiles.store(out, coords, start, n, tl.where(covered, terms, OUTSIDE))
