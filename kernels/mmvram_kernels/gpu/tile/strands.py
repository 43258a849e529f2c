"""Running products and recurrences of fp32 data, with fp64 only once for each *strand* of a tile.

A strand is one column of a tile, or one thread's stretch of a line. A product of n factors in fp32 would
carry n roundings, so within a strand it is a pair: the rounded product, and what the roundings have lost.
The strands' own products are then combined in fp64. A tile is refused if a pair could leave fp32's range.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.tile import vcu

# What a product loses is 2**-24 of it, and must itself be a normal number.
_LEAST_PRODUCT = tl.constexpr(2.0**-96)
_GREATEST_PRODUCT = tl.constexpr(2.0**20)
_GREATEST_FP32 = tl.constexpr(2.0**127)


@triton.jit
def of_tile(tile: tl.tensor) -> tl.tensor:
    """Rearranges a tile as [length of a strand, strands]."""
    if tile.shape[1] == 1:
        return tl.trans(tl.reshape(tile, (vcu.THREADS, tile.shape[0] // vcu.THREADS)))
    else:
        return tile


@triton.jit
def to_tile(strands: tl.tensor, COLUMNS: tl.constexpr) -> tl.tensor:
    """Undoes `of_tile`."""
    if COLUMNS == 1:
        return tl.reshape(tl.trans(strands), (strands.numel, 1))
    else:
        return strands


@triton.jit
def rows_of(tile: tl.tensor) -> tuple:
    """A tile's rows, which puts each column in one thread.

    Parting the even rows from the odd ones first makes Triton change the layout of the whole tile at once.
    """
    ROWS: tl.constexpr = tile.shape[0]
    if ROWS == 1:
        return (vcu.flat(tile),)
    else:
        even, odd = tl.split(tl.permute(tl.reshape(tile, (ROWS // 2, 2, tile.shape[1])), (0, 2, 1)))
        even_rows, odd_rows = rows_of(even), rows_of(odd)
        rows = ()
        for pair in tl.static_range(ROWS // 2):
            rows += (even_rows[pair], odd_rows[pair])  # type: ignore[assignment]
        return rows


@triton.jit
def of_rows(rows: tl.tuple, FIRST: tl.constexpr = 0, STEP: tl.constexpr = 1) -> tl.tensor:
    """Makes a tile of rows[FIRST::STEP]."""
    if len(rows) == STEP:
        return rows[FIRST][None, :]
    else:
        pairs = tl.join(of_rows(rows, FIRST, 2 * STEP), of_rows(rows, FIRST + STEP, 2 * STEP))
        return tl.reshape(tl.permute(pairs, (0, 2, 1)), (2 * pairs.shape[0], pairs.shape[1]))


@triton.jit
def _bounds(least1: tl.tensor, most1: tl.tensor, least2: tl.tensor, most2: tl.tensor) -> tuple:
    return least1 * least2, most1 * most2


@triton.jit
def accepts(factors: tl.tensor) -> tl.tensor:
    """Whether every product of a strand's non-zero factors is in range. Inf and NaN are not."""
    sizes = tl.where(factors == 0, 1, tl.abs(factors))
    least, most = tl.reduce((tl.minimum(sizes, 1), tl.where(sizes < 1, 1, sizes)), 0, _bounds)
    return tl.min(((least >= _LEAST_PRODUCT) & (most <= _GREATEST_PRODUCT)).to(tl.int32)) != 0


@triton.jit
def times(high1: tl.tensor, lost1: tl.tensor, high2: tl.tensor, lost2: tl.tensor) -> tuple:
    """Multiplies two pairs, each of a rounded product and what its roundings have lost."""
    high = high1 * high2
    return high, tl.fma(lost1, high2 + lost2, tl.fma(high1, lost2, tl.fma(high1, high2, -high)))


@triton.jit
def _times_in_segments(
    high1: tl.tensor,
    lost1: tl.tensor,
    has_head: tl.tensor,
    high2: tl.tensor,
    lost2: tl.tensor,
    head: tl.tensor,
) -> tuple:
    high, lost = times(tl.where(head, 1, high1), tl.where(head, 0, lost1), high2, lost2)
    return high, lost, has_head | head


@triton.jit
def totals(high: tl.tensor, lost: tl.tensor) -> tl.tensor:
    """Each strand's last pair as one fp64 number, from a scan of pairs."""
    LAST: tl.constexpr = high.shape[0] - 1
    return vcu.row_at(high, LAST).to(tl.float64) + vcu.row_at(lost, LAST).to(tl.float64)


@triton.jit
def have_heads(has_head: tl.tensor) -> tl.tensor:
    """Whether each strand has a head, from the flags that its segmented scan gives."""
    return vcu.row_at(has_head.to(tl.int32), has_head.shape[0] - 1) != 0


@triton.jit
def _product_in_order(factors: tl.tensor) -> tl.tensor:
    """Each column's product, by a scan. A reduction pairs distant rows, and that can leave fp64's range."""
    ones = tl.full((1, factors.shape[1]), 1, tl.float64)
    return vcu.row_at(vcu.scan(factors, None, ones, "prod"), factors.shape[0] - 1)


@triton.jit
def product(tile: tl.tensor) -> tl.tensor:
    """The product of each column of an fp32 tile, as [1, columns] in fp64."""
    factors = of_tile(tile)
    if accepts(factors):
        high, lost = tl.reduce((factors, tl.zeros_like(factors)), 0, times, keep_dims=True)
        total = high.to(tl.float64) + tl.where(lost == 0, -0.0, lost).to(tl.float64)  # a zero keeps its sign
        if tile.shape[1] == 1:
            total = _product_in_order(tl.trans(total))
        result = total
    else:
        result = _product_in_order(tile.to(tl.float64))
    return result


@triton.jit
def scan_products(tile: tl.tensor, heads: tl.tensor, carry: tl.tensor) -> tuple:
    """`vcu.scan` for products, from an fp64 carry. Gives the scan in fp32, and its last row in fp64."""
    factors = of_tile(tile)
    is_done = tl.full((), False, tl.int1)
    scanned = tile
    last = carry
    if accepts(factors):
        # 1. Scan each strand in pairs.
        marks = tl.full(factors.shape, False, tl.int1)
        if heads is not None:
            marks = of_tile(tl.broadcast_to(heads, tile.shape))
        nothing_lost = tl.zeros_like(factors)
        high, lost, has_head = tl.associative_scan((factors, nothing_lost, marks), 0, _times_in_segments)

        # 2. Carry from strand to strand in fp64.
        products = totals(high, lost)
        restarts = have_heads(has_head)
        if tile.shape[1] == 1:
            into_strands = tl.trans(vcu.line_totals(tl.trans(products), tl.trans(restarts), carry, "prod")[0])
        else:
            into_strands = carry
        leaving = tl.where(restarts, products, into_strands * products)
        last = vcu.last_column(leaving) if tile.shape[1] == 1 else leaving

        # 3. Multiply each strand's first fragment by its carry.
        local = tl.where(lost == 0, high, high + lost)  # a zero keeps its sign
        scanned = to_tile(tl.where(has_head, local, into_strands.to(tl.float32) * local), tile.shape[1])
        is_done = tl.max(tl.abs(into_strands)) <= _GREATEST_FP32
    if ~is_done:  # fp32 could not hold it
        wide = vcu.scan(tile.to(tl.float64), heads, carry, "prod")
        scanned = wide.to(tl.float32)
        last = vcu.row_at(wide, tile.shape[0] - 1)
    return scanned, last
