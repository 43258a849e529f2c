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
from mmvram_kernels.gpu.segments.prologue import compute
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description, describe
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Prologue, Step, View


def plan_expand(gpu: Gpu, terms: Prologue, out: torch.dtype, offsets: torch.dtype, outside: int = 0) -> Step:
    configs, launch = Configs(gpu, "segments", out, terms.dtype), launcher(gpu, expand_spans)
    partition = ranges.plan_partition(gpu, checks=True)
    constants = (terms.formula, TRITON_TYPES[terms.dtype], outside)

    def expand(out: View, offsets: Tensor, x: View | None, y: View | None, p: View, q: View | None) -> None:
        views = [x, y, p, q, out]
        if heuristics.lanes_swap(out):
            views, out = [view and view.swapped() for view in views], out.swapped()
        config = configs.of_size(out.n, out.inner)
        spans = config.spans(out.n)
        partition(offsets, edges := offsets.new_empty(spans + 1, dtype=torch.int64), out.n, config.span)
        arguments = *map(tiles.strided, views), describe(OFFSETS.value, offsets, edges), offsets.numel() - 1
        launch(config, config.programs(out.outer, spans, out.inner), *arguments, *out[4:], *constants)

    return expand


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def expand_spans(
    first_program: tl.int64,
    x: Strided,
    y: Strided,
    p: Strided,
    q: Strided,
    out: Strided,
    segments: Description,
    size: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    OUTSIDE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    window = ranges.of_span(segments, size + 1, span, CONFIG)
    for tile in range(tiles.tiles_in(span, n, CONFIG)):
        start = span * CONFIG.span + tile * CONFIG.rows
        terms, covered = compute(
            x, y, p, q, None, segments, size, lanes, window, start, n, FORMULA, OPERAND, CONFIG
        )
        tiles.store(out, lanes, start, n, tl.where(covered, terms, OUTSIDE))
