"""The paper's steps that follow indices, unfused: COMPRESS's gather, CsrGather and GatherSpMV."""

import torch
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.products import Factors, factors_of, products, terms_of
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.blocks import launcher_over, step_kernel
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import Product, Step, View, accumulator, view_of


def plan_compress_gather(gpu: Gpu, dtype: torch.dtype, mask_hat: torch.dtype) -> Step:
    configs = heuristics.step_configs(gpu, dtype, accumulator(dtype))
    launch = launcher_over(gpu, compress_gather_kernel)
    return lambda x, out, mask_hat: launch(configs.of_size(x.n, 1), x, x, out, mask_hat, out.n)


def plan_csr_gather(gpu: Gpu, types: Product) -> Step:
    configs = heuristics.step_configs(gpu, types.out, types.accumulator)
    launch = launcher_over(gpu, csr_gather_kernel)

    def csr_gather(col: Tensor, values: View, x: View, out: View) -> None:
        terms = terms_of(values, x)
        dtype = TRITON_TYPES[types.accumulator]
        launch(configs.of_size(out.n, 1), terms, terms, factors_of(col, x), out, values.inner, dtype)

    return csr_gather


def plan_gather_spmv(gpu: Gpu, dtype: torch.dtype, crow: torch.dtype) -> Step:
    configs = heuristics.step_configs(gpu, dtype, accumulator(dtype))
    launch = launcher_over(gpu, gather_spmv_kernel)

    def gather_spmv(z_hat: View, out: View, crow: Tensor) -> None:
        launch(configs.of_size(out.n, 1), out, z_hat, out, view_of(crow[:-1]), view_of(crow[1:]), z_hat.n)

    return gather_spmv


@step_kernel
def compress_gather_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    x: Strided,  # [outer, n, inner]
    out: Strided,  # [outer, num_kept, inner]
    mask_hat: Strided,  # [n]: the scan of the mask
    num_kept: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """COMPRESS's gather: an element at which the scanned mask rises to k goes to place k - 1."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    ranks = tiles.load(mask_hat, coords, start, n, CONFIG.rows, 1)
    ranks = vcu.widen(ranks, ranks.dtype)
    before = tiles.load_shifted(mask_hat, coords, start, rows, -1, n, 1).to(ranks.dtype)
    inside = rows < tiles.rows_before(n, start, CONFIG.rows)
    kept = (before >= 0) & (ranks > 0) & (ranks - before == 1)
    tl.device_assert(kept | (ranks == before) | ~inside, "mmvram: mask_hat must rise from 0 by 0 or 1")
    kept &= inside & (ranks <= num_kept)
    tiles.scatter(out, coords, -1, ranks, tl.load(tiles.pointers(x, coords, start, rows, 1), kept, 0), kept)


@step_kernel
def csr_gather_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,  # the number of stored values
    num_inner: tl.tensor,
    values: Strided,
    factors: Factors,
    out: Strided,
    VALUE_PARTS: tl.constexpr,  # 2 if the values are complex, and otherwise 1
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """CsrGather: multiplies each stored value by its element of x."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    terms = products(values, factors, coords, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
    tiles.store(out, coords, start, n, terms)


@step_kernel
def gather_spmv_kernel(
    first_program: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,  # the number of rows
    num_inner: tl.tensor,
    z_hat: Strided,  # [outer, num_stored, inner]
    out: Strided,
    begins: Strided,  # [n]: crow[:-1]
    ends: Strided,  # [n]: crow[1:]
    num_stored: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """GatherSpMV: picks the scan of the products at the end of each row."""
    coords, start = tiles.locate_tile(first_program, num_outer, num_inner, CONFIG)
    rows = vcu.row_numbers(CONFIG.rows)
    last = tiles.rows_before(n, start, CONFIG.rows) - 1
    begin = tiles.load(begins, coords, start, n, CONFIG.rows, 1)
    end = tiles.load(ends, coords, start, n, CONFIG.rows, 1)
    valid = (
        (begin <= end) & ((begin == 0) | (rows > 0) | (start > 0)) & ((end == num_stored) | (rows != last))
    )
    tl.device_assert(valid, "mmvram: crow must be sorted, and run from 0 to the number of stored values")
    totals = tl.load(tiles.pointers(z_hat, coords, -1, end, 1), (end > 0) & (end <= num_stored), 0)
    tiles.store(out, coords, start, n, totals)
