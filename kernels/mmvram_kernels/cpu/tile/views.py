"""Reads and writes tiles of a strided tensor of any dtype, as contiguous arrays of the accumulator's type.

A tile that already lies like that in memory is used where it is. Any other is copied through a buffer by a
*converter*. So a kernel reads with `fetch`, and writes between `reserve` and `commit`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.runtime.entries import linked
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, advance, call_address, item_size, pointer, pointer_like
from mmvram_kernels.cpu.simd.vectors import highest_bit
from mmvram_kernels.cpu.tile import reordering
from mmvram_kernels.interface import Reordered, View

TILE = 4096
"""The most elements in a tile. A few buffers of this length fit the L1 cache."""

WIDTH = 512
"""The most columns in a column group."""

WORD = 64
"""Marks, which are one bit for each element, come in words of this many."""

ALONG_N, ALONG_INNER = 1, 2

# Narrower rows leave most of a vector empty, and shorter lines cost more to set up than to process.
NARROWEST_COLUMNS = 4
SHORTEST_LINE = 16


class Strided(NamedTuple):
    """An `interface.View` as an entry takes it."""

    address: Address
    """It is 0 for an absent view, and negative for a reordered one: see `reordering`."""
    outer_stride: int
    stride: int
    inner_stride: int
    outer: int
    n: int
    inner: int


ABSENT = (0,) * len(Strided._fields)


def flat(view: View | None) -> tuple[int, ...]:
    """Returns the fields of a `Strided`."""
    return ABSENT if view is None else (view[0].data_ptr(),) + view[1:]  # noqa: RUF005  (it is quicker)


class TileView(NamedTuple):
    """An [outer, n, inner] tensor as a worker takes it, to read or write tiles. Its steps are in bytes."""

    address: Address
    outer_step: int
    step: int
    inner_step: int
    element_step: int
    """From one element of a `fetch` to the next: `step` for lines, and `inner_step` for columns."""
    converter: int
    """The helper that copies a tile to or from a buffer, or 0 if tiles can be used where they lie."""
    reordering: Address
    """The words of a reordered view, whose addresses are made up, or else 0."""


NO_VIEW = TileView(0, 0, 0, 0, 0, 0, 0)


class Access(NamedTuple):
    """How a planned step reads or writes one of its tensors."""

    item_size: int
    converts: int
    """Whether the stored dtype differs from the kernel's."""
    converter: int
    """The link to the converter for a strided view."""
    reorderer: int
    """The link to the converter for a reordered view."""


def reading(stored: torch.dtype | None, dtype: torch.dtype) -> Access:
    """Plans to read a tensor of the dtype `stored` as `dtype`. None stands for an absent tensor."""
    if stored is None:
        return Access(0, 0, 0, 0)
    converters = (compiler.helper(body, stored, dtype) for body in (convert_strided, reordering.gather))
    return Access(stored.itemsize, stored != dtype, *converters)


def writing(stored: torch.dtype, dtype: torch.dtype) -> Access:
    """Plans to write values of `dtype` to a tensor of the dtype `stored`."""
    converters = (compiler.helper(body, dtype, stored) for body in (convert_strided, reordering.scatter))
    return Access(stored.itemsize, stored != dtype, *converters)


class Geometry(NamedTuple):
    """How a kernel sees all of a call's tensors, which are [num_outer, any length, num_inner]."""

    num_outer: int
    num_inner: int
    swapped: int
    """Whether outer and inner are exchanged, so that many short lines become the columns of a few rows."""
    axis: int
    """ALONG_N if vectors lie along a sequence (*lines*), or ALONG_INNER if across sequences (*columns*)."""


LINES = Geometry(1, 1, 0, ALONG_N)
"""For a view that is read as lines whatever its layout. Its sizes suit one reordered sequence alone."""


@routine
def geometry_of(x: Strided) -> Geometry:
    """Chooses the geometry that suits x's layout."""
    if x.n < SHORTEST_LINE and x.inner < NARROWEST_COLUMNS <= x.outer:
        return Geometry(x.inner, x.outer, 1, ALONG_INNER)
    lines = x.inner < NARROWEST_COLUMNS or (x.stride == 1 and x.n >= SHORTEST_LINE)
    return Geometry(x.outer, x.inner, 0, ALONG_N if lines else ALONG_INNER)


