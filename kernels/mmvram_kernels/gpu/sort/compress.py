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
    (outer, n, inner), config = x.shape, heuristics.config_for("compress", x, torch.int32, choice)
    counts = tally.tally(mask, config)
    out = out.zero_() if isinstance(out, Tensor) else out.allocate(tally.read_total(counts, n))
    out = out.transpose(0, 2) if swap else out
    if out.shape[1]:
        arguments = tiles.view(x), tiles.view(out), tiles.view(mask), counts, out.shape[1], outer, n, inner
        launch(compress_spans, x.device, config.programs(outer, config.spans(n), inner), config, *arguments)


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
    CONFIG: tl.constexpr,
) -> None:
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    written, through = tally.around(counts, span, n, CONFIG)
    if written < tl.minimum(through, size):
        for tile in range(tiles.tiles_in(span, n, CONFIG)):
            start = span * CONFIG.span + tile * CONFIG.rows
            marks = tiles.load(mask, lanes, start, n, CONFIG.rows, 1) != 0
            ranks = count_marks(marks, CONFIG.s)
            kept = marks & (ranks <= tiles.rows_before(tl.maximum(size, written), written, CONFIG.rows))
            tiles.scatter(
                out,
                lanes,
                written - 1,
                ranks,
                tiles.load(x, lanes, start, n, CONFIG.rows, CONFIG.columns),
                kept,
            )
            if CONFIG.tiles > 1:
                written += tl.max(ranks)
