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
    sum_runs,
    write_columns,
)
from mmvram_kernels.cpu.cuts import BAD, Cuts, chunk_start, next_block
from mmvram_kernels.cpu.elements import INT32, INT64
from mmvram_kernels.cpu.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.pointers import address_of, advance, call_address, pointer, stack
from mmvram_kernels.cpu.simd import zero
from mmvram_kernels.cpu.streams import ALONG_N, BLOCK, Stream, deliver, fetch, locate
from mmvram_kernels.interface import ceil_div

LINE_SPAN = 16 * BLOCK
COLUMN_SPAN = BLOCK
# Room past a block for the short runs that `sum_runs` reads beyond their ends, and for whole-vector stores.
_PADDED_BLOCK = BLOCK + 256


class Loader(NamedTuple):
    """Helpers that compute the terms, in place of x."""

    terms: int = 0
    """(arguments, lane, start, count, buffer) -> whether an index was bad"""
    shortcut: int = 0
    """(arguments, start, bounds, count, sums) -> whether it summed the block's runs itself"""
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


@inlined
def _sum_block(
    job: _Job,
    outer: int,
    inner: int,
    start: int,
    bounds: Any,
    runs: int,
    sums: Any,
    buffer: Any,
    element: Any,
) -> bool:
    """Sums the runs between `bounds`. False if a bad index stopped it."""
    loader, length, readable = job.loader, bounds[runs], _PADDED_BLOCK - LANES
    if not loader.terms:
        terms = fetch(job.x, locate(job.x, outer, start, inner), length, buffer)
        readable = readable if job.x.mover else job.cuts.last - start
    elif loader.shortcut and call_address(
        loader.shortcut, loader.arguments, start, address_of(bounds), runs, address_of(sums)
    ):
        return True
    else:
        terms = advance(buffer, start % LANES)  # so that the loader's stores are aligned
        if call_address(loader.terms, loader.arguments, inner, start, length, address_of(terms)):
            return False
    sum_runs(terms, bounds, runs, readable, sums, element)
    return True


@routine
def sum_lines(job: _Job, control: Any, element: Any) -> None:
    buffer, sums = stack(element, _PADDED_BLOCK), stack(element, _PADDED_BLOCK)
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
            bounds[count + 1] = length  # a last run, of the segment that stays open
            if length == BAD or not _sum_block(
                job, outer, inner, position, bounds, count + 1, sums, buffer, element
            ):
                pool.report_bad_index(control)
                return
            if count:
                sums[0] = fold(carry, sums[0])[0]
                if target < 0 and job.chunks > 1:
                    target, shares[2 * task] = segment, sums[0]
                deliver(job.out, locate(job.out, outer, segment, inner), count, sums)
                carry = zero(shares), zero(shares)
            carry = fold(carry, sums[count])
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
