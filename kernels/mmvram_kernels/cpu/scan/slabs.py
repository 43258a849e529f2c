"""A *slab* is a few rows of a column group, which a kernel walks down a span at a time.

A span's running values stay in registers for a whole slab. A slab is at most a tile, so that memory is still
read nearly in order. Its elements keep their stored type, and only odd strides pass through a buffer.
"""

from typing import Any, NamedTuple

import torch

from mmvram_kernels.cpu.segments.heads import (
    NONE,
    TILE_WORDS,
    Heads,
    Marking,
    locate_flag,
    mark_flags,
    mark_heads,
)
from mmvram_kernels.cpu.simd.elements import INT16
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import address_of, advance, clear, item_size, pointer, pointer_like
from mmvram_kernels.cpu.simd.spans import (
    SPAN,
    convert_span,
    keep_rolled,
    load_span,
    prefetch_near,
    store_span,
)
from mmvram_kernels.cpu.simd.vectors import ceil_div, highest_bit
from mmvram_kernels.cpu.tile.tiling import Coords, locate_at
from mmvram_kernels.cpu.tile.views import (
    ALONG_INNER,
    TILE,
    WORD,
    Access,
    Geometry,
    Strided,
    TileView,
    commit_rows,
    fetch_rows,
    geometry_of,
    reading,
    writing,
)

WIDEST = 1024
"""The most columns in a column group."""
MARK_WORDS = 2 * TILE_WORDS
"""Room for a slab's marks, in which each row starts a word."""

# This many elements of each operand, and as many that are being prefetched, fit the L1 cache.
_USUAL_SLAB = 2048
_SMALLEST_CLAIM = 4 * TILE
# Two threads that write 16-bit numbers then share no cache line.
_NARROWEST_GROUP = 2 * SPAN
# In rows of other widths they must share some, which costs more than a second thread gains on a narrow group.
_NARROWEST_RAGGED = 12 * SPAN
# Sequences with fewer elements side by side cost more to set up than to gather across the outer dimension.
_SMALLEST_SLAB = 32


class Slab(NamedTuple):
    data: Any
    pitch: int


class Marks(NamedTuple):
    """An int16 for each span of each row of a slab, which marks the lanes in which no segment starts."""

    data: Any
    pitch: int
    span_stride: int


class Accesses(NamedTuple):
    x: Access
    out: Access


def stored_accesses(x: torch.dtype, out: torch.dtype) -> Accesses:
    return Accesses(as_stored(x), writing(out, out))


def as_stored(dtype: torch.dtype | None) -> Access:
    """Plans to read a tensor without converting it. None stands for an absent tensor."""
    return reading(dtype, dtype or torch.bool)


@routine
def slab_geometry(x: Strided, marking: Marking) -> Geometry:
    """`geometry_of`, but rows are taken whole however narrow they are, which reads memory once."""
    has_rows = x.address > 0 and x.inner > 1 and x.inner_stride == 1 and x.stride != 1
    if has_rows and x.n * x.inner >= _SMALLEST_SLAB and not marking.per_sequence:
        return Geometry(x.outer, x.inner, 0, ALONG_INNER)
    return geometry_of(x)


@inlined
def shared_width(geometry: Geometry, threads: int, widest: int) -> int:
    """Returns a width of column groups that shares the work evenly among the threads, where that pays."""
    groups = ceil_div(geometry.num_inner, widest)
    if geometry.num_outer < 2 * threads and geometry.num_outer % threads:
        most = geometry.num_inner // (_NARROWEST_RAGGED if geometry.num_inner % _NARROWEST_GROUP else 1)
        groups = max(min(ceil_div(groups, threads) * threads, most), groups)
    width = ceil_div(geometry.num_inner, groups * _NARROWEST_GROUP) * _NARROWEST_GROUP
    return min(width, min(widest, geometry.num_inner))


