"""The paper's SCAN, COMPRESS and DIFF, for the float sums of one tile of a line.

The scan is exact (`tile.grid`), so it needs no flags, and each offset costs one lookup and one subtraction.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import grid, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def _sum_before(
    prefixes: tl.tensor,
    position: tl.tensor,
    rounder: tl.tensor,
    x: Strided,
    coords: Coords,
    start: tl.tensor,
    GROUP: tl.constexpr,
    S: tl.constexpr,
) -> tl.tensor:
    """COMPRESS: the sum of the tile's values before each position. The rest of a group is read again."""
    last = tl.maximum(position - 1, 0)
    total = grid.prefix_at(prefixes, last // GROUP, S)
    if GROUP > 1:
        within = tl.arange(0, GROUP)[None, :]
        rows = tl.multiple_of(last // GROUP * GROUP, GROUP)[:, None] + within
        group = tl.load(tiles.pointers(x, coords, start, rows, 1))
        total -= tl.sum(grid.on_grid(tl.where(within > last[:, None] % GROUP, group, 0), rounder), 1)
    return tl.where(position > 0, total, 0)


@triton.constexpr_function
def term_type(x: tl.dtype, is_product: bool) -> tl.dtype:
    """The type of a tile's terms. 16-bit values keep theirs, since `grid` need not round them."""
    return x if not is_product and (x.is_fp16() or x.is_bf16()) else tl.float32


@triton.constexpr_function
def group_for(x: tl.dtype, is_gathered: bool, s: int) -> int:
    """Vector code scans only the totals of what one load brings, if the values can be read again."""
    return 1 if is_gathered or s or not x.is_floating() else tiles.elements_per_access(x)


@triton.jit
def store_sums(
    prefixes: tl.tensor,
    rounder: tl.tensor,
    x: Strided,
    segments: Description,
    segment_range: SegmentRange,
    out: Strided,
    first_partials: Strided,
    carry_outs: Strided,
    coords: Coords,
    chunk: tl.tensor,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """DIFF: the sum of each segment that ends in the tile, and its parts of the two that cross its edges."""
    GROUP: tl.constexpr = CONFIG.rows // prefixes.shape[0]
    count = (segment_range.stop - segment_range.first).to(tl.int32)
    # Each pass stores the prefixes to shared memory, so a long list of them should serve many offsets.
    if GROUP == 1 and count >= 2 * vcu.THREADS:
        _store_sums(
            prefixes,
            rounder,
            x,
            segments,
            segment_range,
            out,
            first_partials,
            carry_outs,
            coords,
            chunk,
            4 * vcu.THREADS,
            IS_CROW,
            CONFIG,
        )
    elif count >= vcu.THREADS - 1:
        _store_sums(
            prefixes,
            rounder,
            x,
            segments,
            segment_range,
            out,
            first_partials,
            carry_outs,
            coords,
            chunk,
            2 * vcu.THREADS,
            IS_CROW,
            CONFIG,
        )
    else:
        _store_sums(
            prefixes,
            rounder,
            x,
            segments,
            segment_range,
            out,
            first_partials,
            carry_outs,
            coords,
            chunk,
            vcu.THREADS,
            IS_CROW,
            CONFIG,
        )


@triton.jit
def _store_sums(
    prefixes: tl.tensor,
    rounder: tl.tensor,
    x: Strided,
    segments: Description,
    segment_range: SegmentRange,
    out: Strided,
    first_partials: Strided,
    carry_outs: Strided,
    coords: Coords,
    chunk: tl.tensor,
    AT_ONCE: tl.constexpr,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """`store_sums`, in passes of AT_ONCE offsets."""
    ROWS: tl.constexpr = CONFIG.rows
    start = chunk * ROWS
    own = segments.data + segment_range.first
    count = (segment_range.stop - segment_range.first).to(tl.int32)
    slot = tl.arange(0, AT_ONCE)
    least = (segment_range.first == 0).to(tl.int32)
    # Segment `count` is the one left open. Slot 0 only gives slot 1 its start.
    for done in range(-1, count, AT_ONCE - 1):
        k = done + slot
        end = tl.load(own + k, (k >= 0) & (k < count), 0)
        position = tl.where(k < count, tl.minimum(tl.maximum((end - start).to(tl.int32), 0), ROWS), ROWS)
        before = _sum_before(
            prefixes,
            tl.where(k < 0, 0, position),
            rounder,
            x,
            coords,
            start,
            ROWS // prefixes.shape[0],
            CONFIG.s,
        )
        sums = before - tl.gather(before, tl.maximum(slot - 1, 0), 0)
        wanted = (slot > 0) & (k >= least) & (k < count)
        begin = tl.load(own + k - 1, wanted, 0)
        ranges.require(~wanted | (begin <= end), IS_CROW)
        if carry_outs is None:  # other programs fill a lone chunk's empty segments
            wanted &= begin < end
        else:
            if done < 0:
                tiles.scatter_line(first_partials, coords, chunk, 0 * k, sums, k == 0)
            if done + AT_ONCE > count:
                tiles.scatter_line(carry_outs, coords, chunk, 0 * k, sums, k == count)
        tiles.scatter_line(out, coords, segment_range.first - 1, k, sums, wanted)
