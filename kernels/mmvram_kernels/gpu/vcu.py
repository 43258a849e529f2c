"""The vector unit's work on a tile: vector-only scans, and the corrections that follow a tile product.

`combine` and `IDENTITY` are the scan's operator. Values are dropped by selection, never by multiplying by
zero, so that a NaN stays in its segment.
"""

import triton
import triton.language as tl

IDENTITY = tl.constexpr(0)


@triton.jit
def combine(earlier: tl.tensor, later: tl.tensor) -> tl.tensor:
    return earlier + later


@triton.jit
def _combine_segments(earlier: tl.tensor, earlier_head: tl.tensor, later: tl.tensor, later_head: tl.tensor) -> tuple:
    return tl.where(later_head, later, combine(earlier, later)), earlier_head | later_head


@triton.jit
def _larger(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.maximum(a, b)


@triton.jit
def row_numbers(ROWS: tl.constexpr, MIRROR: tl.constexpr = False) -> tl.tensor:
    if MIRROR:
        return (ROWS - 1 - tl.arange(0, ROWS))[:, None]
    else:
        return tl.arange(0, ROWS)[:, None]


@triton.jit
def widen(tile: tl.tensor) -> tl.tensor:
    """To the narrowest type in which a tile's sums are exact enough."""
    if tile.dtype.primitive_bitwidth >= 32:
        return tile
    elif tile.dtype.is_floating():
        return tile.to(tl.float32)
    else:
        return tile.to(tl.int32)


@triton.jit
def take(tile: tl.tensor, indices: tl.tensor) -> tl.tensor:
    """Gathers by row-major index. On a 2-D tile Triton would squeeze the whole axis into one warp."""
    flat = tl.reshape(tile, (tile.shape[0] * tile.shape[1],))
    wanted = tl.reshape(indices, (indices.shape[0] * indices.shape[1],))
    return tl.reshape(tl.gather(flat, wanted, 0), indices.shape)


@triton.jit
def take_rows(tile: tl.tensor, rows: tl.tensor) -> tl.tensor:
    return take(tile, rows * tile.shape[1] + tl.arange(0, tile.shape[1])[None, :])


@triton.jit
def row_at(tile: tl.tensor, row: tl.tensor) -> tl.tensor:
    """[1, columns]; zeros if there is no such row."""
    return tl.sum(tl.where(row_numbers(tile.shape[0]) == row, tile, 0), 0, keep_dims=True)


@triton.jit
def last_column(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, tile.shape[1])[None, :] == tile.shape[1] - 1, tile, 0), 1, keep_dims=True)


@triton.jit
def shift_down(tile: tl.tensor, first: tl.tensor) -> tl.tensor:
    """Moves every row down by one, and puts `first` on top."""
    rows = row_numbers(tile.shape[0])
    return tl.where(rows == 0, first, take_rows(tile, tl.maximum(rows - 1, 0)))


@triton.jit
def total(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tile, 0, keep_dims=True)


@triton.jit
def segmented_scan(tile: tl.tensor, heads: tl.tensor, AXIS: tl.constexpr) -> tuple:
    """The scan, and whether each element has a head at or before it."""
    return tl.associative_scan((tile, tl.broadcast_to(heads, tile.shape)), AXIS, _combine_segments)


@triton.jit
def scan(tile: tl.tensor, heads: tl.tensor, carry: tl.tensor) -> tl.tensor:
    """The vector-only baseline: scans down the rows from `carry`, whose type the result has."""
    if heads is None:
        return combine(carry, tl.cumsum(widen(tile), 0).to(carry.dtype))
    else:
        local, cut = segmented_scan(widen(tile), heads, 0)
        return combine(tl.where(cut, IDENTITY, carry), local.to(carry.dtype))


@triton.jit
def segment_starts(heads: tl.tensor) -> tl.tensor:
    """Along each row, the column of the last head so far, or -1."""
    return tl.associative_scan(tl.where(heads, tl.arange(0, heads.shape[1])[None, :], -1), 1, _larger)


@triton.jit
def revert(x_hat: tl.tensor, starts: tl.tensor) -> tl.tensor:
    """REVERT within rows: takes back what a row's plain scan added before each segment. For integers only."""
    before = take(x_hat, row_numbers(x_hat.shape[0]) * x_hat.shape[1] + tl.maximum(starts - 1, 0))
    return x_hat - tl.where(starts > 0, before, 0)


@triton.jit
def row_carries(totals: tl.tensor, cut: tl.tensor, carry: tl.tensor) -> tl.tensor:
    """What enters each row of a line, given each row's last segment and whether that starts in the row."""
    return shift_down(scan(totals, cut, carry), carry)


@triton.jit
def fix_boundary(differences: tl.tensor, before: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """DIFF's boundary fix: x·D_s leaves each block's first element as it was."""
    first = tl.expand_dims(tl.arange(0, differences.shape[AXIS]), 1 - AXIS) == 0
    return tl.where(first, differences - before, differences)
