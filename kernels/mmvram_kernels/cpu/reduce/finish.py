"""The last step of a reduction, on each segment's total."""

import math
import struct
import typing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.llvm import inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, spill, stack
from mmvram_kernels.cpu.tile.columns import WIDTH
from mmvram_kernels.cpu.tile.streams import (
    ALONG_N,
    BLOCK,
    NO_STREAM,
    Stream,
    commit_rows,
    fetch,
    fetch_rows,
    lanes_swap,
    locate,
    reader,
    reserve_rows,
    run_axis,
    writer,
)
from mmvram_kernels.interface import Ending, accumulator, ceil_div

_ENDINGS = typing.get_args(Ending)
_TOTAL, _LENGTH, _MEAN, _LOG, _SHIFTED_LOG = range(len(_ENDINGS))
_FORMATS = {torch.int32: "ixxxx", torch.int64: "q", torch.float32: "fxxxx", torch.float64: "d"}
_BATCH = 8


class _Job(NamedTuple):
    ending: int
    empty: int
    """The bits of the value."""
    totals: Stream
    p: Stream
    out: Stream
    offsets: Stream
    segments: int
    inner: int
    rows: int
    width: int
    row_blocks: int
    groups: int
    tasks: int


def finish(
    totals: Tensor, out: Tensor, offsets: Tensor, ending: Ending, p: Tensor | None, empty: float
) -> None:
    if lanes_swap(out):
        totals, out, p = totals.transpose(0, 2), out.transpose(0, 2), p if p is None else p.transpose(0, 2)
    (outer, segments, inner), axis, dtype = out.shape, run_axis(out), accumulator(out.dtype, totals.dtype)
    width = 1 if axis == ALONG_N else min(inner, WIDTH)
    rows, (bits,) = (BLOCK - 1) // width, struct.unpack("=q", struct.pack("=" + _FORMATS[dtype], empty))
    streams = (
        reader(totals, dtype, axis),
        NO_STREAM if p is None else reader(p, dtype, axis),
        writer(out, dtype, axis),
    )
    row_blocks, groups = ceil_div(segments, rows), ceil_div(inner, width)
    shape = segments, inner, rows, width, row_blocks, groups, outer * row_blocks * groups
    job = _Job(_ENDINGS.index(ending), bits, *streams, reader(offsets, torch.int64), *shape)
    pool.run(finish_totals, job, out.numel(), dtype)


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
    total_buffer, p_buffer, buffer = stack(element, BLOCK), stack(element, BLOCK), stack(element, BLOCK)
    offset_buffer, empty = stack(INT64, BLOCK), pointer(spill(job.empty), element)[0]
    for task in pool.share(control, job.tasks, _BATCH):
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
