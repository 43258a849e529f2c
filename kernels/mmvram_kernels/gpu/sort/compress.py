"""COMPRESS: tally the mask by spans, then scan it in each tile and scatter the kept rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.segments import counts as counting
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.gpu.tile.tile_scan import count_marks
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SIGNED_OF_SIZE, Destination, KernelChoice, Step, View, view_of


def plan_compress(gpu: Gpu, dtype: torch.dtype, mask: torch.dtype, choice: KernelChoice) -> Step:
    bits, count = SIGNED_OF_SIZE[dtype.itemsize], counting.plan_tally(gpu, marks_first=False)
    configs, launch = Configs(gpu, "compress", bits, torch.int32, choice), launcher(gpu, compress_spans)

    def compress(out: Destination, mask: Tensor, x: View) -> None:
        swaps = heuristics.lanes_swap(x)
        x = x.swapped() if swaps else x
        config = configs.of_size(x.n, x.inner)
        counts = count(mask, config)
        if isinstance(out, View):
            out.strided().zero_()
        else:
            out = out(counting.read_total(counts, x.n))
        if out.n:
            out = out.swapped() if swaps else out
            arrays = _as_bits(x, bits), _as_bits(out, bits), tiles.strided(view_of(mask))
            launch(
                config, config.programs(x.outer, config.spans(x.n), x.inner), *arrays, counts, out.n, *x[4:]
            )

    return compress


def plan_uncompress(gpu: Gpu, dtype: torch.dtype, mask: torch.dtype) -> Step:
    bits, count = SIGNED_OF_SIZE[dtype.itemsize], counting.plan_tally(gpu, marks_first=False)
    configs, launch = Configs(gpu, "compress", bits, torch.int32), launcher(gpu, uncompress_spans)

    def uncompress(values: View, out: View, mask: Tensor) -> None:
        if heuristics.lanes_swap(out):
            values, out = values.swapped(), out.swapped()
        config = configs.of_size(out.n, out.inner)
        arrays = _as_bits(values, bits), _as_bits(out, bits), tiles.strided(view_of(mask))
        programs = config.programs(out.outer, config.spans(out.n), out.inner)
        launch(config, programs, *arrays, count(mask, config), values.n, *out[4:])

    return uncompress


def _as_bits(view: View, bits: torch.dtype) -> tuple:
    """The fields of a `Strided`. One kernel then serves all the types of a size."""
    return view.tensor.view(bits), *view[1:4]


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
    written, through = counting.around(counts, span, n, CONFIG)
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


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def uncompress_spans(
    first_program: tl.int64,
    values: Strided,  # [outers, size, inner]
    out: Strided,  # [outers, n, inner]
    mask: Strided,  # [n]
    counts: tl.tensor,  # the mask's tally
    size: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """COMPRESS's adjoint: the k-th marked row gets row k of the values, if there is one, and others zeros."""
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    taken, _ = counting.around(counts, span, n, CONFIG)
    for tile in range(tiles.tiles_in(span, n, CONFIG)):
        start = span * CONFIG.span + tile * CONFIG.rows
        marks = tiles.load(mask, lanes, start, n, CONFIG.rows, 1) != 0
        ranks = count_marks(marks, CONFIG.s)
        kept = marks & (ranks <= tiles.rows_before(tl.maximum(size, taken), taken, CONFIG.rows))
        sources = tiles.pointers(values, lanes, taken - 1, ranks, CONFIG.columns)
        tiles.store(out, lanes, start, n, tl.load(sources, kept & tiles.in_lanes(lanes, CONFIG.columns), 0))
        if CONFIG.tiles > 1:
            taken += tl.max(ranks)
