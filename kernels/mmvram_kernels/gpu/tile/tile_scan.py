"""The scan of one tile, on which scans, sums, SpMV and compress stand: tile product, then correction."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import grid, mmu, strands, vcu, words

# A row of s floats gets one product for each of its first max(8, s / 4) segments.
_FEWEST_PRODUCTS = tl.constexpr(8)
_ELEMENTS_PER_PRODUCT = tl.constexpr(4)


@triton.jit
def scan_tile(
    x: tl.tensor,
    heads: tl.tensor,
    carry: tl.tensor,
    S: tl.constexpr,
    OP: tl.constexpr,
    SUBTRACTS: tl.constexpr = False,
) -> tl.tensor:
    """Scans down the rows from `carry`, in its type, afresh at each of `heads`, if any.

    A line's heads may be words. S = 0 means no MMU, which can only sum.
    SUBTRACTS lets a line's segments of floats use the paper's REVERT.
    """
    if S != 0 and SUBTRACTS:
        accepted, rounder = grid.grid_of(vcu.flat(x))
        if accepted:
            y = _scan_line_exactly(x, heads, carry, rounder, S)
        else:
            y = vcu.scan(x, words.as_marks(heads), carry, OP)
    elif heads is not None and len(heads.shape) == 1:
        y = scan_tile(x, words.unpacked(heads), carry, S, OP)
    elif S == 0:
        y = vcu.scan(x, heads, carry, OP)
    elif not x.dtype.is_floating() or mmu.can_multiply(x):
        y = _scan_by_products(x, heads, carry, S)
    else:
        y = vcu.scan(x, heads, carry, OP)
    return y


@triton.jit
def scan_onwards(
    x: tl.tensor, heads: tl.tensor, carry: tl.tensor, SUBTRACTS: tl.constexpr, CONFIG: tl.constexpr
) -> tuple:
    """`scan_tile`, and the next tile's carry. By strands, only that has the carry's type."""
    OP: tl.constexpr = CONFIG.op
    if CONFIG.by_strands and heads is None:
        return strands.scan_products(x, None, carry)
    elif CONFIG.by_strands:
        return strands.scan_products(x, words.as_marks(heads), carry)
    else:
        scanned = scan_tile(x, heads, carry, CONFIG.s, OP, SUBTRACTS)
        return scanned, vcu.last_row(scanned)


@triton.jit
def total_tile(x: tl.tensor, ACCUMULATOR: tl.constexpr, CONFIG: tl.constexpr) -> tl.tensor:
    """Down the rows, in vector code: [1, columns]."""
    OP: tl.constexpr = CONFIG.op
    if CONFIG.by_strands:
        return strands.product(x)
    else:
        return vcu.total(vcu.widen(x, ACCUMULATOR), OP).to(ACCUMULATOR)


@triton.jit
def count_marks(marks: tl.tensor, S: tl.constexpr) -> tl.tensor:
    """The inclusive scan of a [rows, 1] mask, as int32: the positions that COMPRESS needs."""
    nothing = tl.zeros((1, 1), tl.int32)
    if marks.shape[0] == S:  # too few for a line tile, so repeat them in the least number of columns
        repeated = tl.broadcast_to(marks.to(tl.int8), (S, 16))
        return tl.max(scan_tile(repeated, None, nothing, S, "sum"), 1, keep_dims=True)
    else:
        return scan_tile(marks.to(tl.int8), None, nothing, S, "sum")


@triton.jit
def _scan_by_products(x: tl.tensor, heads: tl.tensor, carry: tl.tensor, S: tl.constexpr) -> tl.tensor:
    if x.shape[1] == 1:
        return _scan_line(x, heads, carry, S)
    elif heads is None:
        return carry + tl.trans(mmu.times_u(tl.trans(x), carry.dtype)).to(carry.dtype)
    else:  # the columns share their segments, so masking the triangle leaves nothing to correct
        starts = vcu.segment_starts(tl.trans(heads))
        local = tl.trans(mmu.times_u(tl.trans(x), carry.dtype, tl.maximum(starts, 0)))
        return tl.where(tl.trans(starts) < 0, carry, 0) + local.to(carry.dtype)


@triton.jit
def _scan_line(x: tl.tensor, heads: tl.tensor, carry: tl.tensor, S: tl.constexpr) -> tl.tensor:
    rows = tl.reshape(x, (x.shape[0] // S, S))
    if heads is None:
        local = mmu.times_u(rows, carry.dtype)
        entering = vcu.line_carries(vcu.last_column(local), None, carry, "sum")
    else:
        row_heads = tl.reshape(heads, rows.shape)
        if x.dtype.is_floating():
            local, cut = _scan_rows_by_masks(rows, row_heads)
        else:
            starts = vcu.segment_starts(row_heads)
            local, cut = vcu.revert(mmu.times_u(rows, carry.dtype), starts), starts >= 0
        carries = vcu.line_carries(
            vcu.last_column(local), vcu.last_column(cut.to(tl.int32)) != 0, carry, "sum"
        )
        entering = tl.where(cut, 0, carries)
    return tl.reshape(entering + local.to(carry.dtype), x.shape)


@triton.jit
def _scan_line_exactly(
    x: tl.tensor, heads: tl.tensor, carry: tl.tensor, rounder: tl.tensor, S: tl.constexpr
) -> tl.tensor:
    rows = tl.reshape(x, (x.shape[0] // S, S))
    if len(heads.shape) == 1 and S == words.WORD:
        row_heads = heads[:, None]
    else:
        row_heads = words.packed(words.as_marks(heads), S)[:, None]
    local, row_totals = grid.scan_rows(rows, row_heads, rounder)
    entering = vcu.line_carries(row_totals, row_heads != 0, carry, "sum")
    is_cut = row_heads & ((2 << tl.arange(0, S)[None, :]) - 1) != 0
    return tl.reshape(tl.where(is_cut, local, entering + local), x.shape)


@triton.jit
def _scan_rows_by_masks(rows: tl.tensor, heads: tl.tensor) -> tuple:
    """Without exact sums, REVERT would cancel. Product k sees only the k-th segment of every row instead."""
    LIMIT: tl.constexpr = max(_FEWEST_PRODUCTS, rows.shape[1] // _ELEMENTS_PER_PRODUCT)
    rank = mmu.times_u(tl.where(heads, 1.0, 0.0).to(tl.float16), tl.float32).to(tl.int32)
    most = tl.max(rank)
    local = tl.zeros(rows.shape, tl.float64 if rows.dtype.is_fp64() else tl.float32)
    for k in range(tl.minimum(most + 1, LIMIT)):
        local = tl.where(
            rank == k, mmu.times_u(tl.where(rank == k, rows, tl.zeros_like(rows)), local.dtype), local
        )
    if most >= LIMIT:
        local = tl.where(
            rank < LIMIT, local, vcu.segmented_scan(vcu.widen(rows, local.dtype), heads, 1, "sum")[0]
        )
    return local, rank > 0
