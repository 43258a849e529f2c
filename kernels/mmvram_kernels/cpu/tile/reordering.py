"""The converters that read and write a view through an order, so that no sorted copy is ever made.

Such a view reaches an entry with a negative address: minus that of a few words, which `interface.Reordered`
holds. Its `TileView` has made-up addresses, which only these converters understand. From the highest bits
down, they hold the position plus one, the outer index and the inner index.
"""

from typing import Any, NamedTuple

from numba import int64, uint64

from mmvram_kernels.cpu.runtime.compiler import blank
from mmvram_kernels.cpu.simd.elements import INT32, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    Address,
    advance,
    item_size,
    pointer,
    prefetch,
    read_struct,
)

# The words that `Reordered` fills in. `views.part_of` may change FIRST and DIRECTION.
DATA, ORDER, IS_WIDE, LENGTH, SIZE, FIRST, DIRECTION = range(7)
# The words that `views.tile_view` fills in: the data's steps, and the bit fields of a made-up address.
OUTER_STEP, STEP, INNER_STEP, OUTER_SHIFT, POSITION_SHIFT = range(7, 12)

_ROWS_AHEAD = 12
_MOST_PREFETCHED = 8 * CACHE_LINE


class _Order(NamedTuple):
    """The words up to INNER_STEP, read into registers."""

    data: Address
    address: Address
    """[length] int64 if `is_wide`, or else int32: positions in the data, below `size`."""
    is_wide: int
    length: int
    size: int
    first: int
    direction: int
    """Position i of the view is item first + direction * i of the order."""
    outer_step: int
    step: int
    inner_step: int


_ORDER = blank(_Order)


@inlined
def _row_offset(order: _Order, position: int) -> int:
    """Returns a position's offset in bytes. It stays inside the order and the data, whatever either holds."""
    i = min(max(order.first + order.direction * position, 0), order.length - 1)
    picked = pointer(order.address, INT64)[i] if order.is_wide else pointer(order.address, INT32)[i]
    return min(max(picked, 0), order.size - 1) * order.step


@inlined
def _span(order: _Order, position: int, count: int) -> tuple[int, int]:
    """The order's item for a position, and how many of `count` from there lie inside the order."""
    i = order.first + order.direction * position
    return i, (min(count, order.length - i if order.direction > 0 else i + 1) if 0 <= i < order.length else 0)


@inlined
def _offset(order: _Order, picks: Any, i: int) -> int:
    """`_row_offset`, for the items that follow one inside the order. It takes one comparison."""
    return int64(min(uint64(int64(picks[i * order.direction])), uint64(order.size - 1))) * order.step


@inlined
def _decoded(words: Any, address: int) -> tuple[int, int]:
    """Returns a made-up address's position, and the true address of its sequence's first element."""
    sequence = address & (1 << words[POSITION_SHIFT]) - 1
    outer = sequence >> words[OUTER_SHIFT]
    inner = sequence & (1 << words[OUTER_SHIFT]) - 1
    position = (address >> words[POSITION_SHIFT]) - 1
    return position, words[DATA] + outer * words[OUTER_STEP] + inner * words[INNER_STEP]


@inlined
def _prefetch_row(order: _Order, origin: int, position: int, count: int) -> None:
    ahead = origin + _row_offset(order, position + _ROWS_AHEAD)
    for line in range(0, min(count * order.inner_step, _MOST_PREFETCHED), CACHE_LINE):
        prefetch(ahead + line)


@routine
def gather(
    address: int, step: int, buffer: int, _: int, count: int, words_at: int, source: Any, target: Any
) -> int:
    """`views.convert_strided`, from a made-up address. A step of 1 goes along a row, and others along n."""
    order = read_struct(words_at, _ORDER)
    tile = pointer(buffer, target)
    position, origin = _decoded(pointer(words_at, INT64), address)
    if step != 1:
        first, inside = _span(order, position, count if order.is_wide else 0)
        picks = advance(pointer(order.address, INT64), first)
        for i in range(inside):
            tile[i] = convert(pointer(origin + _offset(order, picks, i), source)[0], source, target)
        for i in range(inside, count):
            tile[i] = convert(pointer(origin + _row_offset(order, position + i), source)[0], source, target)
        return 0
    _prefetch_row(order, origin, position, count)
    first = origin + _row_offset(order, position)
    row = pointer(first, source)
    if order.inner_step == item_size(row):
        for i in range(count):
            tile[i] = convert(row[i], source, target)
    else:
        for i in range(count):
            tile[i] = convert(pointer(first + i * order.inner_step, source)[0], source, target)
    return 0


@routine
def scatter(
    buffer: int, _: int, address: int, step: int, count: int, words_at: int, source: Any, target: Any
) -> int:
    """The reverse of `gather`: it copies from a buffer to a made-up address."""
    order = read_struct(words_at, _ORDER)
    tile = pointer(buffer, source)
    position, origin = _decoded(pointer(words_at, INT64), address)
    if step != 1:
        first, inside = _span(order, position, count if order.is_wide else 0)
        picks = advance(pointer(order.address, INT64), first)
        for i in range(inside):
            pointer(origin + _offset(order, picks, i), target)[0] = convert(tile[i], source, target)
        for i in range(inside, count):
            pointer(origin + _row_offset(order, position + i), target)[0] = convert(tile[i], source, target)
        return 0
    _prefetch_row(order, origin, position, count)
    first = origin + _row_offset(order, position)
    row = pointer(first, target)
    if order.inner_step == item_size(row):
        for i in range(count):
            row[i] = convert(tile[i], source, target)
    else:
        for i in range(count):
            pointer(first + i * order.inner_step, target)[0] = convert(tile[i], source, target)
    return 0
