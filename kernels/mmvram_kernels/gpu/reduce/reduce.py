"""Every reduction and SpMV, which differ only in their operator and their terms.

A span scans its tiles and stores the scan wherever a segment ends. Only its first such segment can have
begun earlier: the span records its share of that one and of the one it leaves open, and a last kernel
joins them.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce import marked_sums, subtraction
from mmvram_kernels.gpu.reduce.fix_up import plan_join
from mmvram_kernels.gpu.reduce.products import Factors, products
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan.scan import carry_dtype
from mmvram_kernels.gpu.segments import counts, offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.prologue import compute
from mmvram_kernels.gpu.segments.segments import FLAGS, IDS, OFFSETS, Description
from mmvram_kernels.gpu.tile import grid, tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import count_marks, scan_onwards, total_tile
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import (
    SUM,
    VECTOR,
    KernelChoice,
    Operator,
    Prologue,
    Segments,
    Step,
    View,
    accumulator,
    packed_view,
)

_NO_CROSSINGS: tuple = (None,) * 4


def plan_sum(gpu: Gpu, x: torch.dtype, out: torch.dtype, segments: Segments, choice: KernelChoice) -> Step:
    dtype = accumulator(out, x)
    configs = Configs(gpu, "sums", x, dtype, choice, counts_flags=segments.kind == "flags")
    reduce = plan_spans(gpu, configs, Prologue("x", x), dtype, segments)
    if segments.kind != "ids":
        return reduce

    def sum_by_ids(out: View, ids: Tensor, x: View) -> None:
        out.strided().zero_()
        reduce(out, ids, x)

    return sum_by_ids


def plan_sum_of_line(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice
) -> Step:
    reduce = plan_sum(gpu, x, out, Segments("offsets", offsets), choice)
    return lambda out, m, offsets, x, n: reduce(packed_view(out, 1, m, 1), offsets, packed_view(x, 1, n, 1))


def plan_reduce(
    gpu: Gpu,
    terms: Prologue,
    out: torch.dtype,
    offsets: torch.dtype,
    operator: Operator,
    choice: KernelChoice,
) -> Step:
    assert terms.x is not None
    dtype, multiplies = terms.accumulator(out, operator), operator == SUM and terms.formula == "x"
    by_strands = operator.name == "prod" and heuristics.suits_strands(terms.x, out)
    configs = Configs(
        gpu, "sums", terms.x, dtype, choice if multiplies else VECTOR, operator, by_strands=by_strands
    )
    return plan_spans(gpu, configs, terms, dtype, Segments("offsets", offsets))


def plan_spans(gpu: Gpu, configs: Configs, terms: Prologue, dtype: torch.dtype, segments: Segments) -> Step:
    """`step(out, segments, x, y, p, w, factors, value_parts)`. With `factors`, x holds a matrix's values."""
    kind = segmenting.kind_of(segments)
    by_offsets = segments.kind == "offsets"
    by_flags = segments.kind == "flags"
    constants, carried = (terms.formula, TRITON_TYPES[terms.dtype], TRITON_TYPES[dtype]), carry_dtype(dtype)
    launch, join = launcher(gpu, reduce_spans), plan_join(gpu, carried, configs.operator)
    partition = ranges.plan_partition(gpu, checks=False)
    count = counts.plan_tally(gpu, marks_first=True)
    allocate = plan_workspace(
        gpu.device, torch.int64, dtype, carried, torch.bool, *[torch.int64] * by_offsets
    )

    def reduce(
        out: Any,
        segments: Tensor,
        x: View,
        y: Any = None,
        p: Any = None,
        w: Any = None,
        factors: Any = None,
        value_parts: int = 1,
    ) -> None:
        if swaps := factors is None and heuristics.lanes_swap(x):
            x, y, p, w = x.swapped(), y and y.swapped(), p and p.swapped(), w and w.swapped()
        outer, n, inner = x[4:]
        config, index = configs.of_size(n, inner), None
        spans = -(-n // config.span)
        if by_flags and (spans > 1 or not isinstance(out, View)):
            index = count(segments, config)
            out = out if isinstance(out, View) else out(counts.read_total(index, n))
        target, size, crossings = (out.swapped() if swaps else out)[:4], out.n, _NO_CROSSINGS
        if spans > 1:
            partials = outer * spans * inner
            targets, shares, tails, cuts, *edges = allocate(spans, partials, partials, partials, spans + 1)
            if by_offsets:
                partition(segments, index := edges[0], n, config.span)
            strides = tiles.packed(None, outer, spans, inner)[1:]
            crossings = targets, (shares, *strides), (tails, *strides), (cuts, *strides)
        programs = config.programs(
            outer, spans + (config.spans(size + 1) if by_offsets or by_flags else 0), inner
        )
        operands = (tiles.strided(x), y and tiles.strided(y), p and p[:4], w and tiles.strided(w))
        described = segmenting.describe(kind, segments, index)
        launch(
            config,
            programs,
            *operands,
            factors,
            target,
            size,
            described,
            *crossings,
            outer,
            n,
            inner,
            kind,
            value_parts,
            *constants,
        )
        if spans > 1:
            join(target, *crossings, outer, spans, inner)

    return reduce


@triton.jit
def _clear_spare(
    out: Strided,
    size: tl.tensor,
    flags: Description,
    lanes: tl.tuple,
    block: tl.tensor,
    n: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """Zeroes the part of a block of `out` that lies past the flags' last segment."""
    used = counts.segments_around(flags, (n - 1) // CONFIG.span, n, CONFIG)[1]
    at, stop = tl.maximum(block * CONFIG.span, used), tl.minimum((block + 1) * CONFIG.span, size)
    ROWS: tl.constexpr = ranges.OFFSETS_AT_ONCE if CONFIG.columns == 1 else CONFIG.rows
    rows, zeros = vcu.row_numbers(ROWS), tl.full((ROWS, CONFIG.columns), 0, tl.int32)
    while at < stop:
        tiles.scatter(out, lanes, at, rows, zeros, rows < tiles.rows_before(stop, at, ROWS))
        at += ROWS


@triton.jit
def _terms(
    x: Strided,
    factors: Factors,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    VALUE_PARTS: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tl.tensor:
    if factors is None:
        return tiles.load_terms(x, lanes, start, n, ACCUMULATOR, CONFIG)
    else:
        return products(x, factors, lanes, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)


@triton.jit
def _store_crossing(
    targets: tl.tensor,
    cuts: Strided,
    lanes: tl.tuple,
    span: tl.tensor,
    target: tl.tensor,
    cut: tl.tensor,
    size: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    tiles.store_row(cuts, lanes, span, cut | tl.full((1, CONFIG.columns), False, tl.int1))
    tl.store(targets + span, tl.where(target < size, target, -1), (lanes[0] == 0) & (lanes[1] == 0))


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def reduce_spans(
    first_program: tl.int64,
    x: Strided,
    y: Strided,
    p: Strided,
    w: Strided,
    factors: Factors,
    out: Strided,
    size: tl.int64,
    segments: Description,
    targets: tl.tensor,
    shares: Strided,
    tails: Strided,
    cuts: Strided,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    VALUE_PARTS: tl.constexpr,
    FORMULA: tl.constexpr,
    OPERAND: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """Per span, `targets` gets the first segment that it ends (or -1), `shares` its part of that one,
    `tails` its part of the one that it leaves open, and `cuts` whether it ends any.

    The programs past the last span give the identity to empty segments.
    """
    ROWS: tl.constexpr = CONFIG.rows
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    IS_CROW: tl.constexpr = factors is not None
    spans = tl.cdiv(n, CONFIG.span)
    if KIND != IDS:
        if span >= spans:
            if KIND == OFFSETS:
                ranges.check_block(segments, size + 1, span - spans, n, out, lanes, IS_CROW, CONFIG)
            else:
                _clear_spare(out, size, segments, lanes, span - spans, n, CONFIG)
            return
    rows, window = vcu.row_numbers(ROWS), segmenting.window_of(segments, size + 1, span, KIND, CONFIG)
    if CONFIG.subtracts and KIND == OFFSETS and FORMULA == "x":
        GROUP: tl.constexpr = subtraction.group_for(
            x.data.dtype.element_ty, IS_CROW or len(x) == tiles.ORDERED_FIELDS, CONFIG.s
        )
        has_ends = window[1] > window[0]
        is_suited = (window[1] >= window[0]) & ranges.is_light(window, CONFIG)
        if GROUP > 1:
            is_suited &= (span + 1) * ROWS <= n
        # The tile leaves one branch before it enters the next. Triton crashes on an fp64 product whose
        # operand it can trace back to a 16-bit load.
        TERM: tl.constexpr = subtraction.term_type(x.data.dtype.element_ty, IS_CROW)
        line = tl.full((ROWS,), 0, TERM)
        accepted = tl.full((), False, tl.int1)
        rounder = tl.full((), 0, tl.float64)
        if is_suited & (has_ends | (CONFIG.s > 0)):
            line = vcu.flat(_terms(x, factors, lanes, span * ROWS, n, VALUE_PARTS, ACCUMULATOR, CONFIG))
            accepted, rounder = grid.grid_of(line)
        if accepted:
            prefixes = grid.scanned(line, rounder, CONFIG.s, GROUP)
            subtraction.store_sums(
                prefixes, rounder, x, segments, window, out, shares, tails, lanes, span, IS_CROW, CONFIG
            )
            if targets is not None:
                _store_crossing(
                    targets, cuts, lanes, span, tl.where(has_ends, window[0] - 1, -1), has_ends, size, CONFIG
                )
            return
    tail = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    share, target, cut = tail, tl.full((), -1, tl.int64), tl.full((), False, tl.int1)
    counted, fits = tl.zeros((), tl.int64), tl.full((), True, tl.int1)
    # A line tile inside one segment needs no scan, nor its flags. Ids must all be read, to be checked.
    MAY_SKIP: tl.constexpr = CONFIG.columns == 1 and CONFIG.s == 0 and KIND != IDS and targets is not None
    is_inside = window[1] <= window[0]
    if KIND == FLAGS:
        before, through = counts.segments_around(segments, span, n, CONFIG)
        # Element 0 is in segment 0, flagged or not.
        counted = tl.where(span > 0, before - 1, -(tl.load(segments.data) != 0).to(tl.int64))
        fits, stop = through <= size, (span + 1) * CONFIG.span
        is_inside = (through == before) & (tl.load(segments.data + stop * segments.step, stop < n, 1) == 0)
        tl.device_assert(fits, "mmvram: flags start more segments than num_segments")
    if CONFIG.columns == 1 and targets is not None and KIND != OFFSETS:
        if KIND == FLAGS:
            is_ordinary = fits & ~(is_inside & MAY_SKIP)
        else:
            is_ordinary = marked_sums.ids_are_ordinary(segments, span * ROWS, n, size, ROWS)
        if is_ordinary:
            marked = tiles.load_terms(x, lanes, span * ROWS, n, ACCUMULATOR, CONFIG)
            if KIND == FLAGS:
                share, tail, cut = marked_sums.by_flags(
                    marked, segments, out, lanes, span, n, before, through, tail, CONFIG
                )
                target = counted + (tl.load(segments.data + span * ROWS * segments.step) != 0).to(tl.int64)
            else:
                share, tail, cut = marked_sums.by_ids(marked, segments, out, lanes, span * ROWS, tail, CONFIG)
                target = tl.load(segments.data + span * ROWS).to(tl.int64)
            tiles.store_row(shares, lanes, span, share)
            tiles.store_row(tails, lanes, span, tail)
            _store_crossing(targets, cuts, lanes, span, tl.where(cut, target, -1), cut, size, CONFIG)
            return
    for tile in range(tiles.tiles_in(span, n, CONFIG)):
        start = span * CONFIG.span + tile * ROWS
        if FORMULA != "x":
            terms = compute(
                x, y, p, None, w, segments, size, lanes, window, start, n, FORMULA, OPERAND, CONFIG
            )[0]
            terms = terms.to(ACCUMULATOR)
        else:
            terms = _terms(x, factors, lanes, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
        if MAY_SKIP and is_inside:
            tail = total_tile(terms, ACCUMULATOR, CONFIG)
        else:
            heads = segmenting.heads(segments, lanes, window, start, n, KIND, ROWS, CONFIG.columns)
            entering = tail
            scanned, last = scan_onwards(terms, heads, entering, CONFIG.subtracts and KIND != OFFSETS, CONFIG)

            if KIND == OFFSETS and CONFIG.columns == 1:
                first_end, first_segment, closed = offsets.store_line_sums(
                    segments, window, start, scanned, out, lanes, IS_CROW, CONFIG
                )
                tail = tl.where(closed, CONFIG.identity, last)
            else:
                ends, segment = segmenting.ends(segments, lanes, window, start, n, KIND, ROWS)
                first_end = tl.min(tl.where(ends, rows, ROWS))
                tail = tl.where(vcu.row_at(ends.to(tl.int32), ROWS - 1) != 0, CONFIG.identity, last)
                if KIND == FLAGS:  # the paper's COMPRESS
                    first_segment = counted + (tl.load(segments.data + start * segments.step) != 0).to(
                        tl.int64
                    )
                    if fits & (first_end < ROWS):
                        tiles.scatter(
                            out,
                            lanes,
                            counted,
                            count_marks(heads, CONFIG.s if CONFIG.columns == 1 else 0),
                            scanned,
                            ends,
                        )
                    if CONFIG.tiles > 1:
                        counted += tl.sum(heads.to(tl.int32))
                else:
                    exists = (segment >= 0) & (segment < size)
                    if KIND == IDS:
                        tl.device_assert((segment < size) | ~ends, "mmvram: ids must be below num_segments")
                        first_segment = tl.load(segments.data + start).to(tl.int64)
                    else:
                        first_segment = tl.sum(tl.where(rows == first_end, segment, 0))
                    tiles.scatter(out, lanes, 0, segment, scanned, ends & exists)

            if ~cut & (first_end < ROWS):
                target, cut = first_segment, tl.full((), True, tl.int1)
                if CONFIG.by_strands:  # a part of a product can leave fp32's range
                    first_head = tl.max(tl.where(heads & (rows <= first_end), rows, -1))
                    own = tl.where((rows >= first_head) & (rows <= first_end), terms, 1)
                    share = tl.where(first_head < 0, entering, 1) * total_tile(own, ACCUMULATOR, CONFIG)
                else:
                    share = vcu.row_at(scanned, first_end)

    if targets is not None:
        tiles.store_row(shares, lanes, span, share)
        tiles.store_row(tails, lanes, span, tail)
        _store_crossing(targets, cuts, lanes, span, target, cut, size, CONFIG)
