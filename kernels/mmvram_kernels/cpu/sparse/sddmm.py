"""SDDMM. A panel's rows reuse q from the cache, LANES rows at a time. Scattered rows go to the row engine."""

import functools
from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.rows.maps import plan_dots
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.segments.indices import plan_check_ends
from mmvram_kernels.cpu.simd.dense import partial_dots
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, Total, reduce_each
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer
from mmvram_kernels.cpu.simd.vectors import splat, store_before, zero
from mmvram_kernels.cpu.sparse.panels import SHIFTED, Structure, all_within, panel_at, structure_of, tile_at
from mmvram_kernels.cpu.sparse.spmm import as_rows
from mmvram_kernels.cpu.tile.lines import fold
from mmvram_kernels.interface import KernelChoice, Layout, Product, Step, View, packed_view, through
from mmvram_kernels.memory import empty

_LONGEST_CHAIN = 32
_CACHED_ROWS = 32


class _Job(NamedTuple):
    structure: Structure
    p: Address
    p_stride: int
    q: Address
    q_stride: int
    out: Address
    width: int
    batch: int


def plan_sddmm(types: Product, choice: KernelChoice) -> Step:
    """`step(crow, col, p, q, out, layout)`, for p [batch, rows, d] and q [batch, columns, d].

    Each of their batch is contiguous. `out` is a contiguous tensor of batch · nnz values.
    """
    dtype = types.accumulator
    sample = functools.cache(lambda: plan_launch(sample_products, types.col, dtype))
    dots = functools.cache(lambda: plan_dots(types.right, types.left, types.out))
    check_ends = plan_check_ends()

    def sddmm(crow: Tensor, col: Tensor, p: View, q: View, out: Tensor, layout: Layout | None) -> None:
        if not (layout and layout.has_blocks):
            check_ends(crow, stored := col.numel())
            dots()(packed_view(out, p.outer, stored, 1), crow, through(q, col), p)
            return
        structure = structure_of(crow, col, q.n, layout)
        p = as_rows(p, dtype, LANES)
        q = as_rows(q, dtype, LANES)
        result = out if types.out is dtype else empty(out, out.shape, dtype)
        inputs = p.tensor.data_ptr(), p.outer_stride, q.tensor.data_ptr(), q.outer_stride
        sample()(out.numel() * p.inner // 4, *structure, *inputs, result.data_ptr(), p.inner, p.outer)
        if result is not out:
            out.copy_(result)

    return sddmm


@inlined
def _dots(p: Any, q: Any, width: int, picks: Any, last: int) -> Any:
    """The dot products of a row of p with LANES picked rows of q."""
    vectors = width // LANES
    total = Total(
        reduce_each(partial_dots(p, q, width, picks, last, min(vectors, _LONGEST_CHAIN)), ADD),
        splat(zero(p)),
    )
    for done in range(_LONGEST_CHAIN, vectors, _LONGEST_CHAIN):
        at = done * LANES
        count = min(vectors - done, _LONGEST_CHAIN)
        more = partial_dots(advance(p, at), advance(q, at), width, picks, last, count)
        total = fold(total, reduce_each(more, ADD), ADD)
    return total.high


@routine
def sample_products(job: _Job, control: Any, index: Any, element: Any) -> None:
    """One task computes the stored entries of one tile."""
    structure, width = job.structure, job.width
    for task in pool.claim_tasks(control, job.batch * structure.num_tiles, 1):
        member, number = divmod(task, structure.num_tiles)
        p = advance(pointer(job.p, element), member * job.p_stride)
        q = advance(pointer(job.q, element), member * job.q_stride)
        out = advance(pointer(job.out, element), member * structure.stored)
        tile, valid = tile_at(structure, number)
        row = tile.row
        while valid and row < tile.stop:
            panel = panel_at(structure, tile, row)
            valid, shifted = panel.height > 0, panel.kind == SHIFTED
            for first in range(0, panel.entries, _CACHED_ROWS):
                count = min(_CACHED_ROWS, panel.entries - first)
                for i in range(panel.height):
                    at = panel.start + i * panel.pitch + first
                    col = advance(pointer(structure.col, index), at if shifted else panel.start + first)
                    if shifted or i == 0:
                        valid = valid and all_within(col, count, structure.last_column)
                    for k in range(0, count if valid else 0, LANES):
                        dots = _dots(advance(p, (row + i) * width), q, width, advance(col, k), count - k - 1)
                        store_before(out, at + k, at + count, dots)
            row += panel.height
        if not valid:
            pool.report_bad_index(control)
            return
