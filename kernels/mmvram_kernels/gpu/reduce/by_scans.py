"""Reduces one chunk by segmented scans: a line by flags or ids, or columns by tile products or strands."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.reduce import crossings as crossing
from mmvram_kernels.gpu.reduce import marked_sums
from mmvram_kernels.gpu.reduce.crossings import Crossings
from mmvram_kernels.gpu.reduce.terms import load_terms
from mmvram_kernels.gpu.segments import counts
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import FLAGS, IDS, Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import count_marks, scan_onwards, total_tile
from mmvram_kernels.gpu.tile.tiles import Coords, Strided


@triton.jit
def count_flags(
    flags: Description, num_segments: tl.tensor, chunk: tl.tensor, n: tl.tensor, CONFIG: tl.constexpr
) -> tuple:
    """Gives the segment that enters the chunk, and those that start before it and before its end."""
    before, through = counts.heads_around(flags, chunk, n, CONFIG)
    tl.device_assert(through <= num_segments, "mmvram: flags start more segments than num_segments")
    # Element 0 is in segment 0, flagged or not.
    return tl.where(chunk > 0, before - 1, -(tl.load(flags.data) != 0).to(tl.int64)), before, through


@triton.jit
def reduce_chunk(
    x: Strided,
    y: Strided,
    p: Strided,
    w: Strided,
    out: Strided,
    num_segments: tl.tensor,
    segments: Description,
    segment_range: SegmentRange,
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    n: tl.tensor,
    KIND: tl.constexpr,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """A segmented scan of each tile, which is stored wherever a segment ends."""
    ROWS: tl.constexpr = CONFIG.rows
    places = vcu.row_numbers(ROWS)
    carry_out = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    first_partial = carry_out
    first_segment = tl.full((), -1, tl.int64)
    has_end = tl.full((), False, tl.int1)
    counted = tl.zeros((), tl.int64)
    fits = tl.full((), True, tl.int1)
    # A line tile inside one segment needs no scan, nor its flags. Ids must all be read, to be checked.
    MAY_SKIP: tl.constexpr = CONFIG.columns == 1 and CONFIG.s == 0 and KIND == FLAGS and crossings is not None
    is_inside = ~fits
    if KIND == FLAGS:
        counted, before, through = count_flags(segments, num_segments, chunk, n, CONFIG)
        fits = through <= num_segments
        stop = (chunk + 1) * CONFIG.chunk_rows
        is_inside = (through == before) & (tl.load(segments.data + stop * segments.stride, stop < n, 1) == 0)

    # An ordinary tile of a line finds its ends as bits.
    is_ordinary = tl.full((), False, tl.int1)
    if CONFIG.columns == 1 and crossings is not None:
        if KIND == FLAGS:
            is_ordinary = fits & ~(is_inside & MAY_SKIP)
        else:
            is_ordinary = marked_sums.ids_are_ordinary(segments, chunk * ROWS, n, num_segments, ROWS)
        if is_ordinary:
            marked = tiles.load_terms(x, coords, chunk * ROWS, n, ACCUMULATOR, CONFIG)
            if KIND == FLAGS:
                first_partial, carry_out, has_end = marked_sums.by_flags(
                    marked, segments, out, coords, chunk, n, before, through, carry_out, CONFIG
                )
                first_segment = counted + (tl.load(segments.data + chunk * ROWS * segments.stride) != 0).to(
                    tl.int64
                )
            else:
                first_partial, carry_out, has_end = marked_sums.by_ids(
                    marked, segments, out, coords, chunk * ROWS, carry_out, CONFIG
                )
                first_segment = tl.load(segments.data + chunk * ROWS).to(tl.int64)
            _store_crossing(
                crossings,
                coords,
                chunk,
                has_end,
                first_segment,
                first_partial,
                carry_out,
                num_segments,
                CONFIG,
            )
            return

    for tile in range(tiles.tiles_in(chunk, n, CONFIG)):
        start = chunk * CONFIG.chunk_rows + tile * ROWS
        terms = load_terms(
            x,
            y,
            p,
            w,
            None,
            segments,
            num_segments,
            coords,
            segment_range,
            start,
            n,
            1,
            FORMULA,
            OPERAND,
            ACCUMULATOR,
            CONFIG,
        )
        if MAY_SKIP and is_inside:
            carry_out = total_tile(terms, ACCUMULATOR, CONFIG)
        else:
            heads = segmenting.heads(segments, coords, segment_range, start, n, KIND, ROWS, CONFIG.columns)
            entering = carry_out
            scanned, last = scan_onwards(terms, heads, entering, CONFIG.subtracts, CONFIG)
            ends, segment = segmenting.ends(segments, coords, segment_range, start, n, KIND, ROWS)
            first_end = tl.min(tl.where(ends, places, ROWS))
            carry_out = tl.where(vcu.row_at(ends.to(tl.int32), ROWS - 1) != 0, CONFIG.identity, last)
            if KIND == FLAGS:  # the paper's COMPRESS
                ended = counted + (tl.load(segments.data + start * segments.stride) != 0).to(tl.int64)
                ranks = count_marks(heads, CONFIG.s if CONFIG.columns == 1 else 0)
                # In a branch, Triton may convert `scanned` there and use the result in a later one.
                tiles.scatter(out, coords, counted, ranks, scanned, ends & fits)
                if CONFIG.tiles > 1:
                    counted += tl.sum(heads.to(tl.int32))
            else:
                exists = (segment >= 0) & (segment < num_segments)
                if KIND == IDS:
                    tl.device_assert(
                        (segment < num_segments) | ~ends, "mmvram: ids must be below num_segments"
                    )
                    ended = tl.load(segments.data + start).to(tl.int64)
                else:
                    ended = tl.sum(tl.where(places == first_end, segment, 0))
                tiles.scatter(out, coords, 0, segment, scanned, ends & exists)

            if ~has_end & (first_end < ROWS):
                first_segment = ended
                has_end = tl.full((), True, tl.int1)
                if CONFIG.by_strands:  # a part of a product can leave fp32's range
                    first_head = tl.max(tl.where(heads & (places <= first_end), places, -1))
                    own = tl.where((places >= first_head) & (places <= first_end), terms, 1)
                    first_partial = tl.where(first_head < 0, entering, 1) * total_tile(
                        own, ACCUMULATOR, CONFIG
                    )
                else:
                    first_partial = vcu.row_at(scanned, first_end)

    if crossings is not None:
        _store_crossing(
            crossings, coords, chunk, has_end, first_segment, first_partial, carry_out, num_segments, CONFIG
        )


@triton.jit
def _store_crossing(
    crossings: Crossings,
    coords: Coords,
    chunk: tl.tensor,
    has_end: tl.tensor,
    first_segment: tl.tensor,
    first_partial: tl.tensor,
    carry_out: tl.tensor,
    num_segments: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    tiles.store_row(crossing.first_partials(crossings), coords, chunk, first_partial)
    tiles.store_row(crossing.carry_outs(crossings), coords, chunk, carry_out)
    crossing.store_first_end(crossings, coords, chunk, has_end, first_segment, num_segments, CONFIG)
