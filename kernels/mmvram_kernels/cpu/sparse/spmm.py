"""SpMM. A panel is a dense product with the rows of x that it picks; another row is their weighted sum."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.dense import TILE_ROWS, multiply_row, multiply_rows
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, prefetch_these, stack
from mmvram_kernels.cpu.simd.vectors import add, load, store
from mmvram_kernels.cpu.sparse.panel_spmv import Product, join_if_last, multiply_panels, outputs_of
from mmvram_kernels.cpu.sparse.panels import (
    SHIFTED,
    TALLEST,
    Panel,
    all_within,
    panel_at,
    structure_of,
    tile_at,
)
from mmvram_kernels.cpu.sparse.spmv import spmv
from mmvram_kernels.interface import Csr, KernelChoice, Layout, accumulator
from mmvram_kernels.memory import converted, empty

# A term meets 32 roundings in registers, 16 in its group's sum, and 8 in its piece's.
_CHAIN, _GROUP = 32, 512
_STRIP = 64
"""Columns of x at a time, so that a chain's rows and a panel's sums stay in the L1 cache."""
_STRIP_SUMS = TALLEST * _STRIP
_AHEAD = 2 * _CHAIN


def in_vectors(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """[batch, n, d] in `dtype`, with zeros after each row up to whole vectors. A shared one stays shared."""
    if rows.dtype == dtype and rows.shape[2] % LANES == 0:
        return rows
    source = rows[:1] if rows.stride(0) == 0 else rows
    padded = empty(rows, (*source.shape[:2], rows.shape[2] + -rows.shape[2] % LANES), dtype)
    padded[..., : rows.shape[2]], padded[..., rows.shape[2] :] = source, 0
    return padded.expand(rows.shape[0], -1, -1)


def spmm(matrix: Csr, x: Tensor, out: Tensor, layout: Layout | None, choice: KernelChoice) -> None:
    crow, col, values = matrix
    dtype, (batch, rows, width) = accumulator(out.dtype, values.dtype, x.dtype), out.shape
    if width == 1 and (layout is None or layout.panels is None or not layout.height):
        return spmv(matrix, x, out, choice)
    _layout, structure = structure_of(crow, col, x.shape[1], layout)
    if width == 1:
        x, kernel, types = converted(x, dtype), multiply_panels, (col.dtype, values.dtype, dtype)
    else:
        x, values = in_vectors(x, dtype), converted(values, dtype)
        kernel, types = multiply_matrix, (col.dtype, dtype)  # type: ignore[assignment]
    result = (
        out if (out.dtype, width) == (dtype, x.shape[2]) else empty(out, (batch, rows, x.shape[2]), dtype)
    )
    sums = empty(out, (batch, structure.slots, x.shape[2]), dtype) if structure.slots else result
    inputs = values.data_ptr(), values.stride(0), x.data_ptr(), x.stride(0)
    job = Product(structure, *inputs, result.data_ptr(), sums.data_ptr(), x.shape[2], batch)
    pool.run(kernel, job, batch * (col.shape[0] + rows) * max(width // 4, 1), *types)
    if result is not out:
        out.copy_(result[..., :width])


@inlined
def _multiply_group(panel: Panel, values: Any, columns: tuple, x: Any, sums: Any, width: int) -> None:
    """x and sums are (pointer, pitch). `columns` is a pointer, a count, and the chain that comes next."""
    (col, count, following), tiled = columns, panel.height & -TILE_ROWS
    share = -(-_CHAIN * TILE_ROWS // max(tiled, 1))
    for k in range(0, max(count, 1), _CHAIN):
        picks, depth = advance(col, k), min(_CHAIN, count - k)
        upcoming, known = (
            (advance(picks, _CHAIN), min(_CHAIN, count - k - _CHAIN)) if depth < count - k else following
        )
        for row in range(0, tiled, TILE_ROWS):
            for i in range(row // TILE_ROWS * share, min((row // TILE_ROWS + 1) * share, known)):
                prefetch_these(advance(x[0], upcoming[i] * x[1]), _STRIP)
            first, target = advance(values, row * panel.pitch + k), (advance(sums[0], row * sums[1]), sums[1])
            for i in range(TILE_ROWS):
                prefetch_these(advance(first, i * panel.pitch + _AHEAD), _CHAIN)
            multiply_rows(target, (first, panel.pitch, 1, TILE_ROWS), x, picks, depth, k > 0, width)
        for row in range(tiled, panel.height):
            first = advance(values, row * panel.pitch + k)
            multiply_row(advance(sums[0], row * sums[1]), first, x, picks, depth, k > 0, width)


@routine
def _multiply_panel(
    panel: Panel, values: Any, columns: tuple, x: Any, out: Any, pitch: int, spare: Any
) -> None:
    """`columns` is a pointer, and how many can be read from it."""
    col, readable = columns
    for strip in range(0, pitch, _STRIP):
        width, source = min(_STRIP, pitch - strip), (advance(x, strip), pitch)
        for k in range(0, max(panel.entries, 1), _GROUP):
            sums = (spare, width) if k else (advance(out, strip), pitch)
            count = min(_GROUP, panel.entries - k)
            after = k + count if k + count < panel.entries else panel.height * panel.pitch
            picks = advance(col, k), count, (advance(col, after), min(_CHAIN, readable - after))
            _multiply_group(panel, advance(values, k), picks, source, sums, width)
            for row in range(panel.height if k else 0):
                target = advance(out, row * pitch + strip)
                for j in range(0, width, LANES):
                    store(target, j, add(load(target, j), load(spare, row * width + j)))


@routine
def multiply_matrix(job: Product, control: Any, index: Any, element: Any) -> None:
    structure, width, spare, done = job.structure, job.width, stack(element, _STRIP_SUMS), 0
    for task in pool.share(control, job.batch * structure.tile_count, 1):
        member, number = divmod(task, structure.tile_count)
        (tile, valid), (out, sums) = tile_at(structure, number), outputs_of(job, member, element)
        stored = advance(pointer(job.values, element), member * job.values_stride)
        x, row = advance(pointer(job.x, element), member * job.x_stride), tile.row
        target = advance(out, row * width) if tile.slot < 0 else advance(sums, tile.slot * width)
        while valid and row < tile.stop:
            whole = panel_at(structure, tile, row)
            height, valid = 1 if whole.kind == SHIFTED else whole.height, whole.height > 0
            panel = Panel(height, whole.kind, whole.start, whole.pitch, whole.entries)
            for i in range(0, whole.height, max(height, 1)):
                start = panel.start + i * panel.pitch
                col = advance(pointer(structure.col, index), start)
                valid = valid and all_within(col, panel.entries, structure.last_column)
                if valid:
                    _multiply_panel(
                        panel,
                        advance(stored, start),
                        (col, structure.stored - start),
                        x,
                        target,
                        width,
                        spare,
                    )
                target = advance(target, height * width)
            row += whole.height
        if not valid:
            pool.report_bad_index(control)
            return
        done += 1
    join_if_last(job, control, done, element)
