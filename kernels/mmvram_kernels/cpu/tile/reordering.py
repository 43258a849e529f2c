"""Reads and writes a view through an order, a run at a time, so that no sorted copy is ever made.

Such a view's address is minus that of a few words, which `interface.Reordered` holds. Its stream has made-up
addresses, whose bit fields are the position plus one, the outer index and the inner index.
"""

from typing import Any

from mmvram_kernels.cpu.simd.elements import INT32, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import CACHE_LINE, item_size, pointer, prefetch

DATA, ORDER, IS_WIDE, COUNT, SIZE, FIRST, DIRECTION = range(7)
"""Position i of the stream is entry FIRST + DIRECTION * i of the order, which has COUNT entries below SIZE."""
OUTER_BYTES, STEP_BYTES, INNER_BYTES, OUTER_SHIFT, POSITION_SHIFT = range(7, 12)

# A row, or a line's element, is asked for this many positions before it is needed.
_ROWS_AHEAD, _ELEMENTS_AHEAD = 12, 32
_MOST_PREFETCHED = 8 * CACHE_LINE


@inlined
def _row_offset(words: Any, position: int) -> int:
    """In bytes. It stays inside the order and the data, whatever either holds."""
    i, order = min(max(words[FIRST] + words[DIRECTION] * position, 0), words[COUNT] - 1), words[ORDER]
    picked = pointer(order, INT64)[i] if words[IS_WIDE] else pointer(order, INT32)[i]
    return min(max(picked, 0), words[SIZE] - 1) * words[STEP_BYTES]


@inlined
def _decoded(words: Any, address: int) -> tuple[int, int]:
    """The position, and the address of its lane's first element."""
    lane = address & (1 << words[POSITION_SHIFT]) - 1
    outer, inner = lane >> words[OUTER_SHIFT], lane & (1 << words[OUTER_SHIFT]) - 1
    return (address >> words[POSITION_SHIFT]) - 1, words[DATA] + outer * words[OUTER_BYTES] + inner * words[
        INNER_BYTES
    ]


@inlined
def _prefetch_row(words: Any, lane: int, position: int, count: int) -> None:
    ahead = lane + _row_offset(words, position + _ROWS_AHEAD)
    for line in range(0, min(count * words[INNER_BYTES], _MOST_PREFETCHED), CACHE_LINE):
        prefetch(ahead + line)


@routine
def gather(
    address: int, step: int, buffer: int, _: int, count: int, words_at: int, source: Any, target: Any
) -> int:
    """`streams.move`, from a made-up address. A step of 1 runs along a row, and any other along a line."""
    words, run = pointer(words_at, INT64), pointer(buffer, target)
    position, lane = _decoded(words, address)
    if step != 1:
        for i in range(count):
            prefetch(lane + _row_offset(words, position + i + _ELEMENTS_AHEAD))
            run[i] = convert(pointer(lane + _row_offset(words, position + i), source)[0], source, target)
        return 0
    _prefetch_row(words, lane, position, count)
    first, stride = lane + _row_offset(words, position), words[INNER_BYTES]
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
    words, run = pointer(words_at, INT64), pointer(buffer, source)
    position, lane = _decoded(words, address)
    if step != 1:
        for i in range(count):
            pointer(lane + _row_offset(words, position + i), target)[0] = convert(run[i], source, target)
        return 0
    _prefetch_row(words, lane, position, count)
    first, stride = lane + _row_offset(words, position), words[INNER_BYTES]
    row = pointer(first, target)
    if stride == item_size(row):
        for i in range(count):
            row[i] = convert(run[i], source, target)
    else:
        for i in range(count):
            pointer(first + i * stride, target)[0] = convert(run[i], source, target)
    return 0
