"""The vector unit's work on a tile: vector-only scans, and the corrections that follow a tile product.

OP is the name of a scan's operator. Values are dropped by selection, never by multiplying by zero, so that
a NaN stays in its segment.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import monotone

THREADS = tl.constexpr(128)
"""The threads of a program that works on a line tile: four of NVIDIA's warps."""


@triton.jit
def combine(earlier: tl.tensor, later: tl.tensor, OP: tl.constexpr) -> tl.tensor:
    if OP == "sum":
        return earlier + later
    elif OP == "prod":
        return earlier * later
    elif OP == "max":
        return tl.maximum(earlier, later, tl.PropagateNan.ALL)
    else:
        tl.static_assert(OP == "min", "unknown operator")
        return tl.minimum(earlier, later, tl.PropagateNan.ALL)


# Triton's scans and reductions pass their functions no constants, so each operator needs its own.
# A segmented scan combines pairs of a total and whether there is a head among its terms.
@triton.jit
def _prod(earlier: tl.tensor, later: tl.tensor) -> tl.tensor:
    return combine(earlier, later, "prod")


@triton.jit
def _max(earlier: tl.tensor, later: tl.tensor) -> tl.tensor:
    return combine(earlier, later, "max")


@triton.jit
def _min(earlier: tl.tensor, later: tl.tensor) -> tl.tensor:
    return combine(earlier, later, "min")


@triton.jit
def _sum_segments(earlier: tl.tensor, has_head: tl.tensor, later: tl.tensor, head: tl.tensor) -> tuple:
    return tl.where(head, later, combine(earlier, later, "sum")), has_head | head


@triton.jit
def _prod_segments(earlier: tl.tensor, has_head: tl.tensor, later: tl.tensor, head: tl.tensor) -> tuple:
    return tl.where(head, later, combine(earlier, later, "prod")), has_head | head


@triton.jit
def _max_segments(earlier: tl.tensor, has_head: tl.tensor, later: tl.tensor, head: tl.tensor) -> tuple:
    return tl.where(head, later, combine(earlier, later, "max")), has_head | head


@triton.jit
def _min_segments(earlier: tl.tensor, has_head: tl.tensor, later: tl.tensor, head: tl.tensor) -> tuple:
    return tl.where(head, later, combine(earlier, later, "min")), has_head | head


@triton.jit
def row_numbers(ROWS: tl.constexpr, MIRROR: tl.constexpr = False) -> tl.tensor:
    """[ROWS, 1]: 0 to ROWS - 1, or the same upside down."""
    if MIRROR:
        return (ROWS - 1 - tl.arange(0, ROWS))[:, None]
    else:
        return tl.arange(0, ROWS)[:, None]


@triton.jit
def widen(tile: tl.tensor, ACCUMULATOR: tl.constexpr) -> tl.tensor:
    """Converts a tile to the type that it is summed in. 32 bits hold a tile's sums of narrower numbers."""
    if tile.dtype.primitive_bitwidth >= 32:
        return tile.to(ACCUMULATOR)
    elif tile.dtype.is_floating():
        return tile.to(tl.float32)
    else:
        return tile.to(tl.int32)


@triton.jit
def flat(tile: tl.tensor) -> tl.tensor:
    return tl.reshape(tile, (tile.shape[0] * tile.shape[1],))


@triton.jit
def take(tile: tl.tensor, indices: tl.tensor) -> tl.tensor:
    """Gathers by row-major index. On a 2-D tile Triton would squeeze the whole axis into one warp."""
    return tl.reshape(tl.gather(flat(tile), flat(indices), 0), indices.shape)


