"""Shares out the segments of contiguous rows. A task takes those that start in its chunk of one row."""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import launch
from mmvram_kernels.cpu.segments.indices import (
    NO_INDICES,
    Indices,
    check_order,
    ends_of,
    index_at,
    indices_of,
    lower_bound,
)
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, spill
from mmvram_kernels.cpu.tile.views import Strided

CHUNK = 16384


class Rows(NamedTuple):
    x: Address
    height: int
    n: int
    offsets: Indices
    """With none, each row is one segment."""
    flip: int
    """For `key_of`."""


class Selection(NamedTuple):
    """The job of a top-k. Each of x's sequences is one of its `rows`."""

    rows: Rows
    x: Strided
    out: Strided
    """The positions. The values lie in the same way."""
    values: Address
    filler: int
    k: int
    width: int
    """Of a column group."""
    room: int
    scratch: Address
    """For each thread that takes lines, `room` words and as many to spare."""


def rows_of(x: Tensor, offsets: Tensor | None, descending: bool) -> tuple[int, ...]:
    """The fields of a `Rows`."""
    return x.data_ptr(), *x.shape, *(NO_INDICES if offsets is None else indices_of(offsets)), -descending


def offsets_checker() -> int:
    return pool.worker(check_order)


@routine
def check_offsets(call: Any, rows: Rows, checker: int) -> None:
    if rows.offsets.length:
        ends_of(call, rows.offsets, rows.n)
        launch(call, checker, spill(rows.offsets), rows.offsets.length)


@inlined
def chunks_in_row(rows: Rows) -> int:
    return rows.n // CHUNK + 1 if rows.offsets.length else 1


@inlined
def tasks_per_claim(rows: Rows) -> int:
    return max(CHUNK // rows.n, 1)


@inlined
def segments_in(rows: Rows, chunk: int) -> tuple[int, int]:
    """The range of the segments that start in a chunk."""
    if not rows.offsets.length:
        return 0, 1
    last = rows.offsets.length - 1
    return lower_bound(rows.offsets, 0, last, chunk * CHUNK, 0), lower_bound(
        rows.offsets, 0, last, (chunk + 1) * CHUNK, 0
    )


@inlined
def bounds_of(rows: Rows, segment: int) -> tuple[int, int]:
    """A segment's start and stop. They lie within the row, even if the offsets have changed."""
    if not rows.offsets.length:
        return 0, rows.n
    stop = min(max(index_at(rows.offsets, segment + 1), 0), rows.n)
    return min(max(index_at(rows.offsets, segment), 0), stop), stop
