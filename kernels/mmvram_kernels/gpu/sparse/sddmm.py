"""SDDMM. A panel is a dense product on tensor cores; any other entry is a dot of two rows."""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.dot import dots, plan_dot
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sparse import panels
from mmvram_kernels.gpu.sparse.panels import CHAIN, ROW_SPLIT, SAME, Table
from mmvram_kernels.gpu.sparse.spmm import tile_config
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import (
    KernelChoice,
    Layout,
    Product,
    Step,
    View,
    packed_view,
    through,
)


def plan_sddmm(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype = types.accumulator
    operand = limbs.operand_type(types.left, types.right, dtype)
    wide = TRITON_TYPES[dtype]
    by_tiles = launcher(gpu, sample_tiles_kernel)
    dot = plan_dot(gpu, types.right, types.left, types.out)
    check = panels.plan_check(gpu)

    def sddmm(crow: Tensor, col: Tensor, p: View, q: View, out: Tensor, layout: Layout | None) -> None:
        (batch, _, width), inputs = p[4:], (p.tensor, p.outer_stride, q.tensor, q.outer_stride)
        if layout is not None and panels.is_usable(layout) and width <= ROW_SPLIT.value:
            config = tile_config(layout, CHAIN.value, dtype, choice.unit != "vector", gpu)
            if config.s:
                table = panels.table_of(crow, col, q.n, layout)
                check(table, config)
                by_tiles(
                    config, batch * table.num_tiles, table, *inputs, out, width, layout.run, operand, wide
                )
                return
        dot(packed_view(out, batch, col.numel(), 1), crow, through(q, col), p)

    return sddmm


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
                found = dots(p_rows, own_rows, entry < tile.counts, width, ACCUMULATOR, CHAIN)
                tl.store(targets + entry, tiles.convert(found, out.dtype.element_ty), entry < tile.counts)
