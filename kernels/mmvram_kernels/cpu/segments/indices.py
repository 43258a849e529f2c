"""Reads, searches and checks offsets and ids: sorted arrays of int32 or int64."""

import ctypes
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import bad_index, entry, launch, plan_launch
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer, spill
from mmvram_kernels.interface import LARGEST_UNCHECKED_COUNT, BadIndexError, Step

LARGEST_INDEX = 2**63 - 1
_CHUNK = 32768


class Indices(NamedTuple):
    """A contiguous array of int64 if it is `wide`, and otherwise of int32."""

    address: Address
    length: int
    wide: int


NO_INDICES = Indices(0, 0, 0)


def indices_of(tensor: Tensor) -> tuple[int, int, bool]:
    """The fields of an `Indices`, for a contiguous tensor."""
    return tensor.data_ptr(), tensor.numel(), tensor.dtype is torch.int64


@inlined
def index_at(indices: Indices, i: int) -> int:
    return pointer(indices.address, INT64)[i] if indices.wide else pointer(indices.address, INT32)[i]


@routine
def lower_bound(indices: Indices, low: int, high: int, target: int, slope: int) -> int:
    """The first i in [low, high) with indices[i] + slope * i >= target, or `high`."""
    while low < high:
        middle = (low + high) >> 1
        below = index_at(indices, middle) + slope * middle < target
        low, high = (middle + 1, high) if below else (low, middle)
    return low


@routine
def ends_of(call: Any, indices: Indices, largest: int) -> tuple[int, int]:
    """The first and last entries, which must be in order and within [0, largest]. If not, it gives zeros."""
    first = index_at(indices, 0)
    last = index_at(indices, indices.length - 1)
    if 0 <= first <= last <= largest:
        return first, last
    return bad_index(call), 0


@routine
def without_padding(ids: Indices) -> tuple[int, int]:
    """The range that is left without the ids of -1 at either end."""
    first, last = 0, ids.length
    while first < last and index_at(ids, first) == -1:
        first += 1
    while first < last and index_at(ids, last - 1) == -1:
        last -= 1
    return first, last


def plan_last(dtype: torch.dtype, are_ids: bool) -> Step:
    """`step(indices)` gives the largest of offsets or ids, to size a result by. It waits for a GPU.

    The kernels check the order as they go. But a large result is not allocated before that has been checked.
    """
    size = dtype.itemsize
    word = ctypes.c_int64 if dtype == torch.int64 else ctypes.c_int32
    order_checker = functools.cache(plan_check_order)

    def last_of(indices: Tensor) -> int:
        # This is far quicker than indexing the tensor.
        last = word.from_address(indices.data_ptr() + (indices.numel() - 1) * indices.stride(0) * size).value
        if are_ids and last == -1:
            last = int(indices.max())
        if last > indices.numel() + LARGEST_UNCHECKED_COUNT:
            order_checker()(indices[indices != -1] if are_ids else indices.contiguous())
        return last

    return last_of


class _Plan(NamedTuple):
    check_order: int


def plan_check_order() -> Step:
    """`step(indices)` checks that offsets or ids, which come with no data, are sorted and not negative."""
    enter = entry(_check_sorted, _Plan(pool.worker(check_order)))
    return lambda indices: enter(*indices_of(indices))


@routine
def _check_sorted(plan: _Plan, indices: Indices, call: Any) -> int:
    ends_of(call, indices, LARGEST_INDEX)
    launch(call, plan.check_order, spill(indices), indices.length)
    return 0


@routine
def check_order(indices: Indices, control: Any) -> None:
    """One task checks that one chunk of the indices never falls."""
    for start in pool.claim_chunks(control, indices.length, _CHUNK):
        descents = 0
        for i in range(start + 1, min(start + _CHUNK + 1, indices.length)):
            descents += index_at(indices, i) < index_at(indices, i - 1)
        if descents:
            pool.report_bad_index(control)


class _Positions(NamedTuple):
    order: Address
    length: int
    size: int
    is_permutation: int


def plan_check_positions(dtype: torch.dtype, is_permutation: bool) -> Step:
    """`step(order, size)` checks that a contiguous order's entries are in [0, size)."""
    launch_job = plan_launch(check_positions, dtype)
    return lambda order, size: launch_job(0, order.data_ptr(), order.numel(), size, is_permutation)


@routine
def check_positions(job: _Positions, control: Any, element: Any) -> None:
    """A permutation has the sum and the sum of squares of 0 to n - 1. Few other orders do."""
    order = pointer(job.order, element)
    outside = False
    surplus = 0
    squares = 0
    for i in range(job.length):
        outside |= (order[i] < 0) | (order[i] >= job.size)
    for i in range(job.length if job.is_permutation else 0):
        surplus = surplus + order[i] - i
        squares = squares + (order[i] - i) * (order[i] + i)
    if outside or surplus or squares:
        pool.report_bad_index(control)


def plan_check_ends() -> Step:
    """`step(crow, stored)` checks that contiguous offsets cover all the stored entries."""

    def check_ends(crow: Tensor, stored: int) -> None:
        word = ctypes.c_int64 if crow.dtype is torch.int64 else ctypes.c_int32
        address = crow.data_ptr()
        last = word.from_address(address + crow.nbytes - ctypes.sizeof(word))
        if word.from_address(address).value != 0 or last.value != stored:
            raise BadIndexError

    return check_ends
