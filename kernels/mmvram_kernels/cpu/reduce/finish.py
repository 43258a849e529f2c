"""The last step of a reduction, on each segment's total."""

import math
import struct
import sys
import typing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, spill, stack
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.tile.columns import WIDTH
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    LINES,
    TILE,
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

_ENDINGS = typing.get_args(Epilogue)
_TOTAL, _LENGTH, _MEAN, _LOG, _SHIFTED_LOG = range(len(_ENDINGS))
_FORMATS = {torch.int32: "ixxxx", torch.int64: "q", torch.float32: "fxxxx", torch.float64: "d"}
_BATCH = 8


class _Job(NamedTuple):
    ending: int
    empty: int
    """The bits of the value."""
    totals: TileView
    p: TileView
    out: TileView
    offsets: TileView
    segments: int
    inner: int
    rows: int
    width: int
    row_blocks: int
    groups: int
    tasks: int


class _Plan(NamedTuple):
    ending: int
    totals: Access
    p: Access
    out: Access
    offsets: Access
    finish_totals: int


def plan_finish(totals: torch.dtype, out: torch.dtype, offsets: torch.dtype, ending: Epilogue) -> Step:
    """`step(totals, out, offsets, p, empty)` ends each total, or gives `empty` for an empty segment.

    `out` may be `totals`. p, if the ending has it, is of their dtype.
    """
    dtype = accumulator(out, totals)
    source, as_bits = reading(totals, dtype), struct.Struct("=" + _FORMATS[dtype]).pack
    accesses = (
        source,
        source if "p" in ending else reading(None, dtype),
        writing(out, dtype),
        reading(offsets, torch.int64),
    )
    enter = entry(_finish, _Plan(_ENDINGS.index(ending), *accesses, pool.worker(finish_totals, dtype)))

    def finish(totals: View, out: View, offsets: Tensor, p: View | None, empty: float) -> None:
        bits = int.from_bytes(as_bits(empty), sys.byteorder, signed=True)
        enter(*flat(totals), *flat(p), *flat(out), offsets.data_ptr(), bits)

    return finish


@routine
def _finish(
    plan: _Plan, totals: Strided, p: Strided, out: Strided, offsets: int, empty: int, call: Any
) -> int:
    geometry = geometry_of(out)
    width = 1 if geometry.axis == ALONG_N else min(geometry.inner, WIDTH)
    rows = (TILE - 1) // width
    row_blocks, groups = ceil_div(out.n, rows), ceil_div(geometry.inner, width)
    streams = (
        tile_view(call, totals, plan.totals, geometry),
        tile_view(call, p, plan.p, geometry),
        tile_view(call, out, plan.out, geometry),
        tile_view(call, Strided(offsets, 0, 1, 0, 1, out.n + 1, 1), plan.offsets, LINES),
    )
    shape = out.n, geometry.inner, rows, width, row_blocks, groups, geometry.outer * row_blocks * groups
    launch(
        call, plan.finish_totals, spill((plan.ending, empty, streams, shape)), out.outer * out.n * out.inner
    )
    return 0


@inlined
def _finish_row(ending: int, totals: Any, p: Any, out: Any, width: int, length: Any) -> None:
    if ending == _TOTAL:
        for i in range(width):
            out[i] = totals[i]
    elif ending == _LENGTH:
        for i in range(width):
            out[i] = length
    elif ending == _MEAN:
        for i in range(width):
            out[i] = totals[i] / length
    else:
        for i in range(width):
            shift = p[i] if ending == _SHIFTED_LOG else 0
            out[i] = shift if abs(shift) == math.inf else shift + math.log(totals[i])


@routine
def finish_totals(job: _Job, control: Any, element: Any) -> None:
    total_buffer, p_buffer, buffer = stack(element, TILE), stack(element, TILE), stack(element, TILE)
    offset_buffer, empty = stack(INT64, TILE), pointer(spill(job.empty), element)[0]
    for task in pool.claim_tasks(control, job.tasks, _BATCH):
        strip, group = divmod(task, job.groups)
        outer, row_block = divmod(strip, job.row_blocks)
        first, column = row_block * job.rows, group * job.width
        rows, width = min(job.rows, job.segments - first), min(job.width, job.inner - column)
        offsets = fetch(job.offsets, locate(job.offsets, 0, first, 0), rows + 1, offset_buffer)
        p = totals = fetch_rows(
            job.totals, locate(job.totals, outer, first, column), rows, width, total_buffer
        )
        if job.p.address:
            p = fetch_rows(job.p, locate(job.p, outer, first, column), rows, width, p_buffer)
        address = locate(job.out, outer, first, column)
        out = reserve_rows(job.out, address, rows, width, buffer)
        for row in range(rows):
            at, length = row * width, offsets[row + 1] - offsets[row]
            if length == 0:
                for i in range(at, at + width):
                    out[i] = empty
            elif width == 1 and job.ending == _MEAN:  # the most common case, without a row's set-up
                out[at] = totals[at] / convert(length, INT64, element)
            else:
                divisor = convert(length, INT64, element)
                _finish_row(job.ending, advance(totals, at), advance(p, at), advance(out, at), width, divisor)
        commit_rows(job.out, address, rows, width, buffer)
