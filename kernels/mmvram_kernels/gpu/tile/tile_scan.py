"""The scan of one tile, like CUB's BlockScan: a tile product, then a correction for heads and carries.

Scans, sums, SpMV and compress all stand on it.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import grid, mmu, monotone, strands, vcu, words

# A row of s floats gets one product for each of its first max(8, s / 4) fragments.
_FEWEST_PRODUCTS = tl.constexpr(8)
_ELEMENTS_PER_PRODUCT = tl.constexpr(4)


@triton.jit
def scan_tile(
    x: tl.tensor,  # [rows, columns]
    heads: tl.tensor,  # a bool tile, or a line's `words`, or None for a plain scan
    carry: tl.tensor,  # [1, columns], in the result's type
    S: tl.constexpr,  # the side of U_s, or 0 for the vector unit; the matrix unit can only sum
    OP: tl.constexpr,
    SUBTRACTS: tl.constexpr = False,  # whether a line's float segments may use the paper's REVERT
    MONOTONE: tl.constexpr = False,  # as in `Config`
) -> tl.tensor:
    """The inclusive scan down each column, from `carry`, and afresh at each head.

    A tile of floats that a product would spoil goes to the vector unit.
    """
    if S != 0 and SUBTRACTS:
        accepted, rounder = grid.grid_of(vcu.flat(x))
        if accepted:
            y = _scan_line_exactly(x, heads, carry, rounder, S, MONOTONE)
        else:
            y = vcu.scan(x, words.as_marks(heads), carry, OP, MONOTONE)
    elif heads is not None and len(heads.shape) == 1:
        y = scan_tile(x, words.unpacked(heads), carry, S, OP, False, MONOTONE)
    elif S == 0:
        y = vcu.scan(x, heads, carry, OP, MONOTONE)
    elif not x.dtype.is_floating() or mmu.can_multiply(x):
        y = _scan_by_products(x, heads, carry, S, MONOTONE)
    else:
        y = vcu.scan(x, heads, carry, OP, MONOTONE)
    return y


@triton.jit
def scan_onwards(
    x: tl.tensor, heads: tl.tensor, carry: tl.tensor, SUBTRACTS: tl.constexpr, CONFIG: tl.constexpr
) -> tuple:
    """Gives a tile's scan, as the config says, and the next tile's carry. By strands, the scan is fp32."""
    OP: tl.constexpr = CONFIG.op
    if CONFIG.by_strands and heads is None:
        return strands.scan_products(x, None, carry)
    elif CONFIG.by_strands:
        return strands.scan_products(x, words.as_marks(heads), carry)
    else:
        scanned = scan_tile(x, heads, carry, CONFIG.s, OP, SUBTRACTS, CONFIG.monotone)
        return scanned, vcu.last_row(scanned)


@triton.jit
def total_tile(x: tl.tensor, ACCUMULATOR: tl.constexpr, CONFIG: tl.constexpr) -> tl.tensor:
    """Reduces each column in vector code, to give [1, columns]."""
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
def _scan_by_products(
    x: tl.tensor, heads: tl.tensor, carry: tl.tensor, S: tl.constexpr, MONOTONE: tl.constexpr
) -> tl.tensor:
    """Scans on the matrix unit. A tile of several columns has s rows, so one product scans them all."""
    if x.shape[1] == 1:
        return _scan_line(x, heads, carry, S, MONOTONE)
    elif heads is None:
        return carry + tl.trans(mmu.times_u(tl.trans(x), carry.dtype)).to(carry.dtype)
    else:  # the columns share their segments, so masking the triangle leaves nothing to correct
        starts = vcu.segment_starts(tl.trans(heads))
        local = tl.trans(mmu.times_u(tl.trans(x), carry.dtype, tl.maximum(starts, 0)))
        return tl.where(tl.trans(starts) < 0, carry, 0) + local.to(carry.dtype)


@triton.jit
def _scan_line(
    x: tl.tensor, heads: tl.tensor, carry: tl.tensor, S: tl.constexpr, MONOTONE: tl.constexpr
) -> tl.tensor:
    """Cuts a line into rows of S, scans each by a product, and adds to each the total of the rows before."""
    rows = tl.reshape(x, (x.shape[0] // S, S))
    if heads is None:
        local = mmu.times_u(rows, carry.dtype)
        return _joined(local, None, vcu.last_column(local), None, carry, MONOTONE)
    else:
        row_heads = tl.reshape(heads, rows.shape)
        if x.dtype.is_floating():
            local, has_head = _scan_rows_by_masks(rows, row_heads, MONOTONE)
        else:
            starts = vcu.segment_starts(row_heads)
            local = vcu.revert(mmu.times_u(rows, carry.dtype), starts)
            has_head = starts >= 0
        row_has_head = vcu.last_column(has_head.to(tl.int32)) != 0
        return _joined(local, has_head, vcu.last_column(local), row_has_head, carry, MONOTONE)


@triton.jit
def _joined(
    local: tl.tensor,  # [rows, s]: each row's own scan
    has_head: tl.tensor,  # like it: whether a segment starts at or before each element; None in a plain scan
    row_totals: tl.tensor,  # the last column of `local`
    row_has_head: tl.tensor,  # and that of `has_head`
    carry: tl.tensor,
    MONOTONE: tl.constexpr,
) -> tl.tensor:
    """Adds to each row's first fragment the total of the rows before it. Gives a line."""
    before, after = vcu.line_totals(row_totals, row_has_head, carry, "sum", MONOTONE)
    scanned = before + local.to(carry.dtype)
    if MONOTONE:
        scanned = monotone.held(scanned, row_totals - local, after, row_has_head)
    if has_head is not None:
        scanned = tl.where(has_head, local.to(carry.dtype), scanned)
    return tl.reshape(scanned, (local.numel, 1))


