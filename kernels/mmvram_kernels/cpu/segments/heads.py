"""Turns any description of segments into bits, a tile at a time: bit i is set where a segment starts.

Positions count in the direction of the scan. A reverse scan starts a segment just below each flag.
"""

from typing import Any, NamedTuple

import torch
from numba import int64

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import launch, linked
from mmvram_kernels.cpu.segments.indices import (
    LARGEST_INDEX,
    Indices,
    check_order,
    ends_of,
    index_at,
    lower_bound,
    without_padding,
)
from mmvram_kernels.cpu.simd.elements import BYTE, INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    advance,
    call_address,
    clear,
    pointer,
    prefetch_onward,
    spill,
    stack,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div, highest_bit, lowest_bit, nonzero_bits
from mmvram_kernels.cpu.tile.views import (
    LINES,
    NO_VIEW,
    TILE,
    WORD,
    Access,
    Geometry,
    Strided,
    TileView,
    fetch,
    locate,
    part_of,
    reading,
    tile_view,
)
from mmvram_kernels.interface import Segments

NONE, FLAGS, OFFSETS, IDS, PERIODIC = range(5)
TILE_WORDS = TILE // WORD
_PADDED_TILE = TILE + WORD
LONGEST_MARKED = 4 * TILE
_OFFSETS_AT_ONCE = 128


_KINDS = {"flags": FLAGS, "sequence flags": FLAGS, "offsets": OFFSETS, "ids": IDS}


class Heads(NamedTuple):
    """A scan's segments, as its workers take them."""

    kind: int
    marker: int
    """The helper that `mark_heads` calls."""
    view: TileView
    """Flags or ids."""
    offsets: Indices
    origin: int
    """The offset at position 0; for PERIODIC heads, their period."""
    reverse: int
    per_sequence: int


class Marking(NamedTuple):
    """A scan's segments and direction, as planned."""

    kind: int
    marker: int
    access: Access
    check_order: int
    reverse: int
    per_sequence: int


class _Range(NamedTuple):
    start: int
    stop: int


def reading_flags(dtype: torch.dtype) -> Access:
    """Reads flags as bytes that are zero or not."""
    return reading(dtype, dtype if dtype.itemsize == 1 else torch.bool)


def plan_marking(segments: Segments | None, reverse: bool) -> Marking:
    if segments is None:
        return Marking(NONE, 0, reading(None, torch.bool), 0, reverse, False)
    kind = _KINDS[segments.kind]
    marker = compiler.helper({FLAGS: _mark_by_flags, OFFSETS: _mark_by_offsets, IDS: _mark_by_ids}[kind])
    access = reading_flags(segments.dtype) if kind == FLAGS else reading(segments.dtype, torch.int64)
    return Marking(kind, marker, access, pool.worker(check_order), reverse, segments.kind == "sequence flags")


@routine
def heads_of(call: Any, marking: Marking, given: Strided, geometry: Geometry, n: int, checks: int) -> tuple:
    """Gives the heads, and the range that they cover. With `checks`, the worker checks offsets."""
    first, last, view = 0, n, NO_VIEW
    indices = Indices(given.address, given.n, marking.access.item_size >> 3)
    if marking.kind == OFFSETS:
        first, last = ends_of(call, indices, n)
    elif marking.kind != NONE:
        if marking.kind == IDS:
            first, last = without_padding(indices)
            indices = Indices(given.address + first * marking.access.item_size, last - first, indices.wide)
        scanned = part_of(given, marking.access, first, last, marking.reverse)
        view = tile_view(call, scanned, marking.access, geometry if marking.per_sequence else LINES)
    if marking.kind == IDS and first < last:
        ends_of(call, indices, int64(LARGEST_INDEX))
    if marking.kind == IDS or (marking.kind == OFFSETS and not (checks and first < last)):
        launch(call, marking.check_order, spill(indices), indices.length)
    marker = linked(call, marking.marker) if marking.kind else 0
    origin = last if marking.reverse else first
    return (
        Heads(marking.kind, marker, view, indices, origin, marking.reverse, marking.per_sequence),
        first,
        last,
    )


@inlined
def pack_bits(flags: Any, count: int, bits: Any) -> None:
    """Sets a bit for each byte that is not zero. Bits past `count` in the last word are zero."""
    whole = count // WORD
    for word in range(whole):
        prefetch_onward(advance(flags, word * WORD), WORD)
        bits[word] = nonzero_bits(flags, word * WORD)
    if count > whole * WORD:
        last = 0
        for i in range(count - whole * WORD):
            last |= (flags[whole * WORD + i] != 0) << i
        bits[whole] = last


@routine
def mark_flags(flags: TileView, address: int, count: int, bits: Any) -> None:
    """Fills `bits` from the `count` flags at `address`."""
    pack_bits(fetch(flags, address, count, stack(BYTE, TILE)), count, bits)


@inlined
def locate_flag(heads: Heads, outer: int, position: int, inner: int) -> int:
    """In reverse, position p takes the flag of element n - p, and position 0 has none."""
    return locate(heads.view, outer, position - heads.reverse, inner)


