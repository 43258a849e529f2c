"""COMPRESS: tally the mask by spans, then scan it in each tile and scatter the kept rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.segments import tally
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tile_scan import count_marks
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SIGNED_OF_SIZE, Destination, KernelChoice, ScanMode, Step, View, view_of


def plan_compress(gpu: Gpu, dtype: torch.dtype, mask: torch.dtype, choice: KernelChoice) -> Step:
    bits, count = SIGNED_OF_SIZE[dtype.itemsize], tally.plan_tally(gpu, marks_first=False)
    configs, launch = Configs(gpu, "compress", bits, torch.int32, choice), launcher(gpu, compress_spans)

    def compress(out: Destination, mask: Tensor, x: View) -> None:
        swaps = heuristics.lanes_swap(x)
        x = x.swapped() if swaps else x
        config = configs.of_size(x.n, x.inner)
        counts = count(mask, config)
        if isinstance(out, View):
            out.strided().zero_()
        else:
            out = out(tally.read_total(counts, x.n))
        if out.n:
            out = out.swapped() if swaps else out
            arrays = (
                (x.tensor.view(bits), *x[1:4]),
                (out.tensor.view(bits), *out[1:4]),
                tiles.strided(view_of(mask)),
            )
            launch(
                config, config.programs(x.outer, config.spans(x.n), x.inner), *arrays, counts, out.n, *x[4:]
            )

    return compress


def plan_uncompress(gpu: Gpu, dtype: torch.dtype, mask: torch.dtype) -> Step:
    """Our scan ranks the kept places, and torch gathers. A last slice of zeros serves the other places."""
    scan = plan_scan(gpu, torch.bool, torch.int64, None, ScanMode(exclusive=True), KernelChoice())

    def uncompress(values: View, out: View, mask: Tensor) -> None:
        kept, ranks = mask.bool(), mask.new_empty(out.n, dtype=torch.int64)
        scan(view_of(kept), view_of(ranks), None)
        padded = torch.cat([values.strided(), values.tensor.new_zeros(out.outer, 1, out.inner)], 1)
        torch.index_select(
            padded, 1, ranks.clamp_(max=values.n).masked_fill_(~kept, values.n), out=out.strided()
        )

    return uncompress


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def compress_spans(
    first_program: tl.int64,
    x: Strided,
    out: Strided,
    mask: Strided,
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
