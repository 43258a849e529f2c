"""The paper's steps that follow indices, unfused: COMPRESS's gather, CsrGather and GatherSpMV."""

import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.products import Factors, factors_of, products
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES
from mmvram_kernels.gpu.tile import blocks, tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launch_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import accumulator


def compress_gather(x: Tensor, out: Tensor, mask_hat: Tensor) -> None:
    launch_over(
        gather_kept, x, heuristics.step_config(x, accumulator(x.dtype)), x, out, mask_hat, out.shape[1]
    )


def csr_gather(col: Tensor, values: Tensor, x: Tensor, out: Tensor) -> None:
    dtype, parts = accumulator(out.dtype, values.dtype, x.dtype), x.shape[2]
    terms = values.expand(-1, -1, parts)
    arguments = terms, factors_of(col, x), out, values.shape[2], TRITON_TYPES[dtype]
    launch_over(gather_products, terms, heuristics.step_config(out, dtype), *arguments)


def gather_spmv(z_hat: Tensor, out: Tensor, crow: Tensor) -> None:
    config = heuristics.step_config(out, accumulator(out.dtype))
    launch_over(gather_row_ends, out, config, z_hat, out, crow[:-1], crow[1:], z_hat.shape[1])


@step_kernel
def gather_kept(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    x: View,
    out: View,
    mask_hat: View,
    size: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    ranks = tiles.load(mask_hat, lanes, start, n, CONFIG.rows, 1)
    ranks = vcu.widen(ranks, ranks.dtype)
    before = tiles.load_at(mask_hat, lanes, start, rows - 1, n, 1).to(ranks.dtype)
    inside = rows < tiles.rows_before(n, start, CONFIG.rows)
    kept = (before >= 0) & (ranks > 0) & (ranks - before == 1)
    tl.device_assert(kept | (ranks == before) | ~inside, "mmvram: mask_hat must rise from 0 by 0 or 1")
    kept &= inside & (ranks <= size)
    tiles.scatter(out, lanes, -1, ranks, tl.load(tiles.pointers(x, lanes, start, rows, 1), kept, 0), kept)


@step_kernel
def gather_products(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    values: View,
    factors: Factors,
    out: View,
    VALUE_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    terms = products(values, factors, lanes, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
    tiles.store(out, lanes, start, n, terms)


@step_kernel
def gather_row_ends(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    z_hat: View,
    out: View,
    begins: View,
    ends: View,
    size: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    rows, last = vcu.row_numbers(CONFIG.rows), tiles.rows_before(n, start, CONFIG.rows) - 1
    begin = tiles.load(begins, lanes, start, n, CONFIG.rows, 1)
    end = tiles.load(ends, lanes, start, n, CONFIG.rows, 1)
    valid = (begin <= end) & ((begin == 0) | (rows > 0) | (start > 0)) & ((end == size) | (rows != last))
    tl.device_assert(valid, "mmvram: crow must be sorted, and run from 0 to the number of stored values")
    totals = tl.load(tiles.pointers(z_hat, lanes, -1, end, 1), (end > 0) & (end <= size), 0)
    tiles.store(out, lanes, start, n, totals)
