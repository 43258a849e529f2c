"""Reads, searches and checks offsets and ids: sorted arrays of int32 or int64."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.llvm import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, pointer
from mmvram_kernels.interface import BadIndexError

_CHUNK = 32768


class Indices(NamedTuple):
    address: Address
    length: int
    wide: int


NO_INDICES = Indices(0, 0, 0)


def indices_of(tensor: Tensor) -> Indices:
    return Indices(tensor.data_ptr(), tensor.shape[0], tensor.dtype == torch.int64)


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


def ends_of(tensor: Tensor, largest: int) -> tuple[int, int]:
    """The first and last entries, which must be in order and within [0, largest]."""
    size, address = tensor.element_size(), tensor.data_ptr()
    first, last = pool.peek(address, size), pool.peek(address + (tensor.shape[0] - 1) * size, size)
    if not 0 <= first <= last <= largest:
        raise BadIndexError
    return first, last


def last_of(indices: Tensor) -> int:
    size = indices.element_size()
    return pool.peek(indices.data_ptr() + (indices.shape[0] - 1) * indices.stride(0) * size, size)


def check_offsets(offsets: Tensor) -> None:
    ends_of(offsets, 2**63)
    require_sorted(offsets)


def require_sorted(tensor: Tensor) -> None:
    pool.run(check_order, indices_of(tensor), len(tensor))


@routine
def check_order(indices: Indices, control: Any) -> None:
    for start in pool.share_runs(control, indices.length, _CHUNK):
        descents = 0
        for i in range(start + 1, min(start + _CHUNK + 1, indices.length)):
            descents += index_at(indices, i) < index_at(indices, i - 1)
        if descents:
            pool.report_bad_index(control)