@routine
def tile_view(call: Any, x: Strided, access: Access, geometry: Geometry) -> TileView:
    """Makes a worker's view of x. It links a converter only if x's dtype, strides or order need one."""
    size = access.item_size
    outer_step = x.outer_stride * size
    step = x.stride * size
    inner_step = x.inner_stride * size
    if geometry.swapped:
        outer_step, inner_step = inner_step, outer_step
    if x.address < 0:
        # The true steps go to the converter, and the view gets steps that pack coordinates into an address.
        words = pointer(-x.address, INT64)
        words[reordering.OUTER_STEP] = outer_step
        words[reordering.INNER_STEP] = inner_step
        words[reordering.STEP] = step
        shift = words[reordering.OUTER_SHIFT] = highest_bit(geometry.num_inner) + 1
        words[reordering.POSITION_SHIFT] = shift + highest_bit(geometry.num_outer) + 1
        step = 1 << words[reordering.POSITION_SHIFT]
        element_step = step if geometry.axis == ALONG_N else 1
        return TileView(step, 1 << shift, step, 1, element_step, linked(call, access.reorderer), -x.address)
    element_step = step if geometry.axis == ALONG_N else inner_step
    in_place = not access.converts and (element_step == size or (geometry.axis == ALONG_N and x.n == 1))
    converter = 0 if in_place else linked(call, access.converter)
    return TileView(x.address, outer_step, step, inner_step, element_step, converter, 0)


@inlined
def bare_view(x: Strided, size: int) -> TileView:
    """Makes a view for `locate` alone, for a kernel that reads elements of `size` bytes by itself."""
    return TileView(x.address, x.outer_stride * size, x.stride * size, x.inner_stride * size, 0, 0, 0)


@routine
def part_of(x: Strided, access: Access, first: int, last: int, reverse: int) -> Strided:
    """Narrows x to the positions in [first, last), backwards if `reverse`."""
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
        whole[:, : int(segments[0])] = value
        whole[:, int(segments[-1]) :] = value


@routine
def convert_strided(
    origin: int,
    origin_step: int,
    destination: int,
    destination_step: int,
    count: int,
    source: Any,
    target: Any,
) -> int:
    """The usual converter: copies `count` elements, from the dtype `source` to the dtype `target`.

    The common steps have loops of their own, which LLVM can vectorise.
    """
    read = pointer(origin, source)
    write = pointer(destination, target)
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
def locate(view: TileView, outer: int, position: int, inner: int) -> int:
    """Returns the address of an element."""
    return view.address + outer * view.outer_step + position * view.step + inner * view.inner_step


@inlined
def fetch(view: TileView, address: int, count: int, buffer: Any) -> Any:
    """Returns a pointer to the `count` elements from `address`: the data itself, or its copy in `buffer`."""
    if view.converter == 0:
        return pointer_like(address, buffer)
    call_address(
        view.converter, (address, view.element_step, buffer, item_size(buffer), count, view.reordering)
    )
    return buffer


@inlined
def reserve(view: TileView, address: int, buffer: Any) -> Any:
    """Returns where to write the elements that are meant for `address`: that very place, or `buffer`."""
    return pointer_like(address, buffer) if view.converter == 0 else buffer


@inlined
def commit(view: TileView, address: int, count: int, buffer: Any) -> None:
    """Completes a write that began with `reserve`, by copying the buffer out if it was used."""
    if view.converter != 0:
        call_address(
            view.converter, (buffer, item_size(buffer), address, view.element_step, count, view.reordering)
        )


@inlined
def deliver(view: TileView, address: int, count: int, buffer: Any) -> None:
    """Writes `count` elements that are already in `buffer`."""
    target = reserve(view, address, buffer)
    for i in range(count if view.converter == 0 else 0):
        target[i] = buffer[i]
    commit(view, address, count, buffer)


@inlined
def _unbroken(view: TileView, rows: int, width: int) -> bool:
    """Whether the rows lie end to end, so that one `fetch` takes them all. A line has rows of width 1."""
    return rows == 1 or view.step == width * view.element_step


@routine
def fetch_rows(view: TileView, address: int, rows: int, width: int, buffer: Any) -> Any:
    """`fetch` for several rows. It returns a pointer to a contiguous [rows, width]."""
    if _unbroken(view, rows, width):
        return fetch(view, address, rows * width, buffer)
    for row in range(rows):
        target = advance(buffer, row * width)
        source = fetch(view, address + row * view.step, width, target)
        for i in range(width if view.converter == 0 else 0):
            target[i] = source[i]
    return buffer


@inlined
def reserve_rows(view: TileView, address: int, rows: int, width: int, buffer: Any) -> Any:
    """`reserve` for a contiguous [rows, width]."""
    return reserve(view, address, buffer) if _unbroken(view, rows, width) else buffer


@routine
def commit_rows(view: TileView, address: int, rows: int, width: int, buffer: Any) -> None:
    """Completes a write that began with `reserve_rows`."""
    if _unbroken(view, rows, width):
        commit(view, address, rows * width, buffer)
    else:
        for row in range(rows):
            deliver(view, address + row * view.step, width, advance(buffer, row * width))
