"""Offsets from flags, lengths or ids."""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.scan.scan import plan_scan
from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS, list_flags, plan_counts
from mmvram_kernels.cpu.segments.indices import (
    Indices,
    index_at,
    indices_of,
    plan_check_order,
    plan_last,
    without_padding,
)
from mmvram_kernels.cpu.segments.merge_path import path_of_flags
from mmvram_kernels.cpu.segments.partition import PADDED_TILE
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer, read_struct, stack
from mmvram_kernels.cpu.tile.views import TILE
from mmvram_kernels.interface import VECTOR, BadIndexError, ScanMode, Segments, Step, view_of
from mmvram_kernels.memory import empty

_CHUNK = 8 * TILE
# Up to here a plain loop adds lengths up as soon as the scan would, and it compiles far sooner.
_MOST_LOOPED = 4096


class _FlagsJob(NamedTuple):
    flag_counts: Address
    segments: int
    offsets: Address
    length: int


class _IndicesJob(NamedTuple):
    indices: Indices
    offsets: Address
    length: int


def plan_offsets(segments: Segments) -> Step:
    """`step(data, count)` gives int64 offsets from flags, lengths or ids.

    Flags and ids get `count` segments, of which the spare ones are empty. If `count` is None they get as many
    as there are, which waits for a GPU. Lengths ignore it.
    """
    planners = {"flags": _plan_from_flags, "lengths": _plan_from_lengths, "ids": _plan_from_ids}
    return planners[segments.kind](segments.dtype)


def plan_boundaries(segments: Segments) -> Step:
    """`step(data)` gives offsets from flags or ids, but may add or drop empty segments. It never waits."""
    offsets_of = plan_offsets(segments)
    if segments.kind == "flags":
        return lambda flags: offsets_of(flags, None)
    last_of = plan_last(segments.dtype, True)

    def boundaries(ids: Tensor) -> Tensor:
        if last_of(ids) < ids.numel():
            return offsets_of(ids, None)
        # Most of the segments are empty, and they might not fit in memory.
        covered = (ids != -1).nonzero()
        first, last = int(covered[0]), int(covered[-1]) + 1
        plan_check_order()(ids[first:last])
        return _plan_from_flags(torch.bool)(ids != ids.roll(1), None).clamp_(first, last)

    return boundaries


def _plan_from_flags(dtype: torch.dtype) -> Step:
    count_flags = plan_counts(dtype)
    list_them = plan_launch(list_heads)

    def offsets_of(flags: Tensor, count: int | None) -> Tensor:
        flag_counts, segments = count_flags(flags, _CHUNK, True)
        if count is not None and count < segments:
            raise BadIndexError
        length = (segments if count is None else count) + 1
        offsets = empty(flags, (length,), torch.int64)
        list_them(
            flags.numel() // 4 + segments, flag_counts.buffer_info()[0], segments, offsets.data_ptr(), length
        )
        return offsets

    return offsets_of


def _plan_from_ids(dtype: torch.dtype) -> Step:
    last_of = plan_last(dtype, True)
    list_them = plan_launch(list_id_changes)

    def offsets_of(ids: Tensor, count: int | None) -> Tensor:
        length = (max(last_of(ids), -1) + 1 if count is None else count) + 1
        offsets = empty(ids, (length,), torch.int64)
        list_them(ids.numel(), *indices_of(ids), offsets.data_ptr(), length)
        return offsets

    return offsets_of


def _plan_from_lengths(dtype: torch.dtype) -> Step:
    loop = plan_launch(add_up_lengths)
    scan = functools.cache(lambda: plan_scan(dtype, torch.int64, None, ScanMode(), VECTOR))

    def offsets_of(lengths: Tensor, _: int | None) -> Tensor:
        offsets = empty(lengths, ((m := lengths.numel()) + 1,), torch.int64)
        if m <= _MOST_LOOPED:
            loop(0, *indices_of(lengths), offsets.data_ptr(), m + 1)
        else:
            offsets[0] = 0
            scan()(view_of(lengths), view_of(offsets[1:]), None)
        return offsets

    return offsets_of


@routine
def add_up_lengths(job: _IndicesJob, control: Any) -> None:
    """Adds the lengths up on one thread."""
    offsets, total = pointer(job.offsets, INT64), 0
    offsets[0] = 0
    for i in range(job.indices.length):
        total += index_at(job.indices, i)
        offsets[i + 1] = total


@routine
def list_heads(job: _FlagsJob, control: Any) -> None:
    """One task lists the positions of one chunk's flags."""
    first_flag = path_of_flags(job.flag_counts, job.segments, int64(0)).first_flag
    flags = read_struct(job.flag_counts, FLAG_COUNTS)
    offsets = pointer(job.offsets, INT64)
    positions = stack(INT32, PADDED_TILE)
    for chunk in pool.claim_tasks(control, flags.num_chunks, 1):
        if chunk == 0:
            offsets[0] = 0
            for i in range(job.segments, job.length):
                offsets[i] = flags.n
        written = pointer(flags.counts, INT64)[chunk] + 1 - first_flag
        for start in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, flags.n), TILE):
            count = list_flags(flags, start, min(TILE, flags.n - start), start, positions)
            for i in range(min(count, job.segments - written)):
                offsets[written + i] = start + positions[i]
            written += count


@routine
def list_id_changes(job: _IndicesJob, control: Any) -> None:
    """One task finds where the ids rise in one chunk, and checks them."""
    offsets, (first, n) = pointer(job.offsets, INT64), without_padding(job.indices)
    for done in pool.claim_chunks(control, max(n - first, 1), _CHUNK):
        start = first + done
        previous = max(index_at(job.indices, start - 1), -1) if done else -1
        for i in range(start, min(start + _CHUNK, n)):
            current = index_at(job.indices, i)
            if current != previous or current < 0:
                if not previous < current < job.length - 1:
                    pool.report_bad_index(control)
                    return
                while previous < current:
                    previous += 1
                    offsets[previous] = i
        if start + _CHUNK >= n:
            for segment in range(previous + 1, job.length):
                offsets[segment] = n
