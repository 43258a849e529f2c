"""The paper's steps that follow indices, unfused: COMPRESS's gather, CsrGather and GatherSpMV."""

import torch
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.products import Factors, factors_of, products, terms_of
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.tile import blocks, tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launcher_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Product, Step, View, accumulator, view_of


def plan_compress_gather(gpu: Gpu, dtype: torch.dtype, mask_hat: torch.dtype) -> Step:
    configs, launch = heuristics.step_configs(gpu, dtype, accumulator(dtype)), launcher_over(gpu, gather_kept)
    return lambda x, out, mask_hat: launch(configs.of_size(x.n, 1), x, x, out, mask_hat, out.n)


def plan_csr_gather(gpu: Gpu, types: Product) -> Step:
    configs = heuristics.step_configs(gpu, types.out, types.accumulator)
    launch = launcher_over(gpu, gather_products)

    def csr_gather(col: Tensor, values: View, x: View, out: View) -> None:
        terms, dtype = terms_of(values, x), TRITON_TYPES[types.accumulator]
        launch(configs.of_size(out.n, 1), terms, terms, factors_of(col, x), out, values.inner, dtype)

    return csr_gather


def plan_gather_spmv(gpu: Gpu, dtype: torch.dtype, crow: torch.dtype) -> Step:
    configs = heuristics.step_configs(gpu, dtype, accumulator(dtype))
    launch = launcher_over(gpu, gather_row_ends)

    def gather_spmv(z_hat: View, out: View, crow: Tensor) -> None:
        launch(configs.of_size(out.n, 1), out, z_hat, out, view_of(crow[:-1]), view_of(crow[1:]), z_hat.n)

    return gather_spmv


@step_kernel
def gather_kept(
    first_program: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    x: Strided,
    out: Strided,
    mask_hat: Strided,
    size: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start = blocks.place(first_program, outers, inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    ranks = tiles.load(mask_hat, lanes, start, n, CONFIG.rows, 1)
    ranks = vcu.widen(ranks, ranks.dtype)
    before = tiles.load_shifted(mask_hat, lanes, start, rows, -1, n, 1).to(ranks.dtype)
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
    values: Strided,
    factors: Factors,
    out: Strided,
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
    z_hat: Strided,
    out: Strided,
    begins: Strided,
    ends: Strided,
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
