"""Reads and writes runs of a strided tensor of any dtype as contiguous runs of the accumulator type."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.runtime.entries import linked
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    advance,
    call_address,
    item_size,
    pointer,
    pointer_like,
)
from mmvram_kernels.cpu.simd.vectors import highest_bit
from mmvram_kernels.cpu.tile import reordering
from mmvram_kernels.interface import Reordered, View

TILE = 4096
"""The longest run: a few buffers of this length fit the L1 cache."""

WORD = 64
"""Marks, one bit for each element, come in words of this many."""

ALONG_N, ALONG_INNER = 1, 2

# Narrower rows leave most of a vector empty; shorter lines cost more to set up than to process.
_NARROWEST_COLUMNS = 4
_SHORTEST_LINE = 16


class TileView(NamedTuple):
    """An [outer, n, inner] tensor. Strides are in bytes."""

    address: Address
    outer: int
    step: int
    inner: int
    element_step: int
    """The stride along a run: `step` for lines, `inner` for columns."""
    converter: int
    """Zero if runs can be used where they lie."""
    reordering: Address
    """Its words, if the addresses are made up."""


NO_VIEW = TileView(0, 0, 0, 0, 0, 0, 0)


class Strided(NamedTuple):
    """An `interface.View` as an entry takes it."""

    address: Address
    outer_stride: int
    stride: int
    inner_stride: int
    outer: int
    n: int
    inner: int


_ABSENT = (0,) * len(Strided._fields)


def flat(view: View | None) -> tuple[int, ...]:
    """The fields of a `Strided`."""
    return _ABSENT if view is None else (view[0].data_ptr(),) + view[1:]  # noqa: RUF005  (it is quicker)


class Access(NamedTuple):
    """How a planned step reads or writes one of its tensors."""

    item_size: int
    converts: int
    converter: int
    reorderer: int
    """These two are links."""


def reading(stored: torch.dtype | None, dtype: torch.dtype) -> Access:
    if stored is None:
        return Access(0, 0, 0, 0)
    movers = (compiler.helper(body, stored, dtype) for body in (move, reordering.gather))
    return Access(stored.itemsize, stored != dtype, *movers)


def writing(stored: torch.dtype, dtype: torch.dtype) -> Access:
    movers = (compiler.helper(body, dtype, stored) for body in (move, reordering.scatter))
    return Access(stored.itemsize, stored != dtype, *movers)


class Geometry(NamedTuple):
    """How a kernel sees a call's tensors, which are [outer, any length, inner]."""

    outer: int
    inner: int
    swapped: int
    """Whether outer and inner are exchanged, so that many short lines become the columns of a few rows."""
    axis: int
    """Vectors run along n (*lines*) or across lanes (*columns*)."""


LINES = Geometry(1, 1, 0, ALONG_N)


@routine
def geometry_of(x: Strided) -> Geometry:
    """The one that suits x's layout."""
    if x.n < _SHORTEST_LINE and x.inner < _NARROWEST_COLUMNS <= x.outer:
        return Geometry(x.inner, x.outer, 1, ALONG_INNER)
    lines = x.inner < _NARROWEST_COLUMNS or (x.stride == 1 and x.n >= _SHORTEST_LINE)
    return Geometry(x.outer, x.inner, 0, ALONG_N if lines else ALONG_INNER)


@routine
def tile_view(call: Any, x: Strided, access: Access, geometry: Geometry) -> TileView:
    size = access.item_size
    outer, step, inner = x.outer_stride * size, x.stride * size, x.inner_stride * size
    if geometry.swapped:
        outer, inner = inner, outer
    if x.address < 0:
        words = pointer(-x.address, INT64)
        words[reordering.OUTER_BYTES], words[reordering.INNER_BYTES] = outer, inner
        words[reordering.STEP_BYTES] = step
        shift = words[reordering.OUTER_SHIFT] = highest_bit(geometry.inner) + 1
        words[reordering.POSITION_SHIFT] = shift + highest_bit(geometry.outer) + 1
        step = 1 << words[reordering.POSITION_SHIFT]
        element_step = step if geometry.axis == ALONG_N else 1
        return TileView(step, 1 << shift, step, 1, element_step, linked(call, access.reorderer), -x.address)
    element_step = step if geometry.axis == ALONG_N else inner
    in_place = not access.converts and (element_step == size or (geometry.axis == ALONG_N and x.n == 1))
    return TileView(
        x.address, outer, step, inner, element_step, 0 if in_place else linked(call, access.converter), 0
    )


