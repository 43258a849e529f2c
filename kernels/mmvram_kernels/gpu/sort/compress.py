"""COMPRESS: tally the mask by spans, then scan it in each tile and scatter the kept rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import launch
from mmvram_kernels.gpu.segments import tally
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tile_scan import count_marks
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import Destination, KernelChoice


def compress(x: Tensor, out: Destination, mask: Tensor, choice: KernelChoice) -> None:
    swap = heuristics.lanes_swap(x)
    x = x.transpose(0, 2) if swap else x
    (outer, n, inner), plan = x.shape, heuristics.plan_for("compress", x, torch.int32, choice)
    counts = tally.tally(mask, plan)
    out = out.zero_() if isinstance(out, Tensor) else out.allocate(tally.read_total(counts, n))
    out = out.transpose(0, 2) if swap else out
    if out.shape[1]:
        arguments = tiles.view(x), tiles.view(out), tiles.view(mask), counts, out.shape[1], outer, n, inner
        launch(compress_spans, x.device, plan.programs(outer, plan.spans(n), inner), plan, *arguments)


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def compress_spans(
    first_program: tl.int64,
    x: View,
    out: View,
    mask: View,
    counts: tl.tensor,
    size: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    PLAN: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, PLAN)
    written, through = tally.around(counts, span, n, PLAN)
    if written < tl.minimum(through, size):
        for tile in range(tiles.tiles_in(span, n, PLAN)):
            start = span * PLAN.span + tile * PLAN.rows
            marks = tiles.load(mask, lanes, start, n, PLAN.rows, 1) != 0
            ranks = count_marks(marks, PLAN.s)
            kept = marks & (ranks <= tiles.rows_before(tl.maximum(size, written), written, PLAN.rows))
            tiles.scatter(
                out, lanes, written - 1, ranks, tiles.load(x, lanes, start, n, PLAN.rows, PLAN.columns), kept
            )
            if PLAN.tiles > 1:
                written += tl.max(ranks)