@triton.jit
def take_rows(tile: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """Gathers whole rows, for `rows` of shape [k, 1]."""
    return take(tile, rows * tile.shape[1] + tl.arange(0, tile.shape[1])[None, :])


@triton.jit
def row_at(tile: tl.tensor, row: tl.tensor) -> tl.tensor:
    """One row of a tile, as [1, columns], or zeros if there is no such row."""
    return tl.sum(tl.where(row_numbers(tile.shape[0]) == row, tile, 0), 0, keep_dims=True)


@triton.jit
def last_row(tile: tl.tensor) -> tl.tensor:
    """A tile's last row, as [1, columns]."""
    if tile.shape[1] == 1:
        # It goes through a scalar, or Triton 3.7 can fail to choose its layout when a loop carries it.
        last = tl.sum(tl.where(row_numbers(tile.shape[0]) == tile.shape[0] - 1, tile, 0))
        return tl.full((1, 1), last, tile.dtype)
    else:
        return row_at(tile, tile.shape[0] - 1)


@triton.jit
def column_at(tile: tl.tensor, column: tl.tensor) -> tl.tensor:
    """One column of a tile, as [rows, 1], or zeros if there is no such column."""
    return tl.sum(tl.where(tl.arange(0, tile.shape[1])[None, :] == column, tile, 0), 1, keep_dims=True)


@triton.jit
def last_column(tile: tl.tensor) -> tl.tensor:
    return column_at(tile, tile.shape[1] - 1)


@triton.jit
def shift_right(tile: tl.tensor, DISTANCE: tl.constexpr) -> tl.tensor:
    """The paper's SHIFTR: moves each row's elements to the right, and fills in with zeros."""
    sources = tl.arange(0, tile.shape[1])[None, :] - DISTANCE
    return tl.where(sources >= 0, tl.gather(tile, tl.broadcast_to(tl.maximum(sources, 0), tile.shape), 1), 0)


@triton.jit
def shift_down(tile: tl.tensor, first: tl.tensor) -> tl.tensor:
    """Moves every row down by one, and puts `first` on top."""
    rows = row_numbers(tile.shape[0])
    return tl.where(rows == 0, first, take_rows(tile, tl.maximum(rows - 1, 0)))


@triton.jit
def total(tile: tl.tensor, OP: tl.constexpr) -> tl.tensor:
    """Reduces each column, to give [1, columns]."""
    if OP == "sum":
        return tl.sum(tile, 0, keep_dims=True)
    elif OP == "prod":
        return tl.reduce(tile, 0, _prod, keep_dims=True)
    elif OP == "max":
        return tl.reduce(tile, 0, _max, keep_dims=True)
    else:
        tl.static_assert(OP == "min", "unknown operator")
        return tl.reduce(tile, 0, _min, keep_dims=True)


@triton.jit
def plain_scan(tile: tl.tensor, OP: tl.constexpr) -> tl.tensor:
    if OP == "sum":
        return tl.cumsum(tile, 0)
    elif OP == "prod":
        return tl.associative_scan(tile, 0, _prod)
    elif OP == "max":
        return tl.associative_scan(tile, 0, _max)
    else:
        tl.static_assert(OP == "min", "unknown operator")
        return tl.associative_scan(tile, 0, _min)


@triton.jit
def segmented_scan(tile: tl.tensor, heads: tl.tensor, OP: tl.constexpr) -> tuple:
    """Gives the scan, afresh at each head, and whether each element has a head at or before it."""
    heads = tl.broadcast_to(heads, tile.shape)
    if OP == "sum":
        return tl.associative_scan((tile, heads), 0, _sum_segments)
    elif OP == "prod":
        return tl.associative_scan((tile, heads), 0, _prod_segments)
    elif OP == "max":
        return tl.associative_scan((tile, heads), 0, _max_segments)
    else:
        tl.static_assert(OP == "min", "unknown operator")
        return tl.associative_scan((tile, heads), 0, _min_segments)


@triton.jit
def _combine_unless(head: tl.tensor, earlier: tl.tensor, later: tl.tensor, OP: tl.constexpr) -> tl.tensor:
    """Combines in `earlier`'s type, but gives `later` alone at a head. `head` may be None."""
    if head is None:
        return combine(earlier, later.to(earlier.dtype), OP)
    else:
        return tl.where(head, later.to(earlier.dtype), combine(earlier, later.to(earlier.dtype), OP))


@triton.jit
def unzip(line: tl.tensor) -> tuple:
    """The even and the odd elements of a 1-D tensor."""
    return tl.split(tl.reshape(line, (line.shape[0] // 2, 2)))


@triton.jit
def halves(tile: tl.tensor) -> tuple:
    """The left and the right half of a tile's columns."""
    return tl.split(tl.permute(tl.reshape(tile, (tile.shape[0], 2, tile.shape[1] // 2)), (0, 2, 1)))


@triton.jit
def _around(
    terms: tl.tensor, heads: tl.tensor, carry: tl.tensor, OP: tl.constexpr, MONOTONE: tl.constexpr
) -> tuple:
    """The totals just before and after each term of a 1-D line. It pairs neighbours down to one a thread.

    Pairs make Triton keep neighbours in one thread. Left to itself it may shuffle every element.
    """
    if terms.shape[0] > THREADS:
        even, odd = unzip(terms)
        if heads is None:
            even_head, odd_head, pair_head = None, None, None
        else:
            even_head, odd_head = unzip(heads)
            pair_head = even_head | odd_head
        before, after = _around(_combine_unless(odd_head, even, odd, OP), pair_head, carry, OP, MONOTONE)
        middle = _combine_unless(even_head, before, even, OP)
        if MONOTONE:
            middle = monotone.held(middle, odd, after, odd_head)
        return flat(tl.join(before, middle)), flat(tl.join(middle, after))
    else:
        if MONOTONE:
            before, after = monotone.sklansky(
                terms[:, None], None if heads is None else heads[:, None], carry
            )
        else:
            if heads is None:
                after = _combine_unless(None, carry, plain_scan(terms, OP)[:, None], OP)
            else:
                local, has_head = segmented_scan(terms, heads, OP)
                after = _combine_unless(has_head[:, None], carry, local[:, None], OP)
            before = shift_down(after, carry)
        return flat(before), flat(after)


@triton.jit
def scan(
    tile: tl.tensor, heads: tl.tensor, carry: tl.tensor, OP: tl.constexpr, MONOTONE: tl.constexpr = False
) -> tl.tensor:
    """The vector-only baseline: scans down the rows from `carry`, whose type the result has."""
    terms = widen(tile, carry.dtype)
    if tile.shape[1] == 1:
        return line_totals(terms, heads, carry, OP, MONOTONE)[1]
    elif MONOTONE:
        return monotone.sklansky(terms, heads, carry)[1]
    elif heads is None:
        return _combine_unless(None, carry, plain_scan(terms, OP), OP)
    else:
        local, has_head = segmented_scan(terms, heads, OP)
        return _combine_unless(has_head, carry, local, OP)


@triton.jit
def line_totals(
    terms: tl.tensor, heads: tl.tensor, carry: tl.tensor, OP: tl.constexpr, MONOTONE: tl.constexpr = False
) -> tuple:
    """The running totals just before and after each of [k, 1] terms. The first ignores a term's own head.

    It scans in 1-D, since Triton 3.6 can crash on a scan of that shape.
    """
    before, after = _around(flat(terms), None if heads is None else flat(heads), carry, OP, MONOTONE)
    return tl.reshape(before, terms.shape), tl.reshape(after, terms.shape)


@triton.jit
def segment_starts(heads: tl.tensor) -> tl.tensor:
    """For each element, the column of its row's last head at or before it, or -1."""
    columns = tl.where(heads, tl.arange(0, heads.shape[1])[None, :], -1)
    if heads.shape[0] == 1:
        return tl.associative_scan(flat(columns), 0, _max)[None, :]
    else:
        return tl.associative_scan(columns, 1, _max)


@triton.jit
def revert(x_hat: tl.tensor, starts: tl.tensor) -> tl.tensor:
    """REVERT within rows: takes back what a row's plain scan added before each segment. For integers only."""
    before = take(x_hat, row_numbers(x_hat.shape[0]) * x_hat.shape[1] + tl.maximum(starts - 1, 0))
    return x_hat - tl.where(starts > 0, before, 0)


@triton.jit
def fix_boundary(differences: tl.tensor, before: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """DIFF's boundary fix: x·D_s leaves each block's first element as it was."""
    first = tl.expand_dims(tl.arange(0, differences.shape[AXIS]), 1 - AXIS) == 0
    return tl.where(first, differences - before, differences)
