"""SDDMM: dot products of a row of p with LANES rows of q at a time. A panel's rows reuse q from the cache."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.dense import partial_dots
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.operators import ADD, reduce_each
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer
from mmvram_kernels.cpu.simd.vectors import splat, store_before, zero
from mmvram_kernels.cpu.sparse.panels import SHIFTED, Structure, all_within, panel_at, structure_of, tile_at
from mmvram_kernels.cpu.sparse.spmm import in_vectors
from mmvram_kernels.cpu.tile.blocks import fold
from mmvram_kernels.interface import Csr, KernelChoice, Layout, accumulator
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


def sddmm(matrix: Csr, p: Tensor, q: Tensor, layout: Layout | None, choice: KernelChoice) -> None:
    crow, col, out = matrix
    dtype = accumulator(out.dtype, p.dtype, q.dtype)
    _layout, structure = structure_of(crow, col, q.shape[1], layout)
    p, q = in_vectors(p, dtype), in_vectors(q, dtype)
    result = out if out.dtype == dtype else empty(out, out.shape, dtype)
    inputs = p.data_ptr(), p.stride(0), q.data_ptr(), q.stride(0)
    job = _Job(structure, *inputs, result.data_ptr(), p.shape[2], p.shape[0])
    pool.run(sample_products, job, out.numel() * p.shape[2] // 4, col.dtype, dtype)
    if result is not out:
        out.copy_(result)


@inlined
def _dots(p: Any, q: Any, width: int, picks: Any, last: int) -> Any:
    vectors = width // LANES
    total = (
        reduce_each(partial_dots(p, q, width, picks, last, min(vectors, _LONGEST_CHAIN)), ADD),
        splat(zero(p)),
    )
    for done in range(_LONGEST_CHAIN, vectors, _LONGEST_CHAIN):
        at, count = done * LANES, min(vectors - done, _LONGEST_CHAIN)
        more = partial_dots(advance(p, at), advance(q, at), width, picks, last, count)
        total = fold(total, reduce_each(more, ADD), ADD)
    return total[0]


@routine
def sample_products(job: _Job, control: Any, index: Any, element: Any) -> None:
    structure, width = job.structure, job.width
    for task in pool.share(control, job.batch * structure.tile_count, 1):
        member, number = divmod(task, structure.tile_count)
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