@inlined
def _scatter_marks(offsets: Any, low: int, high: int, zero_at: int, sign: int, marks: Any) -> None:
    for i in range(low, high):
        marks[sign * (offsets[i] - zero_at) & LONGEST_MARKED - 1] = 1


@inlined
def _mark_range(
    offsets: Any, marked: _Range, checked: _Range, zero_at: int, reverse: int, marks: Any
) -> bool:
    """Marks the positions of the `marked` offsets. It returns whether the `checked` ones are in order."""
    descents = 0
    for group in range(checked.start, checked.stop, _OFFSETS_AT_ONCE):
        prefetch_onward(advance(offsets, group), _OFFSETS_AT_ONCE)
        stop = min(group + _OFFSETS_AT_ONCE, checked.stop)
        for i in range(max(group, 1), stop):
            descents |= offsets[i] < offsets[i - 1]
        if reverse:
            _scatter_marks(offsets, max(group, marked.start), min(stop, marked.stop), zero_at, -1, marks)
        else:
            _scatter_marks(offsets, max(group, marked.start), min(stop, marked.stop), zero_at, 1, marks)
    return descents == 0


@routine
def _mark_by_offsets(heads: Heads, _outer: int, _inner: int, start: int, count: int, bits_at: int) -> bool:
    """A search's result never falls as its target rises, so the ranges cover the offsets, sorted or not."""
    offsets = heads.offsets
    marks = stack(BYTE, LONGEST_MARKED)
    bits = pointer(bits_at, INT64)
    zero_at = heads.origin - start if heads.reverse else heads.origin + start
    lowest = zero_at - count + 1 if heads.reverse else zero_at
    low = lower_bound(offsets, 0, offsets.length, lowest, 0)
    high = lower_bound(offsets, 0, offsets.length, lowest + count, 0)
    at_first = lowest <= index_at(offsets, 0) + 1
    at_last = lowest + count >= index_at(offsets, offsets.length - 1)
    checked = _Range(0 if at_first else low, offsets.length if at_last else high)
    padded = count + WORD - 1 & -WORD
    if low == high and checked.start == checked.stop:
        clear(bits, padded // WORD)
        return True
    clear(marks, padded)
    if offsets.wide:
        ordered = _mark_range(
            pointer(offsets.address, INT64), _Range(low, high), checked, zero_at, heads.reverse, marks
        )
    else:
        ordered = _mark_range(
            pointer(offsets.address, INT32), _Range(low, high), checked, zero_at, heads.reverse, marks
        )
    for word in range(padded // WORD):
        bits[word] = nonzero_bits(marks, word * WORD)
    return ordered


@routine
def _mark_by_flags(heads: Heads, outer: int, inner: int, start: int, count: int, bits_at: int) -> bool:
    bits = pointer(bits_at, INT64)
    if not (heads.reverse and start == 0):
        mark_flags(heads.view, locate_flag(heads, outer, start, inner), count, bits)
        return True
    marks = stack(BYTE, _PADDED_TILE)
    clear(marks, count + WORD)
    flags = fetch(heads.view, locate_flag(heads, outer, 1, inner), count - 1, advance(marks, 1))
    for i in range(count - 1):
        marks[i + 1] = flags[i]
    pack_bits(marks, (count + WORD - 1) & -WORD, bits)
    return True


@routine
def _mark_by_ids(heads: Heads, _outer: int, _inner: int, start: int, count: int, bits_at: int) -> bool:
    marks = stack(BYTE, _PADDED_TILE)
    skip = 1 if start == 0 else 0
    clear(marks, count + WORD)
    address = locate(heads.view, 0, start + skip - 1, 0)
    ids = fetch(heads.view, address, count - skip + 1, stack(INT64, _PADDED_TILE))
    for i in range(count - skip):
        marks[skip + i] = ids[i] != ids[i + 1]
    pack_bits(marks, (count + WORD - 1) & -WORD, pointer(bits_at, INT64))
    return True


@inlined
def mark_heads(heads: Heads, outer: int, inner: int, start: int, count: int, bits: Any) -> int:
    """Fills `bits` for `count` positions: at most TILE, or by offsets LONGEST_MARKED.

    The bit of position 0 means nothing. It gives 0 if those positions' offsets are out of order.
    """
    if heads.kind == NONE:
        clear(bits, ceil_div(count, WORD))
        return 1
    return call_address(heads.marker, (heads, outer, inner, start, count, bits))


@inlined
def first_head(bits: Any, count: int) -> int:
    """The first marked position, or `count`."""
    for word in range((count + WORD - 1) // WORD):
        if bits[word]:
            return word * WORD + lowest_bit(bits[word])
    return count


@inlined
def last_head(bits: Any, count: int) -> int:
    """The last marked position, or -1."""
    for word in range((count - 1) // WORD, -1, -1):
        if bits[word]:
            return word * WORD + highest_bit(bits[word])
    return -1