@inlined
def bare_view(x: Strided, size: int) -> TileView:
    """For kernels that address elements themselves."""
    return TileView(x.address, x.outer_stride * size, x.stride * size, x.inner_stride * size, 0, 0, 0)


@routine
def part_of(x: Strided, access: Access, first: int, last: int, reverse: int) -> Strided:
    """The positions from `first` up to `last`, in the order of a scan."""
    if x.address < 0:
        words = pointer(-x.address, INT64)
        words[reordering.FIRST], words[reordering.DIRECTION] = (last - 1, -1) if reverse else (first, 1)
        return Strided(x.address, x.outer_stride, x.stride, x.inner_stride, x.outer, last - first, x.inner)
    address = x.address + (last - 1 if reverse else first) * x.stride * access.item_size
    stride = -x.stride if reverse else x.stride
    return Strided(address, x.outer_stride, stride, x.inner_stride, x.outer, last - first, x.inner)


def fill_outside(out: View, segments: Tensor, value: int = 0, are_ids: bool = False) -> None:
    """Fills the elements that are in no segment. Torch does it, on all its threads."""
    source: Any = out.tensor
    if are_ids:
        out.strided().masked_fill_(segments[:, None] < 0, value)
    elif type(source) is Reordered:
        outside = torch.cat([source.order[: int(segments[0])], source.order[int(segments[-1]) :]])
        out._replace(tensor=source.tensor).strided().index_fill_(1, outside.long(), value)
    else:
        whole = out.strided()
        whole[:, : int(segments[0])], whole[:, int(segments[-1]) :] = value, value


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
def locate(stream: TileView, outer: int, position: int, inner: int) -> int:
    return stream.address + outer * stream.outer + position * stream.step + inner * stream.inner


@inlined
def fetch(stream: TileView, address: int, count: int, buffer: Any) -> Any:
    """A pointer to the run at `address`: the data itself, or its copy in `buffer`."""
    if stream.converter == 0:
        return pointer_like(address, buffer)
    call_address(
        stream.converter, (address, stream.element_step, buffer, item_size(buffer), count, stream.reordering)
    )
    return buffer


@inlined
def reserve(stream: TileView, address: int, buffer: Any) -> Any:
    """Where to write the run that `commit` will then deliver to `address`."""
    return pointer_like(address, buffer) if stream.converter == 0 else buffer


@inlined
def commit(stream: TileView, address: int, count: int, buffer: Any) -> None:
    if stream.converter != 0:
        call_address(
            stream.converter,
            (buffer, item_size(buffer), address, stream.element_step, count, stream.reordering),
        )


@inlined
def deliver(stream: TileView, address: int, count: int, buffer: Any) -> None:
    """Writes a run that is in `buffer`."""
    target = reserve(stream, address, buffer)
    for i in range(count if stream.converter == 0 else 0):
        target[i] = buffer[i]
    commit(stream, address, count, buffer)


@inlined
def _unbroken(stream: TileView, rows: int, width: int) -> bool:
    """Whether `rows` rows of `width` make one run. A line is rows of one."""
    return rows == 1 or stream.step == width * stream.element_step


@routine
def fetch_rows(stream: TileView, address: int, rows: int, width: int, buffer: Any) -> Any:
    """`fetch` for rows of `width`, laid end to end."""
    if _unbroken(stream, rows, width):
        return fetch(stream, address, rows * width, buffer)
    for row in range(rows):
        target = advance(buffer, row * width)
        source = fetch(stream, address + row * stream.step, width, target)
        for i in range(width if stream.converter == 0 else 0):
            target[i] = source[i]
    return buffer


@inlined
def reserve_rows(stream: TileView, address: int, rows: int, width: int, buffer: Any) -> Any:
    return reserve(stream, address, buffer) if _unbroken(stream, rows, width) else buffer


@routine
def commit_rows(stream: TileView, address: int, rows: int, width: int, buffer: Any) -> None:
    if _unbroken(stream, rows, width):
        commit(stream, address, rows * width, buffer)
    else:
        for row in range(rows):
            deliver(stream, address + row * stream.step, width, advance(buffer, row * width))
