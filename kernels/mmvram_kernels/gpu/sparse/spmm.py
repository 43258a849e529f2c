"""SpMM and SpMV by tiles. A panel is a dense product on tensor cores; vector code takes the other rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sparse import panels
from mmvram_kernels.gpu.sparse.panels import CHAIN, FIELDS, SAME, Table, Tile
from mmvram_kernels.gpu.sparse.spmv import plan_spmv
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import KernelChoice, Layout, Product, Step, View, ceil_div, view_of

_NARROWEST_PRODUCT = tl.constexpr(16)
_WGMMA_ROWS = 64
_FIX_UP = Config(rows=32, columns=64, tiles=1, s=0)


def tile_config(layout: Layout, columns: int, dtype: torch.dtype, multiplies: bool, gpu: Gpu) -> Config:
    """The config for a table of tiles. It uses the matrix unit if it `multiplies` and the GPU has one."""
    mmu = multiplies and dtype.is_floating_point and heuristics.has_matrix_unit(gpu.target(), dtype)
    warps = 8 if layout.height * max(columns, CHAIN.value) * dtype.itemsize > 8192 else 4
    # An assertion anywhere in a kernel makes ptxas wait for each `wgmma` before it starts the next.
    has_wgmma = mmu and gpu.target() == "sm_90" and layout.height >= _WGMMA_ROWS and dtype != torch.float64
    return Config(layout.height, columns, 1, CHAIN.value * mmu, warps, MOST_REGISTERS, asserts=not has_wgmma)


def plan_times_vector(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    spmm = plan_spmm(gpu, types, choice)
    return lambda crow, col, layout, _: lambda *vectors: spmm(crow, col, *map(view_of, vectors), layout)


def plan_spmm(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype = types.accumulator
    spmv = plan_spmv(gpu, types, choice)
    operand = limbs.operand_type(types.left, types.right, dtype)
    wide = TRITON_TYPES[dtype]
    multiply = launcher(gpu, spmm_kernel)
    fix_up = launcher(gpu, fix_up_splits_kernel)
    check = panels.plan_check(gpu)

    def spmm(crow: Tensor, col: Tensor, values: View, x: View, out: View, layout: Layout | None) -> None:
        if layout is None or not panels.is_usable(layout):
            spmv(crow, col, values, x, out)
            return
        batch = out.outer
        width = out.inner
        table = panels.table_of(crow, col, x.n, layout)
        columns = 1 if width == 1 else min(max(1 << (width - 1).bit_length(), 16), 256 // dtype.itemsize)
        # Times a vector, only a product that needs no limbs takes fewer instructions than vector code.
        multiplies = choice.unit == "mmu" or (choice.unit == "auto" and (width > 1 or operand != wide))
        config = tile_config(layout, columns, dtype, multiplies, gpu)
        num_splits = layout.slots // layout.height
        sums = col.new_empty((batch, layout.slots, width), dtype=dtype) if num_splits else None
        inputs = values.tensor, values.outer_stride, x.tensor, x.outer_stride
        num_programs = batch * table.num_tiles * ceil_div(width, columns)
        check(table, config)
        multiply(
            config,
            num_programs,
            table,
            *inputs,
            out.tensor,
            sums,
            num_splits,
            width,
            layout.run,
            operand,
            wide,
        )
        if num_splits:
            num_programs = batch * num_splits * ceil_div(layout.height * width, _FIX_UP.columns)
            fix_up(_FIX_UP, num_programs, table, out.tensor, sums, num_splits, width, layout.height)

    return spmm


@triton.jit
def _by_products(
    table: Table,
    tile: Tile,
    values: tl.tensor,
    x: tl.tensor,
    width: tl.tensor,
    features: tl.tensor,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    """A panel's sums, by tile products of CHAIN entries at a time."""
    sums = tl.full((tile.starts.shape[0], features.shape[1]), 0, ACCUMULATOR)
    chain = tl.arange(0, CHAIN)
    for first in range(0, tile.longest, CHAIN):
        k = first + chain
        left = tl.load(values + tile.starts + k[None, :], k[None, :] < tile.counts, 0)
        rows = x + panels.shared_columns(table, tile, k[:, None]) * width
        right = tl.load(rows + features, (k[:, None] < tile.first_count) & (features < width), 0)
        sums = limbs.add_product(sums, limbs.guarded(left, OPERAND), limbs.guarded(right, OPERAND))
    return sums


@triton.jit
def _times_vector(
    table: Table, tile: Tile, values: tl.tensor, x: tl.tensor, ACCUMULATOR: tl.constexpr
) -> tl.tensor:
    """Any tile's sums by vector code, for an x of one column."""
    sums = tl.full((tile.starts.shape[0], CHAIN), 0, ACCUMULATOR)
    for first in range(0, tile.longest, CHAIN):
        k = first + tl.arange(0, CHAIN)[None, :]
        left = tiles.convert(tl.load(values + tile.starts + k, k < tile.counts, 0), ACCUMULATOR)
        if tile.kind == SAME:
            sums += left * tiles.convert(
                tl.load(x + panels.shared_columns(table, tile, k), k < tile.first_count, 0), ACCUMULATOR
            )
        else:
            sums += left * tiles.convert(
                tl.load(x + panels.own_columns(table, tile, k), k < tile.counts, 0), ACCUMULATOR
            )
    return tl.sum(sums, 1, keep_dims=True)


