"""COMPRESS: count each chunk's marks, then scan the mask in each tile and scatter the kept rows."""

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
    bits = SIGNED_OF_SIZE[dtype.itemsize]
    count = counting.plan_counts(gpu, marks_first=False)
    configs = Configs(gpu, "compress", bits, torch.int32, choice)
    launch = launcher(gpu, compress_kernel)

    def compress(out: Destination, mask: Tensor, x: View) -> None:
        swaps = heuristics.should_swap(x)
        x = x.swapped() if swaps else x
        config = configs.of_size(x.n, x.inner)
        counts = count(mask, config)
        if isinstance(out, View):
            out.strided().zero_()
        else:
            out = out(counting.read_total(counts, x.n))
        if out.n:
            out = out.swapped() if swaps else out
            arrays = tiles.as_bits(x, bits), tiles.as_bits(out, bits), tiles.strided(view_of(mask))
            launch(
                config,
                config.num_programs(x.outer, config.num_chunks(x.n), x.inner),
                *arrays,
                counts,
                out.n,
                *x[4:],
            )

    return compress


def plan_uncompress(gpu: Gpu, dtype: torch.dtype, mask: torch.dtype) -> Step:
    bits = SIGNED_OF_SIZE[dtype.itemsize]
    count = counting.plan_counts(gpu, marks_first=False)
    configs = Configs(gpu, "compress", bits, torch.int32)
    launch = launcher(gpu, uncompress_kernel)

    def uncompress(values: View, out: View, mask: Tensor) -> None:
        if heuristics.should_swap(out):
            values, out = values.swapped(), out.swapped()
        config = configs.of_size(out.n, out.inner)
        arrays = tiles.as_bits(values, bits), tiles.as_bits(out, bits), tiles.strided(view_of(mask))
        num_programs = config.num_programs(out.outer, config.num_chunks(out.n), out.inner)
        launch(config, num_programs, *arrays, count(mask, config), values.n, *out[4:])

    return uncompress


@triton.jit(do_not_specialize=["first_program", "num_kept", "n"])
def compress_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # [outer, num_kept, inner]
    mask: Strided,  # [n]
    counts: tl.tensor,  # the mask's `segments.counts`
    num_kept: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program copies one chunk's marked rows to their places, as far as `out` has room."""
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    written, through = counting.marks_around(counts, chunk, n, CONFIG)
    if written < tl.minimum(through, num_kept):
        for tile in range(tiles.tiles_in(chunk, n, CONFIG)):
            start = chunk * CONFIG.chunk_rows + tile * CONFIG.rows
            marks = tiles.load(mask, coords, start, n, CONFIG.rows, 1) != 0
            ranks = count_marks(marks, CONFIG.s)
            kept = marks & (ranks <= tiles.rows_before(tl.maximum(num_kept, written), written, CONFIG.rows))
            tiles.scatter(
                out,
                coords,
                written - 1,
                ranks,
                tiles.load(x, coords, start, n, CONFIG.rows, CONFIG.columns),
                kept,
            )
            if CONFIG.tiles > 1:
                written += tl.max(ranks)


@triton.jit(do_not_specialize=["first_program", "num_kept", "n"])
def uncompress_kernel(
    first_program: tl.int64,
    values: Strided,  # [outer, num_kept, inner]
    out: Strided,  # [outer, n, inner]
    mask: Strided,  # [n]
    counts: tl.tensor,  # the mask's `segments.counts`
    num_kept: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """COMPRESS's adjoint: the k-th marked row gets row k of the values, if there is one, and others zeros."""
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    taken, _ = counting.marks_around(counts, chunk, n, CONFIG)
    for tile in range(tiles.tiles_in(chunk, n, CONFIG)):
        start = chunk * CONFIG.chunk_rows + tile * CONFIG.rows
        marks = tiles.load(mask, coords, start, n, CONFIG.rows, 1) != 0
        ranks = count_marks(marks, CONFIG.s)
        kept = marks & (ranks <= tiles.rows_before(tl.maximum(num_kept, taken), taken, CONFIG.rows))
        sources = tiles.pointers(values, coords, taken - 1, ranks, CONFIG.columns)
        tiles.store(
            out, coords, start, n, tl.load(sources, kept & tiles.column_mask(coords, CONFIG.columns), 0)
        )
        if CONFIG.tiles > 1:
            taken += tl.max(ranks)
