"""Reads and writes runs of a strided tensor of any dtype as contiguous runs of the accumulator type."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.simd.elements import convert
from mmvram_kernels.cpu.simd.llvm import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    address_of,
    advance,
    call_address,
    item_size,
    pointer,
    pointer_like,
)

BLOCK = 4096
"""The longest run: a few buffers of this length fit the L1 cache."""

ALONG_N, ALONG_INNER = 1, 2

# Narrower rows leave most of a vector empty; shorter lines cost more to set up than to process.
_NARROWEST_COLUMNS = 4
_SHORTEST_LINE = 16


class Stream(NamedTuple):
    """An [outer, n, inner] tensor. Strides are in bytes."""

    address: Address
    outer: int
    step: int
    inner: int
    run_step: int
    """The stride along a run: `step` for lines, `inner` for columns."""
    mover: int
    """Zero if runs can be used where they lie."""


NO_STREAM = Stream(0, 0, 0, 0, 0, 0)


def reader(tensor: Tensor, dtype: torch.dtype, axis: int = ALONG_N, reverse: bool = False) -> Stream:
    return _stream(tensor, tensor.dtype, dtype, axis, reverse)


def writer(tensor: Tensor, dtype: torch.dtype, axis: int = ALONG_N, reverse: bool = False) -> Stream:
    return _stream(tensor, dtype, tensor.dtype, axis, reverse)


def strides_of(tensor: Tensor) -> Stream:
    """For kernels that address elements themselves. A 1-D tensor serves every lane."""
    size, strides = tensor.element_size(), tensor.stride()
    outer, step, inner = strides if len(strides) == 3 else (0, strides[0], 0)
    return Stream(tensor.data_ptr(), outer * size, step * size, inner * size, 0, 0)


def _stream(tensor: Tensor, source: torch.dtype, target: torch.dtype, axis: int, reverse: bool) -> Stream:
    address, outer, step, inner, _, _ = strides_of(tensor)
    shape = tensor.shape if tensor.dim() == 3 else (1, tensor.shape[0], 1)
    if reverse:
        address, step = address + (shape[1] - 1) * step, -step
    run_step = step if axis == ALONG_N else inner
    in_place = source == target and (run_step == tensor.element_size() or shape[axis] == 1)
    mover = 0 if in_place else compiler.helper(move, source, target).address
    return Stream(address, outer, step, inner, run_step, mover)


def fill_outside(out: Tensor, first: int, last: int, value: int = 0) -> None:
    if last - first < out.shape[1]:
        for part in (out[:, :first], out[:, last:]):
            part.fill_(value) if value else part.zero_()


def lanes_swap(x: Tensor) -> bool:
    """Whether to exchange outer and inner, so that many short lines become the columns of a few rows."""
    outer, n, inner = x.shape
    return n < _SHORTEST_LINE and inner < _NARROWEST_COLUMNS <= outer


def run_axis(x: Tensor) -> int:
    """Vectors run along n (*lines*) or across lanes (*columns*), whichever suits x's layout."""
    lines = x.shape[2] < _NARROWEST_COLUMNS or (x.stride(1) == 1 and x.shape[1] >= _SHORTEST_LINE)
    return ALONG_N if lines else ALONG_INNER


@routine
def move(
    origin: int,
    origin_step: int,
    destination: int,
    destination_step: int,
    count: int,
    source: Any,
    target: Any,
) -> int:
    """Copies and converts. LLVM vectorises the four loops whose strides it knows."""
    read, write = pointer(origin, source), pointer(destination, target)
    if origin_step == item_size(read) and destination_step == item_size(write):
        for i in range(count):
            write[i] = convert(read[i], source, target)
    elif origin_step == -item_size(read) and destination_step == item_size(write):
        for i in range(count):
            write[i] = convert(read[-i], source, target)
    elif origin_step == item_size(read) and destination_step == -item_size(write):
        for i in range(count):
            write[-i] = convert(read[i], source, target)
    elif origin_step == 0 and destination_step == item_size(write) and count > 0:
        value = convert(read[0], source, target)
        for i in range(count):
            write[i] = value
    else:
        for i in range(count):
            value = convert(pointer(origin + i * origin_step, source)[0], source, target)
            pointer(destination + i * destination_step, target)[0] = value
    return 0


@inlined
def locate(stream: Stream, outer: int, position: int, inner: int) -> int:
    return stream.address + outer * stream.outer + position * stream.step + inner * stream.inner


@inlined
def fetch(stream: Stream, address: int, count: int, buffer: Any) -> Any:
    """A pointer to the run at `address`: the data itself, or its copy in `buffer`."""
    if stream.mover == 0:
        return pointer_like(address, buffer)
    call_address(stream.mover, address, stream.run_step, address_of(buffer), item_size(buffer), count)
    return buffer


@inlined
def reserve(stream: Stream, address: int, buffer: Any) -> Any:
    """Where to write the run that `commit` will then deliver to `address`."""
    return pointer_like(address, buffer) if stream.mover == 0 else buffer


@inlined
def commit(stream: Stream, address: int, count: int, buffer: Any) -> None:
    if stream.mover != 0:
        call_address(stream.mover, address_of(buffer), item_size(buffer), address, stream.run_step, count)


@inlined
def deliver(stream: Stream, address: int, count: int, buffer: Any) -> None:
    """Writes a run that is in `buffer`."""
    target = reserve(stream, address, buffer)
    for i in range(count if stream.mover == 0 else 0):
        target[i] = buffer[i]
    commit(stream, address, count, buffer)


@inlined
def _unbroken(stream: Stream, rows: int, width: int) -> bool:
    """Whether `rows` rows of `width` make one run. A line is rows of one."""
    return rows == 1 or stream.step == width * stream.run_step


@routine
def fetch_rows(stream: Stream, address: int, rows: int, width: int, buffer: Any) -> Any:
    """`fetch` for rows of `width`, laid end to end."""
    if _unbroken(stream, rows, width):
        return fetch(stream, address, rows * width, buffer)
    for row in range(rows):
        target = advance(buffer, row * width)
        source = fetch(stream, address + row * stream.step, width, target)
        for i in range(width if stream.mover == 0 else 0):
            target[i] = source[i]
    return buffer


@inlined
def reserve_rows(stream: Stream, address: int, rows: int, width: int, buffer: Any) -> Any:
    return reserve(stream, address, buffer) if _unbroken(stream, rows, width) else buffer


@routine
def commit_rows(stream: Stream, address: int, rows: int, width: int, buffer: Any) -> None:
    if _unbroken(stream, rows, width):
        commit(stream, address, rows * width, buffer)
    else:
        for row in range(rows):
            deliver(stream, address + row * stream.step, width, advance(buffer, row * width))
