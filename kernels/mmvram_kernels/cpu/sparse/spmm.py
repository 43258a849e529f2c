"""SpMM. A panel is a dense product with the rows of x that it picks. Scattered rows go to the row engine."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.cpu.rows.totals import plan_totals
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.segments.indices import indices_of, plan_check_ends
from mmvram_kernels.cpu.simd.dense import REGISTER_ROWS, LeftMatrix, Matrix, multiply_row, multiply_rows
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import advance, pointer, prefetch_these, stack
from mmvram_kernels.cpu.simd.vectors import add, load, store
from mmvram_kernels.cpu.sparse import regrouped
from mmvram_kernels.cpu.sparse.panel_spmv import PanelJob, fix_up_if_last, multiply_panels, outputs_of
from mmvram_kernels.cpu.sparse.panels import (
    SHIFTED,
    TALLEST,
    Panel,
    all_within,
    panel_at,
    structure_of,
    tile_at,
)
from mmvram_kernels.cpu.sparse.spmv import plan_spmv, plan_spmv_of_lines
from mmvram_kernels.interface import (
    SUM,
    KernelChoice,
    Layout,
    Product,
    Prologue,
    Step,
    View,
    through,
    view_of,
)
from mmvram_kernels.memory import empty

# A term meets 32 roundings in registers, 16 in its group's sum, and 8 in its row split's.
_CHAIN, _GROUP = 32, 512
_STRIP = 64
"""Columns of x at a time, so that a chain's rows and a panel's sums stay in the L1 cache."""
_STRIP_SUMS = TALLEST * _STRIP
_AHEAD = 2 * _CHAIN


def as_rows(rows: View, dtype: torch.dtype, multiple: int) -> View:
    """Converts rows to `dtype`, and pads each with zeros to a multiple. Shared rows stay shared."""
    if rows.tensor.dtype is dtype and rows.inner % multiple == 0:
        return rows
    source = rows.strided() if rows.outer_stride else rows.strided()[:1]
    padded = empty(source, (len(source), rows.n, rows.inner + -rows.inner % multiple), dtype)
    padded[..., : rows.inner], padded[..., rows.inner :] = source, 0
    return view_of(padded.expand(rows.outer, -1, -1))


def plan_spmm(types: Product, choice: KernelChoice) -> Step:
    """`step(crow, col, values, x, out, layout)` is as `plan_spmv`'s, with real values and rows of any width.

    `out` is contiguous, and `layout` may be None.
    """
    dtype = types.accumulator
    unplanned = functools.cache(lambda: plan_spmv(types, choice))
    times_vector = functools.cache(lambda: plan_launch(multiply_panels, types.col, types.left, dtype))
    times_matrix = functools.cache(lambda: plan_launch(multiply_matrix, types.col, dtype))
    total_rows = plan_totals(Prologue("w * x", types.right, w=types.left, wide=dtype), types.out, SUM)
    check_ends = plan_check_ends()

    def spmm(crow: Tensor, col: Tensor, values: View, x: View, out: View, layout: Layout | None) -> None:
        batch, rows, width = out[4:]
        if width == 1 and (layout is None or layout.panels is None or not layout.height):
            unplanned()(crow, col, values, x, out)
            return
        if width > 1 and not (layout and layout.has_blocks):
            check_ends(crow, values.n)
            total_rows(out, (*indices_of(crow), 0), through(x, col), None, None, values)
            return
        assert layout is not None
        structure = structure_of(crow, col, x.n, layout)
        if width == 1:
            multiply, x = times_vector(), as_rows(x, dtype, 1)
        else:
            multiply = times_matrix()
            x = as_rows(x, dtype, LANES)
            values = as_rows(values, dtype, 1)
        in_place = types.out is dtype and width == x.inner
        result = out.tensor if in_place else empty(col, (batch, rows, x.inner), dtype)
        sums = empty(col, (batch, layout.slots, x.inner), dtype) if layout.slots else result
        inputs = values.tensor.data_ptr(), values.outer_stride, x.tensor.data_ptr(), x.outer_stride
        work = batch * (values.n + rows) * max(width // 4, 1)
        multiply(work, *structure, *inputs, result.data_ptr(), sums.data_ptr(), x.inner, batch)
        if not in_place:
            out.strided().copy_(result[..., :width])

    return spmm


def plan_times_vector(types: Product, choice: KernelChoice) -> Step:
    """`step(crow, col, layout, columns)` gives `multiply(values, x, out)`, for contiguous vectors."""
    spmm = functools.cache(lambda: plan_spmm(types, choice))
    dtype = types.accumulator
    unplanned = functools.cache(lambda: plan_spmv_of_lines(types))
    is_direct = types.right is dtype and types.out is dtype

    def bind(crow: Tensor, col: Tensor, layout: Layout | None, columns: int) -> Step:
        if layout is None or not layout.height:
            if (
                layout
                and is_direct
                and not layout.slots
                and crow.numel() + col.numel() <= regrouped.MOST_WORK
            ):
                return regrouped.regroup(crow, col, columns, types.left, dtype)
            return functools.partial(unplanned(), crow, col)
        return lambda values, x, out: spmm()(crow, col, view_of(values), view_of(x), view_of(out), layout)

    return bind


@inlined
def _multiply_group(panel: Panel, values: Any, columns: tuple, x: Matrix, sums: Matrix, width: int) -> None:
    """Sums up to _GROUP entries of each row. `columns` is a pointer, a count, and the next chain."""
    (col, count, following), tiled = columns, panel.height & -REGISTER_ROWS
    per_step = -(-_CHAIN * REGISTER_ROWS // max(tiled, 1))
    for k in range(0, max(count, 1), _CHAIN):
        picks, depth = advance(col, k), min(_CHAIN, count - k)
        upcoming, known = (
            (advance(picks, _CHAIN), min(_CHAIN, count - k - _CHAIN)) if depth < count - k else following
        )
        for row in range(0, tiled, REGISTER_ROWS):
            for i in range(
                row // REGISTER_ROWS * per_step, min((row // REGISTER_ROWS + 1) * per_step, known)
            ):
                prefetch_these(advance(x.data, upcoming[i] * x.pitch), _STRIP)
            first = advance(values, row * panel.pitch + k)
            target = Matrix(advance(sums.data, row * sums.pitch), sums.pitch)
            for i in range(REGISTER_ROWS):
                prefetch_these(advance(first, i * panel.pitch + _AHEAD), _CHAIN)
            multiply_rows(
                target, LeftMatrix(first, panel.pitch, 1, REGISTER_ROWS), x, picks, depth, k > 0, width
            )
        for row in range(tiled, panel.height):
            first = advance(values, row * panel.pitch + k)
            multiply_row(advance(sums.data, row * sums.pitch), first, x, picks, depth, k > 0, width)


@routine
def _multiply_panel(
    panel: Panel, values: Any, columns: tuple, x: Any, out: Any, pitch: int, spare: Any
) -> None:
    """Multiplies a panel by x, a strip at a time. `columns` is a pointer, and its readable length."""
    col, readable = columns
    for strip in range(0, pitch, _STRIP):
        width = min(_STRIP, pitch - strip)
        source = Matrix(advance(x, strip), pitch)
        for k in range(0, max(panel.entries, 1), _GROUP):
            sums = Matrix(spare, width) if k else Matrix(advance(out, strip), pitch)
            count = min(_GROUP, panel.entries - k)
            after = k + count if k + count < panel.entries else panel.height * panel.pitch
            picks = advance(col, k), count, (advance(col, after), min(_CHAIN, readable - after))
            _multiply_group(panel, advance(values, k), picks, source, sums, width)
            for row in range(panel.height if k else 0):
                target = advance(out, row * pitch + strip)
                for j in range(0, width, LANES):
                    store(target, j, add(load(target, j), load(spare, row * width + j)))


@routine
def multiply_matrix(job: PanelJob, control: Any, index: Any, element: Any) -> None:
    """One task multiplies one tile by a matrix."""
    structure = job.structure
    width = job.width
    spare = stack(element, _STRIP_SUMS)
    done = 0
    for task in pool.claim_tasks(control, job.batch * structure.num_tiles, 1):
        member, number = divmod(task, structure.num_tiles)
        (tile, valid), (out, sums) = tile_at(structure, number), outputs_of(job, member, element)
        stored = advance(pointer(job.values, element), member * job.values_stride)
        x = advance(pointer(job.x, element), member * job.x_stride)
        row = tile.row
        target = advance(out, row * width) if tile.slot < 0 else advance(sums, tile.slot * width)
        while valid and row < tile.stop:
            whole = panel_at(structure, tile, row)
            height = 1 if whole.kind == SHIFTED else whole.height
            valid = whole.height > 0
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
    fix_up_if_last(job, control, done, element)
