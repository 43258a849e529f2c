"""The paper's COMPRESS and DIFF, for the float sums of one tile of a line.

The scan is exact (`tile.grid`), so it needs no flags, and each offset costs one lookup and one subtraction.
"""

import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import grid, tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def store_sums(
    prefixes: tl.tensor,
    segments: Description,
    segment_range: SegmentRange,
    out: Strided,
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The sum of each segment that ends in the tile, and its parts of the two that cross its edges."""
    ROWS: tl.constexpr = CONFIG.rows
    start = chunk * ROWS
    own = segments.data + segment_range.first
    count = (segment_range.stop - segment_range.first).to(tl.int32)
    least = (segment_range.first == 0).to(tl.int32)
    # Each pass stores the prefixes to shared memory, so a long list of offsets takes wider passes.
    doublings = (count >= vcu.THREADS - 1).to(tl.int32) + (count >= 2 * vcu.THREADS).to(tl.int32)
    for doubling in tl.static_range(3):
        if doublings == doubling:
            slot = tl.arange(0, vcu.THREADS << doubling)
            # Segment `count` is the one left open. Slot 0 only gives slot 1 its start.
            for done in range(-1, count, slot.shape[0] - 1):
                k = done + slot
                end = tl.load(own + k, (k >= 0) & (k < count), 0)
                position = tl.where(k < count, tl.minimum((end - start).to(tl.int32), ROWS), ROWS)
                compressed = grid.prefix_at(prefixes, tl.maximum(position, 1) - 1, CONFIG.s)
                before = tl.where((k >= 0) & (position > 0), compressed, 0)
                sums = before - tl.gather(before, tl.maximum(slot - 1, 0), 0)
                wanted = (slot > 0) & (k >= least) & (k < count)
                begin = tl.load(own + k - 1, wanted, 0)
                ranges.require(~wanted | (begin <= end), IS_CROW)
                if crossings is None:  # other programs fill a lone chunk's empty segments
                    wanted &= begin < end
                else:
                    if done < 0:
                        tiles.scatter_line(
                            crossing.first_partials(crossings), coords, chunk, 0 * k, sums, k == 0
                        )
                    if done + slot.shape[0] > count:
                        tiles.scatter_line(
                            crossing.carry_outs(crossings), coords, chunk, 0 * k, sums, k == count
                        )
                tiles.scatter_line(out, coords, segment_range.first - 1, k, sums, wanted)