@triton.jit
def _times_rows(
    table: Table,
    tile: Tile,
    values: tl.tensor,
    x: tl.tensor,
    width: tl.tensor,
    features: tl.tensor,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    """Any tile's sums by vector code, one entry of each row at a time."""
    sums = tl.full((tile.starts.shape[0], features.shape[1]), 0, ACCUMULATOR)
    for first in range(0, tile.longest, CHAIN):
        chain = tl.full(sums.shape, 0, ACCUMULATOR)
        for k in range(first, tl.minimum(first + CHAIN, tile.longest)):
            left = tiles.convert(tl.load(values + tile.starts + k, k < tile.counts, 0), ACCUMULATOR)
            if tile.kind == SAME:
                shared = tl.load(
                    x + panels.shared_columns(table, tile, k) * width + features, features < width, 0
                )
                chain += left * tiles.convert(shared, ACCUMULATOR)
            else:
                rows = x + panels.own_columns(table, tile, k) * width
                chain += left * tiles.convert(
                    tl.load(rows + features, (k < tile.counts) & (features < width), 0), ACCUMULATOR
                )
        sums += chain
    return sums


@triton.jit
def _store(
    table: Table,
    out: tl.tensor,
    partials: tl.tensor,
    num_splits: tl.tensor,
    member: tl.tensor,
    number: tl.tensor,
    width: tl.tensor,
    features: tl.tensor,
    sums: tl.tensor,
) -> None:
    """Stores a tile's sums in `out`, or in `partials` if it is a row split."""
    HEIGHT: tl.constexpr = sums.shape[0]
    row, height = panels.rows_of(table, number, HEIGHT)
    i = tl.arange(0, HEIGHT)[:, None]
    wanted = (i < height) & (features < width)
    if partials is not None:
        tl.store(
            partials + ((member * num_splits + number) * HEIGHT + i) * width + features,
            sums,
            wanted & (number < num_splits),
        )
        wanted &= number >= num_splits
    tl.store(
        out + (member * table.num_rows + row + i) * width + features,
        tiles.convert(sums, out.dtype.element_ty),
        wanted,
    )


@triton.jit(do_not_specialize=["first_program", "num_splits"])
def spmm_kernel(
    first_program: tl.int64,
    table: Table,
    values: tl.tensor,  # [batch, stored]
    values_batch_stride: tl.tensor,
    x: tl.tensor,  # [batch, columns, width]
    x_batch_stride: tl.tensor,
    out: tl.tensor,  # [batch, rows, width]
    partials: tl.tensor,  # [batch, num_splits, height, width]: gets the row splits' sums; may be None
    num_splits: tl.int64,  # how many of the first tiles are row splits
    width: tl.tensor,
    COLUMN_RUN: tl.constexpr,  # every row's length is a multiple of it
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program multiplies one tile of the table by CONFIG.columns columns of x.

    A panel takes tile products. Other rows, and a product that is not finite, take vector code.
    """
    member, number, strip = tiles.grid_index(first_program, table.num_tiles, tl.cdiv(width, CONFIG.columns))
    tile = panels.open_tile(table, number, CONFIG.rows, COLUMN_RUN)
    features = strip * CONFIG.columns + tl.arange(0, CONFIG.columns)[None, :]
    values = values + member * values_batch_stride
    x = x + member * x_batch_stride
    done = tl.full((), False, tl.int1)
    if CONFIG.s:
        if tile.kind == SAME:
            if CONFIG.columns == 1:
                padded = tl.arange(0, _NARROWEST_PRODUCT)[None, :]
            else:
                padded = features
            products = _by_products(table, tile, values, x, width, padded, OPERAND, ACCUMULATOR)
            done = limbs.all_finite(products)
            if done:
                _store(table, out, partials, num_splits, member, number, width, padded, products)
    if ~done:
        if CONFIG.columns == 1:
            sums = _times_vector(table, tile, values, x, ACCUMULATOR)
        else:
            sums = _times_rows(table, tile, values, x, width, features, ACCUMULATOR)
        _store(table, out, partials, num_splits, member, number, width, features, sums)


@triton.jit(do_not_specialize=["first_program", "num_splits"])
def fix_up_splits_kernel(
    first_program: tl.int64,
    table: Table,
    out: tl.tensor,  # [batch, rows, width]
    partials: tl.tensor,  # [batch, num_splits, HEIGHT, width]
    num_splits: tl.int64,
    width: tl.tensor,
    HEIGHT: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The programs of a row's first split add up all of its splits. The others do nothing."""
    TOTAL: tl.constexpr = tl.float64 if partials.dtype.element_ty.is_floating() else partials.dtype.element_ty
    size = HEIGHT * tl.cast(width, tl.int64)
    member, number, strip = tiles.grid_index(first_program, num_splits, tl.cdiv(size, CONFIG.columns))
    if tl.load(table.tiles + number * FIELDS + panels.FIRST_ENTRY) == 0:
        row, height = panels.rows_of(table, number, HEIGHT)
        count = tl.minimum(tl.load(table.tiles + number * FIELDS + panels.NUM_SPLITS), num_splits - number)
        elements = strip * CONFIG.columns + tl.arange(0, CONFIG.columns)[None, :]
        wanted = elements < height.to(tl.int64) * width
        total = tl.full((1, CONFIG.columns), 0, TOTAL)
        lost = tl.full((1, CONFIG.columns), 0, TOTAL)
        for first in range(0, count, CONFIG.rows):
            split = first + tl.arange(0, CONFIG.rows)[:, None]
            sums = tl.load(
                partials + (member * num_splits + number + split) * size + elements,
                wanted & (split < count),
                0,
            )
            total, lost = limbs.add_exactly(total, lost, tl.sum(sums.to(TOTAL), 0, keep_dims=True))
        target = out + (member * table.num_rows + row) * width + elements
        tl.store(target, tiles.convert(total + lost, out.dtype.element_ty), wanted)
