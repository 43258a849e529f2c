"""One sum per segment: the kernels behind segmented sum and SpMV, which differ only in their terms.

A task sums the segments that end in its chunk. It records its share of the first of them and of the one left
open, and the thread that finishes last adds those up in order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu import pool
from mmvram_kernels.cpu.blocks import (
    WIDTH,
    add_row,
    add_rows,
    clear_columns,
    copy_columns,
    fold,
    settle_columns,
    sum_run,
    sum_runs,
    write_columns,
)
from mmvram_kernels.cpu.cuts import BAD, Cuts, chunk_start, next_block
from mmvram_kernels.cpu.elements import INT32, INT64
from mmvram_kernels.cpu.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.pointers import address_of, advance, call_address, pointer, stack
from mmvram_kernels.cpu.simd import zero
from mmvram_kernels.cpu.streams import ALONG_N, BLOCK, Stream, commit, fetch, locate, reserve
from mmvram_kernels.interface import ceil_div

LINE_SPAN = 16 * BLOCK
COLUMN_SPAN = BLOCK
_PADDED_BLOCK = BLOCK + 256


class Loader(NamedTuple):
    """A helper `(arguments, lane, start, count, buffer) -> fault` that computes the terms, in place of x."""

    function: int = 0
    arguments: int = 0


class _Job(NamedTuple):
    x: Stream
    loader: Loader
    out: Stream
    cuts: Cuts
    inner: int
    width: int
    groups: int
    span: int
    chunks: int
    tasks: int
    batch: int
    targets: int
    """Per task, the first segment that it ends, or -1."""
    shares: int
    """Per task, `width` sums for that segment, then `width` for the open one."""


def span_for(axis: int) -> int:
    return LINE_SPAN if axis == ALONG_N else COLUMN_SPAN


def reduce_segments(
    x: Stream, loader: Loader, out: Stream, cuts: Cuts, shape: Sequence[int], axis: int, dtype: torch.dtype
) -> None:
    outer, _, inner = shape
    width, span = 1 if axis == ALONG_N else min(inner, WIDTH), span_for(axis)
    groups, chunks = ceil_div(inner, width), ceil_div(cuts.work, span)
    if chunks == 0:
        return
    tasks = outer * groups * chunks
    batch = max(LINE_SPAN // (min(cuts.work, span) * width), 1)
    targets = shares = 0
    if chunks > 1:
        _owner, targets = pool.scratch(tasks * (8 + 2 * width * dtype.itemsize))
        shares = targets + 8 * tasks
    job = _Job(x, loader, out, cuts, inner, width, groups, span, chunks, tasks, batch, targets, shares)
    pool.run(sum_lines if axis == ALONG_N else sum_columns, job, outer * cuts.work * inner, dtype)


@inlined
def _place(job: _Job, task: int) -> tuple[int, int, int, int]:
    """A task's outer index, first lane, number of lanes and chunk."""
    strip, chunk = divmod(task, job.chunks)
    outer, group = divmod(strip, job.groups)
    return outer, group * job.width, min(job.width, job.inner - group * job.width), chunk


@routine
def sum_lines(job: _Job, control: Any, element: Any) -> None:
    read_buffer, write_buffer = stack(element, _PADDED_BLOCK), stack(element, _PADDED_BLOCK)
    bounds = stack(INT32, _PADDED_BLOCK)
    bounds[0] = 0
    shares, done = pointer(job.shares, element), 0
    for task in pool.share(control, job.tasks, job.batch):
        outer, inner, _, chunk = _place(job, task)
        segment, position = chunk_start(job.cuts, chunk, job.span)
        stop = chunk_start(job.cuts, chunk + 1, job.span)
        carry, target = (zero(shares), zero(shares)), -1
        while (segment, position) != stop:
            length, count = next_block(job.cuts, segment, position, stop, advance(bounds, 1))
            terms, loader = advance(read_buffer, position % LANES), job.loader  # so that its stores align
            if length == BAD or (
                loader.function
                and call_address(
                    loader.function, loader.arguments, inner, position, length, address_of(terms)
                )
            ):
                pool.report_bad_index(control)
                return
            if not loader.function:
                terms = fetch(job.x, locate(job.x, outer, position, inner), length, read_buffer)
            address = locate(job.out, outer, segment, inner)
            sums = reserve(job.out, address, write_buffer)
            readable = _PADDED_BLOCK - LANES if loader.function or job.x.mover else job.cuts.last - position
            sum_runs(terms, bounds, count, readable, sums, element)
            if count:
                sums[0] = fold(carry, sums[0])[0]
                if target < 0 and job.chunks > 1:
                    target, shares[2 * task] = segment, sums[0]
                commit(job.out, address, count, write_buffer)
                carry = zero(shares), zero(shares)
            carry = fold(carry, sum_run(terms, bounds[count], length))
            segment, position = segment + count, position + length
        if job.chunks > 1:
            pointer(job.targets, INT64)[task], shares[2 * task + 1] = target, carry[0]
        done += 1
    if job.chunks > 1 and pool.finishes_last(control, done, job.tasks):
        _join_chunks(job, element)


@routine
def sum_columns(job: _Job, control: Any, element: Any) -> None:
    high, low, buffer = stack(element, WIDTH), stack(element, WIDTH), stack(element, WIDTH)
    ends = stack(INT32, _PADDED_BLOCK)
    done = 0
    for task in pool.share(control, job.tasks, job.batch):
        outer, column, width, chunk = _place(job, task)
        segment, position = chunk_start(job.cuts, chunk, job.span)
        stop = chunk_start(job.cuts, chunk + 1, job.span)
        x, shares = (
            locate(job.x, outer, 0, column),
            advance(pointer(job.shares, element), 2 * task * job.width),
        )
        row, target = position, -1
        clear_columns(high, low, width)
        while (segment, position) != stop:
            length, count = next_block(job.cuts, segment, position, stop, ends)
            if length == BAD:
                pool.report_bad_index(control)
                return
            for i in range(count):
                add_rows(job.x, x, row, position + ends[i], width, high, low, buffer)
                row = position + ends[i]
                if target < 0 and job.chunks > 1:
                    target = segment
                    copy_columns(high, low, width, shares)
                else:
                    write_columns(
                        job.out, locate(job.out, outer, segment + i, column), width, high, low, buffer
                    )
                clear_columns(high, low, width)
            segment, position = segment + count, position + length
        if job.chunks > 1:
            add_rows(job.x, x, row, position, width, high, low, buffer)
            pointer(job.targets, INT64)[task] = target
            copy_columns(high, low, width, advance(shares, job.width))
        done += 1
    if job.chunks > 1 and pool.finishes_last(control, done, job.tasks):
        _join_chunks(job, element)


@routine
def _join_chunks(job: _Job, element: Any) -> None:
    high, low, buffer = stack(element, WIDTH), stack(element, WIDTH), stack(element, WIDTH)
    for task in range(job.tasks):
        outer, column, width, chunk = _place(job, task)
        shares, target = (
            advance(pointer(job.shares, element), 2 * task * job.width),
            pointer(job.targets, INT64)[task],
        )
        if chunk == 0:
            clear_columns(high, low, width)
        if target >= 0:
            add_row(shares, low, width)
            write_columns(job.out, locate(job.out, outer, target, column), width, high, low, buffer)
            clear_columns(high, low, width)
        add_row(advance(shares, job.width), low, width)
        settle_columns(high, low, width)
