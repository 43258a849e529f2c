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
from mmvram_kernels.gpu.sparse.panels import CHAIN, PIECE, SAME, Table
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
    operand, wide = limbs.operand_type(types.left, types.right, dtype), TRITON_TYPES[dtype]
    by_tiles, by_entries = launcher(gpu, sample_tiles), launcher(gpu, sample_entries)
    check = panels.plan_check(gpu)
    expand_rows = functools.cache(
        lambda index: plan_expand(gpu, Prologue("p", p=index), index, index, outside=-1)
    )

    def sddmm(crow: Tensor, col: Tensor, p: View, q: View, out: Tensor, layout: Layout | None) -> None:
        (batch, rows, width), inputs = p[4:], (p.tensor, p.outer_stride, q.tensor, q.outer_stride)
        if layout is not None and panels.is_usable(layout) and width <= PIECE.value:
            config = tile_config(layout, CHAIN.value, dtype, choice.unit != "vector", gpu)
            if config.s:
                table = panels.table_of(crow, col, q.n, layout)
                check(table, config)
                by_tiles(
                    config, batch * table.tile_count, table, *inputs, out, width, layout.run, operand, wide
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
            batch * config.spans(len(col)),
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
    """Of pairs of rows, given as [k, 1] pointers."""
    total = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    lost = tl.full((wanted.shape[0], 1), 0, ACCUMULATOR)
    for first in range(0, width, COLUMNS):
        d = first + tl.arange(0, COLUMNS)[None, :]
        left = tiles.convert(tl.load(p_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        right = tiles.convert(tl.load(q_rows + d, wanted & (d < width), 0), ACCUMULATOR)
        total, lost = limbs.add_exactly(total, lost, tl.sum(left * right, 1, keep_dims=True))
    return total + lost


@triton.jit(do_not_specialize=["first_program", "stored", "rows", "last_column"])
def sample_entries(
    first_program: tl.int64,
    row: tl.tensor,
    col: tl.tensor,
    stored: tl.int64,
    rows: tl.int64,
    last_column: tl.int64,
    p: tl.tensor,
    p_outer: tl.tensor,
    q: tl.tensor,
    q_outer: tl.tensor,
    out: tl.tensor,
    width: tl.tensor,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    member, span, _ = tiles.split_program(first_program, tl.cdiv(stored, CONFIG.rows), 1)
    entries = span * CONFIG.rows + tl.arange(0, CONFIG.rows)[:, None]
    inside = entries < stored
    i, j = tl.load(row + entries, inside, 0).to(tl.int64), tl.load(col + entries, inside, 0).to(tl.int64)
    has_row, has_column = (i >= 0) & (i < rows), (j >= 0) & (j <= last_column)
    tl.device_assert(has_row, "mmvram: crow must run from 0 to the number of stored values")
    tl.device_assert(has_column, "mmvram: col must index Q")
    p_rows, q_rows = p + member * p_outer + i * width, q + member * q_outer + j * width
    dots = _dots(p_rows, q_rows, inside & has_row & has_column, width, ACCUMULATOR, CONFIG.columns)
    tl.store(out + member * stored + entries, tiles.convert(dots, out.dtype.element_ty), inside)


@triton.jit(do_not_specialize=["first_program"])
def sample_tiles(
    first_program: tl.int64,
    table: Table,
    p: tl.tensor,
    p_outer: tl.tensor,
    q: tl.tensor,
    q_outer: tl.tensor,
    out: tl.tensor,
    width: tl.tensor,
    RUN: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    member, number, _ = tiles.split_program(first_program, table.tile_count, 1)
    tile = panels.open_tile(table, number, CONFIG.rows, RUN)
    i = tl.arange(0, CONFIG.rows)[:, None]
    chain = tl.arange(0, CHAIN)
    p_rows = p + member * p_outer + (panels.rows_of(table, number, CONFIG.rows)[0] + i) * width
    q, targets = q + member * q_outer, out + member * table.stored + tile[0]
    for first in range(0, tile[4], CHAIN):
        done = tl.full((), False, tl.int1)
        if tile[5] == SAME:
            k, sums = first + chain[None, :], tl.full((CONFIG.rows, CHAIN), 0, ACCUMULATOR)
            q_rows = q + panels.shared_columns(table, tile, k) * width
            for d in range(0, width, CHAIN):
                left = tl.load(p_rows + (d + chain[None, :]), (tile[1] > 0) & (d + chain[None, :] < width), 0)
                right = tl.load(
                    q_rows + (d + chain[:, None]), (k < tile[3]) & (d + chain[:, None] < width), 0
                )
                sums = limbs.add_product(sums, limbs.guarded(left, OPERAND), limbs.guarded(right, OPERAND))
            done = limbs.all_finite(sums)
            if done:
                tl.store(targets + k, tiles.convert(sums, out.dtype.element_ty), k < tile[1])
        if ~done:
            for entry in range(first, tl.minimum(first + CHAIN, tile[4])):
                own_rows = q + panels.own_columns(table, tile, entry) * width
                dots = _dots(p_rows, own_rows, entry < tile[1], width, ACCUMULATOR, CHAIN)
                tl.store(targets + entry, tiles.convert(dots, out.dtype.element_ty), entry < tile[1])
