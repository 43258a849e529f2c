"""Reduces one tile of a line by offsets. It scans the tile, and each segment then fetches its own total."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce import subtraction
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import Description
from mmvram_kernels.gpu.tile import grid, tiles, vcu, walks
from mmvram_kernels.gpu.tile.tile_scan import scan_onwards, total_tile
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.gpu.tile.words import WORD

# Each pass over the offsets stores the scan to shared memory, so one should serve segments of this length.
_ROWS_PER_VISIT = tl.constexpr(8)


@triton.jit
def reduce_tile(
    terms: tl.tensor,
    segments: Description,
    segment_range: SegmentRange,
    out: Strided,
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    IS_CROW: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Stores the total of each segment that ends in the tile, and its parts of those that cross it."""
    OP: tl.constexpr = CONFIG.op
    start = chunk * CONFIG.rows
    if CONFIG.s == 0 and crossings is not None:
        if segment_range.stop <= segment_range.first:  # a tile inside one segment needs no scan
            tiles.store_row(
                crossing.carry_outs(crossings), coords, chunk, total_tile(terms, ACCUMULATOR, CONFIG)
            )
            return
    if CONFIG.subtracts:
        accepted, rounder = grid.grid_of(vcu.flat(terms))
        if accepted & (segment_range.stop >= segment_range.first) & ranges.is_light(segment_range, CONFIG):
            prefixes = grid.scanned(vcu.flat(terms), rounder, CONFIG.s)
            subtraction.store_sums(
                prefixes, segments, segment_range, out, crossings, coords, chunk, IS_CROW, CONFIG
            )
            return
    heads = offsets.line_heads(segments, segment_range, start, CONFIG.rows, False)
    if CONFIG.s == 0 and not CONFIG.by_strands:
        steps, carries, _ = walks.scan_words(vcu.widen(terms, ACCUMULATOR), heads, OP)
        scanned = walks.line_of(steps)
    else:
        nothing = tl.full((1, 1), CONFIG.identity, ACCUMULATOR)
        whole, last = scan_onwards(terms, heads, nothing, False, CONFIG)
        scanned, carries = vcu.flat(whole), None
    _fetch_totals(scanned, carries, segments, segment_range, out, crossings, coords, chunk, IS_CROW, CONFIG)
    if CONFIG.by_strands and crossings is not None:  # a part of a product can leave fp32's range
        has_end = segment_range.stop > segment_range.first
        first_end = tl.load(segments.data + segment_range.first, has_end, 0) - start
        first = total_tile(tl.where(vcu.row_numbers(CONFIG.rows) < first_end, terms, 1), ACCUMULATOR, CONFIG)
        is_closed = offsets.last_line_head(segments, segment_range, start, CONFIG.rows, False) == CONFIG.rows
        tiles.store_row(crossing.first_partials(crossings), coords, chunk, first)
        tiles.store_row(crossing.carry_outs(crossings), coords, chunk, tl.where(is_closed, 1, last))


@triton.jit
def _fetch_totals(
    scanned: tl.tensor,  # the tile's segmented scan; with `carries`, that of each word alone
    carries: tl.tensor,  # the tile's scan at the end of each word, or None
    segments: Description,
    segment_range: SegmentRange,
    out: Strided,
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    IS_CROW: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """The paper's COMPRESS, by offsets, so that the stores are contiguous. It also checks the offsets."""
    ROWS: tl.constexpr = CONFIG.rows
    OP: tl.constexpr = CONFIG.op
    AT_ONCE: tl.constexpr = max(ROWS // _ROWS_PER_VISIT, vcu.THREADS)
    start = chunk * ROWS
    first, num_own = offsets.extent(segments, segment_range, WITH_START=False)
    own = segments.data + first
    is_light = ranges.is_light(segment_range, CONFIG)
    # The visit after the last is to the segment that the tile leaves open.
    visits = tl.where(is_light, num_own, ROWS).to(tl.int32)
    least = (first == 0).to(num_own.dtype)  # the first offset ends no segment
    for done in range(0, visits + 1, AT_ONCE):
        visited = done + tl.arange(0, AT_ONCE)
        index = visited.to(num_own.dtype)
        if ~is_light:  # mostly empty segments: visit the rows instead
            index = ranges.count_below(own, num_own, start, visited + 1)
        exists = (index < num_own) & (index >= least)
        begin = tl.load(own + index - 1, (index <= num_own) & (index >= least), 0)
        end = tl.load(own + index, exists, 0)
        ranges.require(~exists | (begin <= end), IS_CROW)
        low = tl.where(index > 0, (begin - start).to(tl.int32), 0)
        high = tl.where(exists, (end - start).to(tl.int32), ROWS)
        row = (high - 1) & (ROWS - 1)
        totals = tl.gather(scanned, row, 0)
        if carries is not None:
            word = row >> walks.WORD_BITS
            carried = vcu.combine(tl.gather(carries, tl.maximum(word - 1, 0), 0), totals, OP)
            totals = tl.where(low < word * WORD, carried, totals)
        totals = tl.where(low < high, totals, CONFIG.identity)
        wanted = exists & (is_light | ((low < high) & (row == visited)))
        if crossings is None:  # other programs fill a lone chunk's empty segments
            wanted &= low < high
        elif not CONFIG.by_strands:
            if (done == 0) | ~is_light:
                partials = crossing.first_partials(crossings)
                tiles.scatter_line(partials, coords, chunk, 0 * row, totals, wanted & (index == 0))
            if done + AT_ONCE > visits:
                tiles.scatter_line(
                    crossing.carry_outs(crossings), coords, chunk, 0 * row, totals, visited == visits
                )
        tiles.scatter_line(out, coords, first - 1, index, totals, wanted)
