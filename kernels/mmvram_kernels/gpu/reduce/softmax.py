"""Softmax and its backward pass. A line takes one pass over x, with no temporary for each segment.

A tile totals its own segments, and spreads each total over that segment's elements. Two small launches come
first, for the segments that cross tiles: one totals each tile's fragments of them, and one joins those.
A total is a pair: the largest element, or *peak*, and the sum of terms that are scaled to it.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.reduce.finish import plan_finish
from mmvram_kernels.gpu.reduce.reduce import plan_reduce
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments.prologue import apply_formula
from mmvram_kernels.gpu.segments.ranges import SegmentRange
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description, describe, zero_uncovered
from mmvram_kernels.gpu.tile import tiles, vcu, walks
from mmvram_kernels.gpu.tile.tiles import Coords, Strided
from mmvram_kernels.interface import Softmax, Step, View
from mmvram_kernels.passes import plan_softmax_passes

# Most fragments are short, and most segments have few, so one warp takes them, this many at a time.
_BY_ONE_WARP = Config(256, 1, tiles=1, s=0, warps=1)
_NO_PEAK = tl.constexpr(float("-inf"))


class Pairs(NamedTuple):
    """Peaks and sums, each [outer, inner, 3, chunks]. `_pairs_of` says what the three rows are."""

    peaks: Any
    sums: Any


_LAST, _FIRST, _WHOLE = (tl.constexpr(row) for row in range(3))


def plan_softmax(gpu: Gpu, softmax: Softmax) -> Step:
    in_passes = plan_softmax_passes(
        partial(plan_reduce, gpu), partial(plan_finish, gpu), partial(plan_expand, gpu), softmax
    )
    dtype = softmax.terms.dtype
    configs = heuristics.Configs(gpu, "diff", softmax.x, dtype)
    partition = ranges.plan_partition(gpu, checks=True)
    total_fragments, join, finish = (
        launcher(gpu, each) for each in (fragments_kernel, join_kernel, softmax_kernel)
    )
    allocate = plan_workspace(gpu.device, torch.int64, dtype, dtype)
    formula, wide = softmax.terms.formula, TRITON_TYPES[dtype]

    def step(out: View, bounds: Tensor, x: View, y: View | None) -> None:
        num_outer, n, num_inner = out[4:]
        if num_inner >= heuristics.NARROWEST_COLUMNS or heuristics.should_swap(out):
            in_passes(out, bounds, x, y)
            return
        config = configs.of_size(n, 1)
        num_chunks = config.num_chunks(n)
        num_programs = num_outer * num_chunks * num_inner
        edges, *arrays = allocate(num_chunks + 1, 3 * num_programs, 3 * num_programs)
        partition(bounds, edges, n, config.rows)
        pairs = tuple(arrays) if num_chunks > 1 else None
        operands = tiles.strided(x), tiles.strided(y)
        shared = describe(OFFSETS.value, bounds, edges), bounds.numel(), pairs, num_outer, n, num_inner
        if pairs:
            total_fragments(_BY_ONE_WARP, num_programs, *operands, *shared, config.rows, formula)
            join(_BY_ONE_WARP, num_programs, *shared, config.rows)
        finish(
            config,
            num_programs,
            *operands,
            tiles.strided(out),
            *shared,
            formula,
            softmax.result.formula,
            wide,
        )

    return step


@triton.jit
def _pairs_of(
    pairs: Pairs, coords: Coords, num_inner: tl.tensor, num_chunks: tl.tensor, ROW: tl.constexpr
) -> tuple:
    """Each chunk's total of its _LAST or _FIRST fragment, or of the latter's _WHOLE segment."""
    at = ((coords.outer * num_inner + coords.inner) * 3 + ROW) * num_chunks
    return pairs.peaks + at, pairs.sums + at


@triton.jit
def _shift(peak: tl.tensor) -> tl.tensor:
    """What to take from the exponents. A part that is all -inf must add nothing, rather than NaN."""
    return tl.where(peak == _NO_PEAK, 0, peak)


@triton.jit
def _load(
    data: Strided, coords: Coords, start: tl.tensor, rows: tl.tensor, count: tl.tensor, TYPE: tl.constexpr
) -> tl.tensor:
    return tiles.convert(
        tl.load(tiles.element_pointers(data, coords, start, rows, count, 1), rows < count, 0), TYPE
    )


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def fragments_kernel(
    first_program: tl.int64,
    x: Strided,
    y: Strided,
    segments: Description,
    num_offsets: tl.int64,
    pairs: Pairs,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    TILE: tl.constexpr,  # that of `softmax_kernel`
    TERMS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program totals a tile's fragments before its first offset and after its last."""
    TYPE: tl.constexpr = pairs.sums.dtype.element_ty
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    first, stop = ranges.of_chunk(segments, num_offsets, chunk, CONFIG)
    start = chunk * TILE
    length = tl.minimum(n - start, TILE)
    rows = vcu.row_numbers(CONFIG.rows)
    for ROW in tl.static_range(2):
        edge = tl.load(segments.data + (first if ROW == _FIRST else stop - 1), stop > first, 0) - start
        edge = tl.minimum(tl.maximum(edge, 0), length).to(tl.int32)
        low, high = (0 * edge, edge) if ROW == _FIRST else (edge, length.to(tl.int32))
        peak = tl.full((), _NO_PEAK if y is None else 0, TYPE)
        total = tl.full((), 0, TYPE)
        for at in range(low, high, CONFIG.rows):
            values = _load(x, coords, start + at, rows, high - at, TYPE)
            if y is None:
                values = tl.where(rows < high - at, values, _NO_PEAK)
                higher = tl.maximum(peak, tl.max(values))  # a NaN spoils the sum instead
                total = total * tl.exp(peak - _shift(higher)) + tl.sum(tl.exp(values - _shift(higher)))
                peak = higher
            elif TERMS == "x":
                total += tl.sum(values)
            else:
                total += tl.sum(values * _load(y, coords, start + at, rows, high - at, TYPE))
        peaks, sums = _pairs_of(pairs, coords, num_inner, tl.cdiv(n, TILE), ROW)
        tl.store(peaks + chunk, peak)
        tl.store(sums + chunk, total)


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def join_kernel(
    first_program: tl.int64,
    segments: Description,
    num_offsets: tl.int64,
    pairs: Pairs,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    TILE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program totals the first segment that ends in its tile, if there is one. So the work is linear."""
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    first, stop = ranges.of_chunk(segments, num_offsets, chunk, CONFIG)
    if (stop > first) & (first > 0):
        num_chunks = tl.cdiv(n, TILE)
        peaks, sums = _pairs_of(pairs, coords, num_inner, num_chunks, _FIRST)
        peak, total = tl.load(peaks + chunk), tl.load(sums + chunk).to(tl.float64)
        peaks, sums = _pairs_of(pairs, coords, num_inner, num_chunks, _LAST)
        for at in range(
            tl.maximum(tl.load(segments.data + first - 1), 0).to(tl.int64) // TILE, chunk, CONFIG.rows
        ):
            earlier = at + tl.arange(0, CONFIG.rows)
            own_peaks = tl.load(peaks + earlier, earlier < chunk, _NO_PEAK)
            higher = tl.maximum(peak, tl.max(own_peaks))
            scaled = tl.load(sums + earlier, earlier < chunk, 0) * tl.exp(own_peaks - _shift(higher))
            total = total * tl.exp(peak - _shift(higher)) + tl.sum(scaled)
            peak = higher
        peaks, sums = _pairs_of(pairs, coords, num_inner, num_chunks, _WHOLE)
        tl.store(peaks + chunk, peak)
        tl.store(sums + chunk, total)


@triton.jit
def _crossing_chunks(
    segments: Description,
    num_offsets: tl.tensor,
    segment_range: SegmentRange,
    chunk: tl.tensor,
    n: tl.tensor,
    ROWS: tl.constexpr,
) -> tuple:
    """The chunks that end the segment which enters a tile, and the one which it leaves open."""
    end = tl.load(segments.data + segment_range.stop, segment_range.stop < num_offsets, 0).to(tl.int64)
    leaving = tl.maximum(tl.minimum(end, n) - 1, 0) // ROWS
    return tl.where(segment_range.stop > segment_range.first, chunk, leaving), leaving


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def softmax_kernel(
    first_program: tl.int64,
    x: Strided,  # [outer, n, inner]; in the backward pass, the gradient
    y: Strided,  # in the backward pass, the softmax; otherwise None
    out: Strided,
    segments: Description,
    num_offsets: tl.int64,
    pairs: Pairs,  # None if there is only one tile
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    TERMS: tl.constexpr,  # the formulas of `interface.Softmax`
    RESULT: tl.constexpr,
    TYPE: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes one tile of a line."""
    ROWS: tl.constexpr = CONFIG.rows
    coords, chunk = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    start = chunk * ROWS
    values = vcu.flat(tiles.convert(tiles.load(x, coords, start, n, ROWS, 1), TYPE))
    outputs = 0 if y is None else vcu.flat(tiles.convert(tiles.load(y, coords, start, n, ROWS, 1), TYPE))
    segment_range = ranges.of_chunk(segments, num_offsets, chunk, CONFIG)
    first_peak, first_sum, last_peak, last_sum = 0, 0, 0, 0
    if pairs is not None:
        peaks, sums = _pairs_of(pairs, coords, num_inner, tl.cdiv(n, ROWS), _WHOLE)
        entering, leaving = _crossing_chunks(segments, num_offsets, segment_range, chunk, n, ROWS)
        first_peak, first_sum = tl.load(peaks + entering), tl.load(sums + entering)
        last_peak, last_sum = tl.load(peaks + leaving), tl.load(sums + leaving)

    heads = offsets.line_heads(segments, segment_range, start, ROWS, False)
    is_closed = vcu.flat(offsets.last_line_head(segments, segment_range, start, ROWS, False)) == ROWS
    following = walks.next_with_head(heads)
    if y is None:
        peak = walks.spread_totals(values, heads, following, first_peak, last_peak, is_closed, "max")
        terms = apply_formula(values, 0, peak, 0, None, 0, n, TERMS)
        total = walks.spread_totals(terms, heads, following, first_sum, last_sum, is_closed, "sum")
        result = apply_formula(
            values, 0, peak, tl.log(total) if RESULT == "x - p - q" else total, None, 0, n, RESULT
        )
    else:
        terms = values if TERMS == "x" else values * outputs
        total = walks.spread_totals(terms, heads, following, first_sum, last_sum, is_closed, "sum")
        result = apply_formula(values, outputs, total, 0, None, 0, n, RESULT)
    result = zero_uncovered(tl.reshape(result, (ROWS, 1)), segments, num_offsets, start, n, OFFSETS, False)
    tiles.store(out, coords, start, n, result)
