"""Applies an `interface.Epilogue`, the last step of a reduction, to each segment's total."""

import math
import typing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT64, bits_of_number, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    LINES,
    TILE,
    WIDTH,
    Access,
    Strided,
    TileView,
    commit_rows,
    fetch,
    fetch_rows,
    flat,
    geometry_of,
    locate,
    reading,
    reserve_rows,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Epilogue, Step, View, accumulator

_EPILOGUES = typing.get_args(Epilogue)
_TOTAL, _LENGTH, _MEAN, _LOG, _SHIFTED_LOG, _VARIANCE, _ROOT, _INVERSE_ROOT = range(len(_EPILOGUES))
_TILES_PER_CLAIM = 8


class _Numbers(NamedTuple):
    """As bits: the first of the type to compute in, and the others of fp64s."""

    empty: int
    correction: int
    eps: int


class _Job(NamedTuple):
    epilogue: int
    numbers: _Numbers
    totals: TileView
    p: TileView
    out: TileView
    offsets: TileView
    num_segments: int
    num_inner: int
    rows: int
    width: int
    num_row_tiles: int
    num_groups: int
    num_tasks: int


class _Plan(NamedTuple):
    epilogue: int
    totals: Access
    p: Access
    out: Access
    offsets: Access
    finish_totals: int


def plan_finish(totals: torch.dtype, out: torch.dtype, offsets: torch.dtype, epilogue: Epilogue) -> Step:
    """`step(totals, out, offsets, p, empty, correction=0, eps=0)` ends each total, or else gives `empty`.

    `out` may be `totals`. p, if the epilogue has it, is of their dtype.
    """
    dtype = accumulator(out, totals)
    source = reading(totals, dtype)
    accesses = (
        source,
        source if epilogue.startswith("p") else reading(None, dtype),
        writing(out, dtype),
        reading(offsets, torch.int64),
    )
    enter = entry(_finish, _Plan(_EPILOGUES.index(epilogue), *accesses, pool.worker(finish_totals, dtype)))

    def finish(
        totals: View,
        out: View,
        offsets: Tensor,
        p: View | None,
        empty: float,
        correction: float = 0,
        eps: float = 0,
    ) -> None:
        of_variance = (bits_of_number(number, torch.float64) for number in (correction, eps))
        enter(
            *flat(totals),
            *flat(p),
            *flat(out),
            offsets.data_ptr(),
            bits_of_number(empty, dtype),
            *of_variance,
        )

    return finish


@routine
def _finish(
    plan: _Plan, totals: Strided, p: Strided, out: Strided, offsets: int, numbers: _Numbers, call: Any
) -> int:
    geometry = geometry_of(out)
    width = 1 if geometry.axis == ALONG_N else min(geometry.num_inner, WIDTH)
    rows = (TILE - 1) // width
    num_row_tiles = ceil_div(out.n, rows)
    num_groups = ceil_div(geometry.num_inner, width)
    views = (
        tile_view(call, totals, plan.totals, geometry),
        tile_view(call, p, plan.p, geometry),
        tile_view(call, out, plan.out, geometry),
        tile_view(call, Strided(offsets, 0, 1, 0, 1, out.n + 1, 1), plan.offsets, LINES),
    )
    shape = (
        out.n,
        geometry.num_inner,
        rows,
        width,
        num_row_tiles,
        num_groups,
        geometry.num_outer * num_row_tiles * num_groups,
    )
    launch(
        call, plan.finish_totals, spill((plan.epilogue, numbers, views, shape)), out.outer * out.n * out.inner
    )
    return 0


@inlined
def _finish_row(epilogue: int, totals: Any, p: Any, out: Any, width: int, length: Any) -> None:
    if epilogue == _TOTAL:
        for i in range(width):
            out[i] = totals[i]
    elif epilogue == _LENGTH:
        for i in range(width):
            out[i] = length
    elif epilogue == _MEAN:
        for i in range(width):
            out[i] = totals[i] / length
    else:
        for i in range(width):
            shift = p[i] if epilogue == _SHIFTED_LOG else 0
            out[i] = shift if abs(shift) == math.inf else shift + math.log(totals[i])


@inlined
def _finish_variances(epilogue: int, totals: Any, out: Any, width: int, freedom: float, eps: float) -> None:
    for i in range(width):
        variance = totals[i] / freedom
        root = math.sqrt(variance + eps)
        out[i] = variance if epilogue == _VARIANCE else root if epilogue == _ROOT else 1 / root


@routine
def finish_totals(job: _Job, control: Any, element: Any) -> None:
    """One task finishes one tile of segments."""
    total_buffer = stack(element, TILE)
    p_buffer = stack(element, TILE)
    buffer = stack(element, TILE)
    offset_buffer = stack(INT64, TILE)
    empty = pointer(spill(job.numbers.empty), element)[0]
    correction = pointer(spill(job.numbers.correction), FLOAT64)[0]
    eps = pointer(spill(job.numbers.eps), FLOAT64)[0]
    for task in pool.claim_tasks(control, job.num_tasks, _TILES_PER_CLAIM):
        strip, group = divmod(task, job.num_groups)
        outer, row_tile = divmod(strip, job.num_row_tiles)
        first, column = row_tile * job.rows, group * job.width
        rows = min(job.rows, job.num_segments - first)
        width = min(job.width, job.num_inner - column)
        offsets = fetch(job.offsets, locate(job.offsets, 0, first, 0), rows + 1, offset_buffer)
        p = totals = fetch_rows(
            job.totals, locate(job.totals, outer, first, column), rows, width, total_buffer
        )
        if job.p.address:
            p = fetch_rows(job.p, locate(job.p, outer, first, column), rows, width, p_buffer)
        address = locate(job.out, outer, first, column)
        out = reserve_rows(job.out, address, rows, width, buffer)
        for row in range(rows):
            at = row * width
            length = offsets[row + 1] - offsets[row]
            if length <= correction:
                for i in range(at, at + width):
                    out[i] = empty
            elif width == 1 and job.epilogue == _MEAN:  # the most common case, without a row's set-up
                out[at] = totals[at] / convert(length, INT64, element)
            elif job.epilogue >= _VARIANCE:
                _finish_variances(
                    job.epilogue, advance(totals, at), advance(out, at), width, length - correction, eps
                )
            else:
                divisor = convert(length, INT64, element)
                _finish_row(
                    job.epilogue, advance(totals, at), advance(p, at), advance(out, at), width, divisor
                )
        commit_rows(job.out, address, rows, width, buffer)
