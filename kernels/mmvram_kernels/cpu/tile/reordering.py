"""Reads and writes a view through an order, a run at a time, so that no sorted copy is ever made.

Such a view's address is minus that of a few words, which `interface.Reordered` holds. Its stream has made-up
addresses, whose bit fields are the position plus one, the outer index and the inner index.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime.compiler import blank
from mmvram_kernels.cpu.simd.elements import INT32, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, item_size, pointer, prefetch, read_struct

DATA, ORDER, IS_WIDE, COUNT, SIZE, FIRST, DIRECTION = range(7)
"""Position i is entry FIRST + DIRECTION * i of the order, which has COUNT entries below SIZE."""
OUTER_BYTES, STEP_BYTES, INNER_BYTES, OUTER_SHIFT, POSITION_SHIFT = range(7, 12)

_ROWS_AHEAD = 12
_MOST_PREFETCHED = 8 * CACHE_LINE


class _Order(NamedTuple):
    """The first of those words, in registers."""

    data: int
    address: int
    is_wide: int
    length: int
    size: int
    first: int
    direction: int
    outer_bytes: int
    step_bytes: int
    inner_bytes: int


_ORDER = blank(_Order)


@inlined
def _row_offset(order: _Order, position: int) -> int:
    """In bytes. It stays inside the order and the data, whatever either holds."""
    i = min(max(order.first + order.direction * position, 0), order.length - 1)
    picked = pointer(order.address, INT64)[i] if order.is_wide else pointer(order.address, INT32)[i]
    return min(max(picked, 0), order.size - 1) * order.step_bytes


@inlined
def _decoded(words: Any, address: int) -> tuple[int, int]:
    """The position, and the address of its lane's first element."""
    lane = address & (1 << words[POSITION_SHIFT]) - 1
    outer, inner = lane >> words[OUTER_SHIFT], lane & (1 << words[OUTER_SHIFT]) - 1
    return (address >> words[POSITION_SHIFT]) - 1, words[DATA] + outer * words[OUTER_BYTES] + inner * words[
        INNER_BYTES
    ]


@inlined
def _prefetch_row(order: _Order, lane: int, position: int, count: int) -> None:
    ahead = lane + _row_offset(order, position + _ROWS_AHEAD)
    for line in range(0, min(count * order.inner_bytes, _MOST_PREFETCHED), CACHE_LINE):
        prefetch(ahead + line)


@routine
def gather(
    address: int, step: int, buffer: int, _: int, count: int, words_at: int, source: Any, target: Any
) -> int:
    """`streams.move`, from a made-up address. A step of 1 runs along a row, and any other along a line."""
    order, run = read_struct(words_at, _ORDER), pointer(buffer, target)
    position, lane = _decoded(pointer(words_at, INT64), address)
    if step != 1:
        for i in range(count):
            run[i] = convert(pointer(lane + _row_offset(order, position + i), source)[0], source, target)
        return 0
    _prefetch_row(order, lane, position, count)
    first, stride = lane + _row_offset(order, position), order.inner_bytes
    row = pointer(first, source)
    if stride == item_size(row):
        for i in range(count):
            run[i] = convert(row[i], source, target)
    else:
        for i in range(count):
            run[i] = convert(pointer(first + i * stride, source)[0], source, target)
    return 0


@routine
def scatter(
    buffer: int, _: int, address: int, step: int, count: int, words_at: int, source: Any, target: Any
) -> int:
    """The same, to a made-up address."""
    order, run = read_struct(words_at, _ORDER), pointer(buffer, source)
    position, lane = _decoded(pointer(words_at, INT64), address)
    if step != 1:
        for i in range(count):
            pointer(lane + _row_offset(order, position + i), target)[0] = convert(run[i], source, target)
        return 0
    _prefetch_row(order, lane, position, count)
    first, stride = lane + _row_offset(order, position), order.inner_bytes
    row = pointer(first, target)
    if stride == item_size(row):
        for i in range(count):
            row[i] = convert(run[i], source, target)
    else:
        for i in range(count):
            pointer(first + i * stride, target)[0] = convert(run[i], source, target)
    return 0
