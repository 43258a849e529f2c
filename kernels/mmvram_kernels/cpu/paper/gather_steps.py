"""The paper's steps that follow indices, unfused: COMPRESS's gather, CsrGather and GatherSpMV."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import bad_index, entry, launch, linked
from mmvram_kernels.cpu.segments.indices import Indices, ends_of, index_at, indices_of
from mmvram_kernels.cpu.segments.partition import Loader, Tile, load_tile
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import NOTHING_AHEAD, pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import zero
from mmvram_kernels.cpu.sparse.spmv import Products, operands_of, plan_products
from mmvram_kernels.cpu.tile.tiling import TILES_PER_CLAIM, Tiling, locate_at, place_tile, rises, tiling_of
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    Access,
    Strided,
    TileView,
    bare_view,
    commit,
    fetch,
    flat,
    locate,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Product, Step

# A stretch of this many is skipped at once if it keeps nothing.
_STRETCH = 64


class _CompressJob(NamedTuple):
    tiling: Tiling
    x: TileView
    out: TileView
    mask_hat: TileView
    num_kept: int


class _CompressPlan(NamedTuple):
    item_size: int
    mask_hat: Access
    gather_kept: int


def plan_compress_gather(dtype: torch.dtype, mask_hat: torch.dtype) -> Step:
    """`step(x, out, mask_hat)` truncates to the length of `out`, and leaves its spare entries as they are."""
    counter = torch.promote_types(mask_hat, torch.int32)
    plan = _CompressPlan(dtype.itemsize, reading(mask_hat, counter), pool.worker(gather_kept, dtype, counter))
    enter = entry(_compress_gather, plan)
    return lambda x, out, mask_hat: enter(*flat(x), *flat(out), *flat(mask_hat))


@routine
def _compress_gather(plan: _CompressPlan, x: Strided, out: Strided, mask_hat: Strided, call: Any) -> int:
    source = bare_view(x, plan.item_size)
    target = bare_view(out, plan.item_size)
    job = _CompressJob(tiling_of(x), source, target, tile_view(call, mask_hat, plan.mask_hat, LINES), out.n)
    launch(call, plan.gather_kept, spill(job), x.outer * x.n * x.inner)
    return 0


@routine
def gather_kept(job: _CompressJob, control: Any, element: Any, counter: Any) -> None:
    """COMPRESS's gather: an element at which the scanned mask rises to k goes to place k - 1."""
    buffer = stack(counter, TILE)
    for number in pool.claim_tasks(control, job.tiling.num_tiles, TILES_PER_CLAIM):
        first, count = place_tile(job.tiling, number)
        source = locate_at(job.x, first)
        target = locate(job.out, first.outer, 0, first.inner)
        address = locate_at(job.mask_hat, first)
        kept = fetch(job.mask_hat, address - job.mask_hat.step, 1, buffer)[0] if first.position else 0
        ranks = fetch(job.mask_hat, address, count, buffer)
        for start in range(0, count, _STRETCH):
            stop = min(start + _STRETCH, count)
            if ranks[start] == kept and rises(ranks, start, stop) == 0:
                continue
            for i in range(start, stop):
                if ranks[i] != kept:
                    if not 0 <= kept < ranks[i] == kept + 1:
                        pool.report_bad_index(control)
                        return
                    if kept < job.num_kept:
                        value = pointer(source + i * job.x.step, element)[0]
                        pointer(target + kept * job.out.step, element)[0] = value
                    kept += 1


class _ProductsJob(NamedTuple):
    tiling: Tiling
    loader: Loader
    out: TileView


class _ProductsPlan(NamedTuple):
    products: Products
    out: Access
    gather_products: int


def plan_csr_gather(types: Product) -> Step:
    """`step(col, values, x, out)`, with the arrays of `plan_spmv`. `out` is [1, nnz, parts]."""
    dtype = types.accumulator
    plan = _ProductsPlan(plan_products(types), writing(types.out, dtype), pool.worker(gather_products, dtype))
    enter = entry(_csr_gather, plan)
    return lambda col, values, x, out: enter(col.data_ptr(), *flat(values), *flat(x), *flat(out))


@routine
def _csr_gather(plan: _ProductsPlan, col: int, values: Strided, x: Strided, out: Strided, call: Any) -> int:
    terms = linked(call, plan.products.real if x.inner == 1 else plan.products.complex)
    loader = Loader(terms, 0, spill(operands_of(plan.products, col, values, x)))
    job = _ProductsJob(tiling_of(out), loader, tile_view(call, out, plan.out, LINES))
    launch(call, plan.gather_products, spill(job), out.n * out.inner)
    return 0


@routine
def gather_products(job: _ProductsJob, control: Any, element: Any) -> None:
    """CsrGather: multiplies each stored value by its element of x."""
    buffer = stack(element, TILE)
    for number in pool.claim_tasks(control, job.tiling.num_tiles, TILES_PER_CLAIM):
        first, count = place_tile(job.tiling, number)
        tile = Tile(first.outer, first.inner, 1, first.position, count, 0, 0, 0, NOTHING_AHEAD)
        if load_tile(job.loader.terms, job.loader, tile, reserve(job.out, locate_at(job.out, first), buffer)):
            pool.report_bad_index(control)
            return
        commit(job.out, locate_at(job.out, first), count, buffer)


class _RowEndsJob(NamedTuple):
    tiling: Tiling
    z_hat: TileView
    out: TileView
    crow: Indices
    stored: int


class _RowEndsPlan(NamedTuple):
    item_size: int
    gather_row_ends: int


def plan_gather_spmv(dtype: torch.dtype, crow: torch.dtype) -> Step:
    """`step(z_hat, out, crow)` gives each row the scan at its end."""
    enter = entry(_gather_spmv, _RowEndsPlan(dtype.itemsize, pool.worker(gather_row_ends, dtype)))
    return lambda z_hat, out, crow: enter(*flat(z_hat), *flat(out), *indices_of(crow))


@routine
def _gather_spmv(plan: _RowEndsPlan, z_hat: Strided, out: Strided, crow: Indices, call: Any) -> int:
    first, last = ends_of(call, crow, z_hat.n)
    if last - first != z_hat.n:
        return bad_index(call)
    source = bare_view(z_hat, plan.item_size)
    target = bare_view(out, plan.item_size)
    job = _RowEndsJob(tiling_of(out), source, target, crow, z_hat.n)
    launch(call, plan.gather_row_ends, spill(job), out.outer * out.n * out.inner)
    return 0


@routine
def gather_row_ends(job: _RowEndsJob, control: Any, element: Any) -> None:
    """GatherSpMV: picks the scan of the products at the end of each row."""
    for number in pool.claim_tasks(control, job.tiling.num_tiles, TILES_PER_CLAIM):
        first, count = place_tile(job.tiling, number)
        source = locate(job.z_hat, first.outer, -1, first.inner)
        target = locate_at(job.out, first)
        for i in range(count):
            end = index_at(job.crow, first.position + i + 1)
            result = pointer(target + i * job.out.step, element)
            if not 0 <= index_at(job.crow, first.position + i) <= end <= job.stored:
                pool.report_bad_index(control)
                return
            result[0] = pointer(source + end * job.z_hat.step, element)[0] if end else zero(result)
