"""Lists where a tile's rows lie, and fetches their weights."""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.runtime.entries import linked
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import Address, address_of, advance, call_address, pointer
from mmvram_kernels.cpu.simd.strips import MOST_AHEAD, Weighting
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    ALONG_N,
    Access,
    Geometry,
    Strided,
    TileView,
    fetch_rows,
    locate,
    reading,
    tile_view,
)
from mmvram_kernels.interface import Reordered, View, packed_view
from mmvram_kernels.memory import empty

# A tile's rows are visited once for each strip, each time with nothing prefetched at first.
_TILE_ELEMENTS = 1 << 18
_FEWEST_ROWS, _MOST_ROWS = 32, 4096


class Picked(NamedTuple):
    """A view with contiguous rows, as a worker takes it. Its steps are in bytes."""

    address: Address
    outer_step: int
    step: int
    order: Indices
    """If it has an address, row i is row order[i] of the data."""
    lowest: int
    size: int
    """The order's entries must be in [lowest, size)."""


NOTHING_PICKED = (0,) * 8


def picked(view: View, item_size: int) -> tuple[int, ...]:
    """The fields of a `Picked`."""
    data: Any
    data, outer_stride, stride, _, _, _, _ = view
    if type(data) is not Reordered:
        return data.data_ptr(), outer_stride * item_size, stride * item_size, 0, 0, 0, 0, 0
    steps = outer_stride * item_size, stride * item_size
    return data.tensor.data_ptr(), *steps, *indices_of(data.order), -data.pads, data.size


def has_rows(view: View) -> bool:
    """Whether each row is contiguous."""
    return view[3] == 1 or view[6] == 1


def packed_like(view: View) -> View:
    """A temporary of the view's shape and type, which is not reordered."""
    return packed_view(empty(view.tensor, view[4:], view.tensor.dtype), *view[4:])


def with_rows(view: View) -> View:
    """The view itself if its rows are contiguous, and otherwise a copy."""
    if has_rows(view):
        return view
    (copy := packed_like(view)).strided().copy_(view.strided())
    return copy


@inlined
def _list_picks(rows: Picked, order: Any, count: int, addresses: Any) -> bool:
    is_bad = False
    for i in range(count):
        is_bad |= (order[i] < rows.lowest) | (order[i] >= rows.size)
        addresses[i] = rows.address + order[i] * rows.step if order[i] >= 0 else 0
    return not is_bad


@separate
def list_rows(rows: Picked, start: int, count: int, addresses: Any) -> bool:
    """Lists `count` rows, with 0 for an entry of -1 in the order. It returns False if an entry is bad."""
    if not rows.order.address:
        for i in range(count):
            addresses[i] = rows.address + (start + i) * rows.step
        return True
    if rows.order.wide:
        return _list_picks(rows, advance(pointer(rows.order.address, INT64), start), count, addresses)
    return _list_picks(rows, advance(pointer(rows.order.address, INT32), start), count, addresses)


@inlined
def picks_of(order: Indices, start: int, count: int, buffer: Any) -> int:
    """The address of some entries as int64s, and of enough more to prefetch by. They are not checked."""
    if order.wide and start + count + MOST_AHEAD <= order.length:
        return order.address + 8 * start
    narrow, wide = (
        advance(pointer(order.address, INT32), start),
        advance(pointer(order.address, INT64), start),
    )
    for i in range(min(count + MOST_AHEAD, order.length - start)):
        buffer[i] = wide[i] if order.wide else narrow[i]
    return address_of(buffer)


@inlined
def rows_in_tile(columns: int) -> int:
    return min(max(_TILE_ELEMENTS // columns, _FEWEST_ROWS), _MOST_ROWS)


class PlannedWeights(NamedTuple):
    access: Access
    fetcher: int


class Weights(NamedTuple):
    view: TileView
    by_element: int
    fetcher: int
    """The helper `_fetch`, or 0 if there are no weights."""


def weighting_of(weights: View | None) -> Weighting:
    return "none" if weights is None else "by element" if weights[3] else "by row"


def plan_weights(stored: torch.dtype | None, dtype: torch.dtype) -> PlannedWeights:
    return PlannedWeights(reading(stored, dtype), compiler.helper(_fetch, dtype))


@routine
def weights_of(call: Any, plan: PlannedWeights, given: Strided) -> Weights:
    by_element = given.inner_stride != 0
    geometry = Geometry(given.outer, given.inner, 0, ALONG_INNER if by_element else ALONG_N)
    view = tile_view(call, given, plan.access, geometry)
    return Weights(view, by_element, linked(call, plan.fetcher) if given.address else 0)


@inlined
def fetch_weights(
    weights: Weights, outer: int, start: int, column: int, rows: int, width: int, buffer: Any
) -> int:
    """Returns the address of `rows` weights in the type to compute in, or of [rows, width] by element."""
    if not weights.fetcher:
        return 0
    address = locate(weights.view, outer, start, column)
    return call_address(
        weights.fetcher, (weights.view, address, rows, width if weights.by_element else 1, buffer)
    )


@routine
def _fetch(view: TileView, address: int, rows: int, width: int, buffer: int, element: Any) -> int:
    return address_of(fetch_rows(view, address, rows, width, pointer(buffer, element)))
