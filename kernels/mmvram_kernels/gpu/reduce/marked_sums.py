"""The sums of one tile of a line whose segments are marked on each element, by flags or by ids.

Each function scans the tile and stores the scan wherever a segment ends. It returns the tile's
`first_partial`, `carry_out` and `has_end`, as `reduce` explains them.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.gpu.tile.tile_scan import scan_tile
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.gpu.tile.words import WORD

_PAIR = tl.constexpr(2 * WORD.value)
"""The bits of two words, which are one warp's rows."""


@triton.jit
def by_flags(
    terms: tl.tensor,
    flags: Description,
    out: Strided,
    coords: Coords,
    chunk: tl.tensor,
    n: tl.tensor,
    before: tl.tensor,  # the segments that start before the tile
    through: tl.tensor,  # and those that start before its end
    nothing: tl.tensor,  # [1, 1] zero, in the type to add in
    CONFIG: tl.constexpr,
) -> tuple:
    """Sums by flags. The paper's COMPRESS finds each sum's place by counting the flags as bits."""
    ROWS: tl.constexpr = CONFIG.rows
    start = chunk * ROWS
    stop = (chunk + 1) * ROWS
    pair = tl.arange(0, ROWS // _PAIR)
    heads = words.load(flags, start, n, ROWS)
    scanned = scan_tile(terms, heads, nothing, CONFIG.s, "sum", CONFIG.subtracts)

    low, high = vcu.unzip(heads)
    following = (pair + 1) * _PAIR
    exists = following < tl.minimum(tiles.rows_before(n, start, ROWS), ROWS)
    is_head = tl.load(flags.data + (start + following) * flags.stride, exists, 0) != 0
    ends = low >> 1 | high << (WORD - 1) | is_head.to(tl.int32) << (_PAIR - 1)
    counts = words.count(ends)
    bit = 1 << tl.arange(0, _PAIR)[None, :]
    ranks = (tl.cumsum(counts, 0) - counts)[:, None] + words.count(ends[:, None] & (bit - 1))
    first_segment = (
        before - 1 + ((tl.load(flags.data + start * flags.stride) != 0) | (chunk == 0)).to(tl.int64)
    )
    tiles.scatter_line(
        out, coords, first_segment, ranks, tl.reshape(scanned, ranks.shape), ends[:, None] & bit != 0
    )

    last = vcu.row_at(scanned, ROWS - 1)
    is_closed = tl.load(flags.data + stop * flags.stride, stop < n, 1) != 0
    tiles.store_row(out, coords, tl.where(is_closed, through - 1, -1), last)
    first_end = tl.min(tl.where(ends != 0, pair * _PAIR + words.count(~ends & (ends - 1)), ROWS - 1))
    return vcu.row_at(scanned, first_end), tl.where(is_closed, 0, last), is_closed | (first_end < ROWS - 1)


@triton.jit
def ids_are_ordinary(
    ids: Description, start: tl.tensor, n: tl.tensor, num_segments: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """Whether the tile's ids and the next one exist, are sorted, and are in range."""
    is_ordinary = start + ROWS < n
    if is_ordinary:
        own, rows = ids.data + start, tl.arange(0, ROWS)
        is_ordinary = (tl.load(own) >= 0) & (tl.load(own + ROWS) < num_segments)
        is_ordinary &= tl.max((tl.load(own + rows) > tl.load(own + rows + 1)).to(tl.int32)) == 0
    return is_ordinary


@triton.jit
def by_ids(
    terms: tl.tensor,
    ids: Description,
    out: Strided,
    coords: Coords,
    start: tl.tensor,
    nothing: tl.tensor,
    CONFIG: tl.constexpr,
) -> tuple:
    """Sums by ids, for a tile that passes `ids_are_ordinary`."""
    ROWS: tl.constexpr = CONFIG.rows
    own, rows = ids.data + start, tl.arange(0, ROWS)
    segment = tl.load(own + rows)
    heads = (segment != tl.load(own + rows - 1, rows > 0, 0))[:, None]
    scanned = vcu.flat(scan_tile(terms, heads, nothing, CONFIG.s, "sum", CONFIG.subtracts))
    ends = segment != tl.load(own + rows + 1)
    tiles.scatter_line(out, coords, 0, segment, scanned, ends)
    first, following = tl.load(own), tl.load(own + ROWS)
    first_partial = tl.sum(tl.where(ends & (segment == first), scanned, 0))
    carry_out = tl.where(
        tl.load(own + ROWS - 1) == following, tl.sum(tl.where(rows == ROWS - 1, scanned, 0)), 0
    )
    return nothing + first_partial, nothing + carry_out, first != following