@triton.jit
def _scan_line_exactly(
    x: tl.tensor,
    heads: tl.tensor,
    carry: tl.tensor,
    rounder: tl.tensor,
    S: tl.constexpr,
    MONOTONE: tl.constexpr,
) -> tl.tensor:
    """Like `_scan_line`, for floats that `grid` has accepted: their sums are exact, so REVERT is safe."""
    rows = tl.reshape(x, (x.shape[0] // S, S))
    if len(heads.shape) == 1 and S == words.WORD:
        row_heads = heads[:, None]
    else:
        row_heads = words.packed(words.as_marks(heads), S)[:, None]
    local, row_totals = grid.scan_rows(rows, row_heads, rounder)
    has_head = row_heads & ((2 << tl.arange(0, S)[None, :]) - 1) != 0
    return _joined(local, has_head, row_totals, row_heads != 0, carry, MONOTONE)


@triton.jit
def _scan_rows_by_masks(rows: tl.tensor, heads: tl.tensor, MONOTONE: tl.constexpr) -> tuple:
    """Gives each row's segmented scan, and whether each element has a head at or before it in its row.

    Without exact sums, REVERT would cancel. Instead, product k sees only the k-th fragment of every row.
    """
    LIMIT: tl.constexpr = max(_FEWEST_PRODUCTS, rows.shape[1] // _ELEMENTS_PER_PRODUCT)
    rank = mmu.times_u(tl.where(heads, 1.0, 0.0).to(tl.float16), tl.float32).to(tl.int32)
    last_rank = tl.max(rank)
    local = tl.zeros(rows.shape, tl.float64 if rows.dtype.is_fp64() else tl.float32)
    for k in range(tl.minimum(last_rank + 1, LIMIT)):
        is_taken = rank == k
        fragments = tl.where(is_taken, rows, tl.zeros_like(rows))
        local = tl.where(is_taken, mmu.times_u(fragments, local.dtype), local)
    if last_rank >= LIMIT:
        is_done = rank < LIMIT
        line = tl.reshape(rows, (rows.numel, 1))
        starts = tl.reshape(heads | (tl.arange(0, rows.shape[1])[None, :] == 0), line.shape)
        rest = vcu.scan(line, starts, tl.zeros((1, 1), local.dtype), "sum", MONOTONE)
        local = tl.where(is_done, local, tl.reshape(rest, rows.shape))
    return local, rank > 0
