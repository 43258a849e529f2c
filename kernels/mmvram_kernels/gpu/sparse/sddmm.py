"""SDDMM. A panel is a dense product on tensor cores; otherwise work is split by entries."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sparse import panels
from mmvram_kernels.gpu.sparse.panels import CHAIN, ROW_SPLIT, SAME, Table
from mmvram_kernels.gpu.sparse.spmm import tile_config
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import (
    KernelChoice,
    Layout,
    Product,
    Prologue,
    Step,
    View,
    position_dtype,
    view_of,
)

_ENTRIES_TILE = 1024
_WIDEST = 32


def plan_sddmm(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype = types.accumulator
    operand = limbs.operand_type(types.left, types.right, dtype)
    wide = TRITON_TYPES[dtype]
    by_tiles = launcher(gpu, sample_tiles_kernel)
    by_entries = launcher(gpu, sample_entries_kernel)
    check = panels.plan_check(gpu)
    expand_rows = functools.cache(
        lambda index: plan_expand(gpu, Prologue("p", p=index), index, index, outside=-1)
    )

    def sddmm(crow: Tensor, col: Tensor, p: View, q: View, out: Tensor, layout: Layout | None) -> None:
        (batch, rows, width), inputs = p[4:], (p.tensor, p.outer_stride, q.tensor, q.outer_stride)
        if layout is not None and panels.is_usable(layout) and width <= ROW_SPLIT.value:
            config = tile_config(layout, CHAIN.value, dtype, choice.unit != "vector", gpu)
            if config.s:
                table = panels.table_of(crow, col, q.n, layout)
                check(table, config)
                by_tiles(
                    config, batch * table.num_tiles, table, *inputs, out, width, layout.run, operand, wide
                )
                return
        numbers = torch.arange(rows, dtype=position_dtype(rows), device=out.device)
        row = numbers.new_empty(len(col))
        expand_rows(row.dtype)(view_of(row), crow, None, None, view_of(numbers), None)
        columns = min(1 << (width - 1).bit_length(), _WIDEST)
        last_column = min(q.n - 1, torch.iinfo(col.dtype).max)
        config = Config(_ENTRIES_TILE // columns, columns, 1, 0)
        by_entries(
            config,
            batch * config.num_chunks(len(col)),
            row,
            col,
            len(col),
            rows,
            last_column,
            *inputs,
            out,
            width,
            wide,
        )

    return sddmm


@triton.jit
def _dots(
    p_rows: tl.tensor,
    q_rows: tl.tensor,
    wanted: tl.tensor,
    width: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """The dot products of pairs of rows, which are given as [k, 1] pointers."""
    total = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    lost = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    for first in range(0, width, COLUMNS):
        d = first + tl.arange(0, COLUMNS)[None, :]
        left = tiles.convert(tl.load(p_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        right = tiles.convert(tl.load(q_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        total, lost = limbs.add_exactly(total, lost, tl.sum(left * right, 1, keep_dims=True))
    return total + lost


@triton.jit(do_not_specialize=["first_program", "num_stored", "num_rows", "last_column"])
def sample_entries_kernel(
    first_program: tl.int64,
    row: tl.tensor,  # [stored]: each entry's row
    col: tl.tensor,  # [stored]
    num_stored: tl.int64,
    num_rows: tl.int64,
    last_column: tl.int64,
    p: tl.tensor,  # [batch, rows, width]
    p_batch_stride: tl.tensor,
    q: tl.tensor,  # [batch, columns, width]
    q_batch_stride: tl.tensor,
    out: tl.tensor,  # [batch, stored]
    width: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program computes a tile of stored entries, each as a dot product."""
    member, chunk, _ = tiles.grid_index(first_program, tl.cdiv(num_stored, CONFIG.rows), 1)
    entries = chunk * CONFIG.rows + tl.arange(0, CONFIG.rows)[:, None]
    inside = entries < num_stored
    i = tl.load(row + entries, inside, 0).to(tl.int64)
    j = tl.load(col + entries, inside, 0).to(tl.int64)
    has_row = (i >= 0) & (i < num_rows)
    has_column = (j >= 0) & (j <= last_column)
    tl.device_assert(has_row, "mmvram: crow must run from 0 to the number of stored values")
    tl.device_assert(has_column, "mmvram: col must index Q")
    p_rows = p + member * p_batch_stride + i * width
    q_rows = q + member * q_batch_stride + j * width
    dots = _dots(p_rows, q_rows, inside & has_row & has_column, width, ACCUMULATOR, CONFIG.columns)
    tl.store(out + member * num_stored + entries, tiles.convert(dots, out.dtype.element_ty), inside)


@triton.jit(do_not_specialize=["first_program"])
def sample_tiles_kernel(
    first_program: tl.int64,
    table: Table,
    p: tl.tensor,  # [batch, rows, width]
    p_batch_stride: tl.tensor,
    q: tl.tensor,  # [batch, columns, width]
    q_batch_stride: tl.tensor,
    out: tl.tensor,  # [batch, stored]
    width: tl.tensor,
    COLUMN_RUN: tl.constexpr,  # every row's length is a multiple of it
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program computes one tile of the table, CHAIN entries of each row at a time.

    A panel takes a tile product. Other rows, and a product that is not finite, take vector code.
    """
    member, number, _ = tiles.grid_index(first_program, table.num_tiles, 1)
    tile = panels.open_tile(table, number, CONFIG.rows, COLUMN_RUN)
    i = tl.arange(0, CONFIG.rows)[:, None]
    chain = tl.arange(0, CHAIN)
    p += member * p_batch_stride
    first_row, _ = panels.rows_of(table, number, CONFIG.rows)
    p_rows = p + (first_row + i) * width
    q = q + member * q_batch_stride
    targets = out + member * table.num_stored + tile.starts
    for first in range(0, tile.longest, CHAIN):
        done = tl.full((), False, tl.int1)
        if tile.kind == SAME:
            k = first + chain[None, :]
            sums = tl.full((CONFIG.rows, CHAIN), 0, ACCUMULATOR)
            q_rows = q + panels.shared_columns(table, tile, k) * width
            for d in range(0, width, CHAIN):
                left = tl.load(
                    p_rows + (d + chain[None, :]), (tile.counts > 0) & (d + chain[None, :] < width), 0
                )
                right = tl.load(
                    q_rows + (d + chain[:, None]), (k < tile.first_count) & (d + chain[:, None] < width), 0
                )
                sums = limbs.add_product(sums, limbs.guarded(left, OPERAND), limbs.guarded(right, OPERAND))
            done = limbs.all_finite(sums)
            if done:
                tl.store(targets + k, tiles.convert(sums, out.dtype.element_ty), k < tile.counts)
        if ~done:
            for entry in range(first, tl.minimum(first + CHAIN, tile.longest)):
                own_rows = q + panels.own_columns(table, tile, entry) * width
                dots = _dots(p_rows, own_rows, entry < tile.counts, width, ACCUMULATOR, CHAIN)
                tl.store(targets + entry, tiles.convert(dots, out.dtype.element_ty), entry < tile.counts)
