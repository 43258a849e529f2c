"""SpMM and SpMV by tiles. A panel is a dense product on tensor cores; vector code takes the other rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sparse import panels
from mmvram_kernels.gpu.sparse.panels import CHAIN, FIELDS, SAME, Table
from mmvram_kernels.gpu.sparse.spmv import plan_spmv
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import KernelChoice, Layout, Product, Step, View, ceil_div, view_of

_NARROWEST_PRODUCT = tl.constexpr(16)
_WGMMA_ROWS = 64
_JOIN = Config(rows=32, columns=64, tiles=1, s=0)


def tile_config(layout: Layout, columns: int, dtype: torch.dtype, multiplies: bool, gpu: Gpu) -> Config:
    mmu = multiplies and dtype.is_floating_point and heuristics.has_matrix_unit(gpu.target(), dtype)
    warps = 8 if layout.height * max(columns, CHAIN.value) * dtype.itemsize > 8192 else 4
    # An assertion anywhere in a kernel makes ptxas wait for each `wgmma` before it starts the next.
    has_wgmma = mmu and gpu.target() == "sm_90" and layout.height >= _WGMMA_ROWS and dtype != torch.float64
    return Config(layout.height, columns, 1, CHAIN.value * mmu, warps, MOST_REGISTERS, asserts=not has_wgmma)


def plan_times_vector(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    spmm = plan_spmm(gpu, types, choice)
    return lambda crow, col, values, x, out, layout: spmm(crow, col, *map(view_of, (values, x, out)), layout)


def plan_spmm(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype, spmv = types.accumulator, plan_spmv(gpu, types, choice)
    operand, wide = limbs.operand_type(types.left, types.right, dtype), TRITON_TYPES[dtype]
    multiply, join, check = launcher(gpu, multiply_tiles), launcher(gpu, join_pieces), panels.plan_check(gpu)

    def spmm(crow: Tensor, col: Tensor, values: View, x: View, out: View, layout: Layout | None) -> None:
        if layout is None or not panels.is_usable(layout):
            spmv(crow, col, values, x, out)
            return
        batch, width, table = out.outer, out.inner, panels.table_of(crow, col, x.n, layout)
        columns = 1 if width == 1 else min(max(1 << (width - 1).bit_length(), 16), 256 // dtype.itemsize)
        # Times a vector, only a product that needs no limbs takes fewer instructions than vector code.
        multiplies = choice.unit == "mmu" or (choice.unit == "auto" and (width > 1 or operand != wide))
        config, split = tile_config(layout, columns, dtype, multiplies, gpu), layout.slots // layout.height
        sums = col.new_empty((batch, layout.slots, width), dtype=dtype) if split else None
        inputs = values.tensor, values.outer_stride, x.tensor, x.outer_stride
        programs = batch * table.tile_count * ceil_div(width, columns)
        check(table, config)
        multiply(config, programs, table, *inputs, out.tensor, sums, split, width, layout.run, operand, wide)
        if split:
            programs = batch * split * ceil_div(layout.height * width, _JOIN.columns)
            join(_JOIN, programs, table, out.tensor, sums, split, width, layout.height)

    return spmm


@triton.jit
def _by_products(
    table: Table,
    tile: tl.tuple,
    values: tl.tensor,
    x: tl.tensor,
    width: tl.tensor,
    lanes: tl.tensor,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    sums, chain = tl.full((tile[0].shape[0], lanes.shape[1]), 0, ACCUMULATOR), tl.arange(0, CHAIN)
    for first in range(0, tile[4], CHAIN):
        k = first + chain
        left = tl.load(values + tile[0] + k[None, :], k[None, :] < tile[1], 0)
        rows = x + panels.shared_columns(table, tile, k[:, None]) * width
        right = tl.load(rows + lanes, (k[:, None] < tile[3]) & (lanes < width), 0)
        sums = limbs.add_product(sums, limbs.guarded(left, OPERAND), limbs.guarded(right, OPERAND))
    return sums


@triton.jit
def _times_vector(
    table: Table, tile: tl.tuple, values: tl.tensor, x: tl.tensor, ACCUMULATOR: tl.constexpr
) -> tl.tensor:
    sums = tl.full((tile[0].shape[0], CHAIN), 0, ACCUMULATOR)
    for first in range(0, tile[4], CHAIN):
        k = first + tl.arange(0, CHAIN)[None, :]
        left = tiles.convert(tl.load(values + tile[0] + k, k < tile[1], 0), ACCUMULATOR)
        if tile[5] == SAME:
            sums += left * tiles.convert(
                tl.load(x + panels.shared_columns(table, tile, k), k < tile[3], 0), ACCUMULATOR
            )
        else:
            sums += left * tiles.convert(
                tl.load(x + panels.own_columns(table, tile, k), k < tile[1], 0), ACCUMULATOR
            )
    return tl.sum(sums, 1, keep_dims=True)


@triton.jit
def _times_rows(
    table: Table,
    tile: tl.tuple,
    values: tl.tensor,
    x: tl.tensor,
    width: tl.tensor,
    lanes: tl.tensor,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    sums = tl.full((tile[0].shape[0], lanes.shape[1]), 0, ACCUMULATOR)
    for first in range(0, tile[4], CHAIN):
        chain = tl.full(sums.shape, 0, ACCUMULATOR)
        for k in range(first, tl.minimum(first + CHAIN, tile[4])):
            left = tiles.convert(tl.load(values + tile[0] + k, k < tile[1], 0), ACCUMULATOR)
            if tile[5] == SAME:
                shared = tl.load(x + panels.shared_columns(table, tile, k) * width + lanes, lanes < width, 0)
                chain += left * tiles.convert(shared, ACCUMULATOR)
            else:
                rows = x + panels.own_columns(table, tile, k) * width
                chain += left * tiles.convert(
                    tl.load(rows + lanes, (k < tile[1]) & (lanes < width), 0), ACCUMULATOR
                )
        sums += chain
    return sums


@triton.jit
def _store(
    table: Table,
    out: tl.tensor,
    pieces: tl.tensor,
    split: tl.tensor,
    at: tl.tuple,
    width: tl.tensor,
    lanes: tl.tensor,
    sums: tl.tensor,
) -> None:
    HEIGHT: tl.constexpr = sums.shape[0]
    row, height = panels.rows_of(table, at[1], HEIGHT)
    i = tl.arange(0, HEIGHT)[:, None]
    wanted = (i < height) & (lanes < width)
    if pieces is not None:
        tl.store(
            pieces + ((at[0] * split + at[1]) * HEIGHT + i) * width + lanes, sums, wanted & (at[1] < split)
        )
        wanted &= at[1] >= split
    tl.store(
        out + (at[0] * table.rows + row + i) * width + lanes,
        tiles.convert(sums, out.dtype.element_ty),
        wanted,
    )


@triton.jit(do_not_specialize=["first_program", "split"])
def multiply_tiles(
    first_program: tl.int64,
    table: Table,
    values: tl.tensor,
    values_outer: tl.tensor,
    x: tl.tensor,
    x_outer: tl.tensor,
    out: tl.tensor,
    pieces: tl.tensor,
    split: tl.int64,
    width: tl.tensor,
    RUN: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The first `split` tiles are pieces of long rows."""
    at = tiles.split_program(first_program, table.tile_count, tl.cdiv(width, CONFIG.columns))
    tile = panels.open_tile(table, at[1], CONFIG.rows, RUN)
    lanes = at[2] * CONFIG.columns + tl.arange(0, CONFIG.columns)[None, :]
    values, x, done = values + at[0] * values_outer, x + at[0] * x_outer, tl.full((), False, tl.int1)
    if CONFIG.s:
        if tile[5] == SAME:
            if CONFIG.columns == 1:
                padded = tl.arange(0, _NARROWEST_PRODUCT)[None, :]
            else:
                padded = lanes
            products = _by_products(table, tile, values, x, width, padded, OPERAND, ACCUMULATOR)
            done = limbs.all_finite(products)
            if done:
                _store(table, out, pieces, split, at, width, padded, products)
    if ~done:
        if CONFIG.columns == 1:
            sums = _times_vector(table, tile, values, x, ACCUMULATOR)
        else:
            sums = _times_rows(table, tile, values, x, width, lanes, ACCUMULATOR)
        _store(table, out, pieces, split, at, width, lanes, sums)