@inlined
def tasks_per_claim(rows: int, width: int) -> int:
    return max(_SMALLEST_CLAIM // (rows * width), 1)


@inlined
def slab_height(width: int) -> int:
    """It divides WORD, so that one word holds the heads of a slab's rows."""
    return min(max(1 << highest_bit(_USUAL_SLAB // width), TILE // WIDEST), WORD)


@inlined
def fetch_slab(view: TileView, corner: Coords, rows: int, width: int, buffer: Any) -> Slab:
    address = locate_at(view, corner)
    if view.converter == 0:
        return Slab(pointer_like(address, buffer), view.step // item_size(buffer))
    repeats = view.step == 0
    return Slab(fetch_rows(view, address, 1 if repeats else rows, width, buffer), 0 if repeats else width)


@inlined
def reserve_slab(view: TileView, corner: Coords, width: int, buffer: Any) -> Slab:
    if view.converter == 0:
        return Slab(pointer_like(locate_at(view, corner), buffer), view.step // item_size(buffer))
    return Slab(buffer, width)


@inlined
def commit_slab(view: TileView, corner: Coords, rows: int, width: int, buffer: Any) -> None:
    if view.converter != 0:
        commit_rows(view, locate_at(view, corner), rows, width, buffer)


@inlined
def from_column(slab: Slab, column: int) -> Slab:
    return Slab(advance(slab.data, column), slab.pitch)


@inlined
def below(slab: Slab) -> Slab:
    """Returns the slab without its first row."""
    return Slab(advance(slab.data, slab.pitch), slab.pitch)


@inlined
def read(slab: Slab, count: int, lead: int, stored: Any, element: Any) -> Any:
    """Loads a slab's first span, of at most `count` lanes. It prefetches the span `lead` rows further down.

    The processor cannot foresee those reads, since a column group may take only a part of each page.
    """
    prefetch_near(slab.data, lead * slab.pitch)
    return convert_span(load_span(slab.data, 0, count), stored, element)


@inlined
def write(slab: Slab, count: int, lead: int, span: Any, element: Any, stored: Any) -> None:
    """The reverse of `read`."""
    prefetch_near(slab.data, lead * slab.pitch)
    store_span(slab.data, 0, count, convert_span(span, element, stored))


@inlined
def mark_rows(heads: Heads, start: int, rows: int, bits: Any) -> None:
    """Fills `bits` with the heads that all the columns share in a tile of rows. Position 0 is one."""
    if heads.kind == NONE or heads.per_sequence:
        clear(bits, ceil_div(rows, WORD))
    else:
        mark_heads(heads, 0, 0, start, rows, bits)
    bits[0] |= start == 0


@routine
def _mark_by_sequence(heads: Heads, corner: Coords, rows: int, width: int, words: Any) -> None:
    pitch = ceil_div(width, WORD)
    for row in range(rows):
        own = advance(words, row * pitch)
        if corner.position + row > 0:
            flags = locate_flag(heads, corner.outer, corner.position + row, corner.inner)
            mark_flags(heads.view, flags, width, own)
        for word in range(pitch):
            keep_rolled()
            own[word] = ~own[word] if corner.position + row > 0 else 0


@inlined
def mark_slab(heads: Heads, corner: Coords, rows: int, width: int, shared: int, words: Any) -> Marks:
    """Makes a slab's marks in `words`. `shared` has a bit from `mark_rows` for each of its rows."""
    marks = pointer(address_of(words), INT16)
    if heads.per_sequence:
        _mark_by_sequence(heads, corner, rows, width, words)
        return Marks(marks, ceil_div(width, WORD) * (WORD // SPAN), 1)
    marks[0] = -1
    for row in range(rows if shared else 0):
        marks[row] = (shared >> row & 1) - 1
    return Marks(marks, 1 if shared else 0, 0)


@inlined
def mark_next(
    heads: Heads, corner: Coords, done: int, stop: int, rows: int, width: int, bits: Any, words: Any
) -> Marks:
    """`mark_slab`, for a walk down to `stop` that has passed `done` rows. It keeps `bits` up to date."""
    if done % TILE == 0:
        mark_rows(heads, corner.position, min(TILE, stop - corner.position), bits)
    return mark_slab(heads, corner, rows, width, bits[done % TILE // WORD] >> done % WORD, words)


@inlined
def marks_from(marks: Marks, column: int) -> Slab:
    """Returns the marks of the span that holds a column, row by row."""
    return Slab(advance(marks.data, column // SPAN * marks.span_stride), marks.pitch)