@triton.jit(do_not_specialize=["first_program", "split"])
def join_pieces(
    first_program: tl.int64,
    table: Table,
    out: tl.tensor,
    pieces: tl.tensor,
    split: tl.int64,
    width: tl.tensor,
    HEIGHT: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The programs of a row's first piece add up all of its pieces."""
    TOTAL: tl.constexpr = tl.float64 if pieces.dtype.element_ty.is_floating() else pieces.dtype.element_ty
    size = HEIGHT * tl.cast(width, tl.int64)
    member, number, strip = tiles.split_program(first_program, split, tl.cdiv(size, CONFIG.columns))
    if tl.load(table.tiles + number * FIELDS + 2) == 0:
        row, height = panels.rows_of(table, number, HEIGHT)
        count = tl.minimum(tl.load(table.tiles + number * FIELDS + 5), split - number)
        elements = strip * CONFIG.columns + tl.arange(0, CONFIG.columns)[None, :]
        wanted, total = elements < height.to(tl.int64) * width, tl.full((1, CONFIG.columns), 0, TOTAL)
        lost = tl.full((1, CONFIG.columns), 0, TOTAL)
        for first in range(0, count, CONFIG.rows):
            piece = first + tl.arange(0, CONFIG.rows)[:, None]
            sums = tl.load(
                pieces + (member * split + number + piece) * size + elements, wanted & (piece < count), 0
            )
            total, lost = limbs.add_exactly(total, lost, tl.sum(sums.to(TOTAL), 0, keep_dims=True))
        target = out + (member * table.rows + row) * width + elements
        tl.store(target, tiles.convert(total + lost, out.dtype.element_ty), wanted)
