"""Every reduction and SpMV, which differ only in their operator and their terms.

A span scans its tiles and stores the scan wherever a segment ends. Only its first such segment can have
begun earlier: the span records its share of that one and of the one it leaves open, and a last kernel
joins them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.join import join
from mmvram_kernels.gpu.reduce.products import Factors, factors_of, products
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES, Config, launch
from mmvram_kernels.gpu.scan.scan import new_carries, scan_carries
from mmvram_kernels.gpu.segments import offsets, tally, windows
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import FLAGS, IDS, OFFSETS, Description
from mmvram_kernels.gpu.segments.terms import compute
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import count_marks, scan_tile
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import (
    SUM,
    VECTOR,
    Csr,
    Destination,
    KernelChoice,
    Operator,
    Segments,
    Terms,
    Unsized,
    accumulator,
)


def segmented_sum(x: Tensor, out: Destination, segments: Segments, choice: KernelChoice) -> None:
    swap = heuristics.lanes_swap(x)
    x = x.transpose(0, 2) if swap else x
    dtype = accumulator(out.dtype, x.dtype)
    config = heuristics.config_for("sums", x, dtype, choice)
    counts = None
    if not isinstance(out, Tensor):
        counts = tally.tally(segments.data, config, marks_first=True)
        out = out.allocate(tally.read_total(counts, x.shape[1]))
    out = out.transpose(0, 2) if swap else out
    if segments.kind == "ids":
        out.zero_()
    _reduce(Terms("x", x), None, out, segments, dtype, config, counts)


def reduce(terms: Terms, out: Tensor, offsets: Tensor, operator: Operator, choice: KernelChoice) -> None:
    assert terms.x is not None
    if heuristics.lanes_swap(terms.x):
        terms, out = terms.swapped(), out.transpose(0, 2)
    assert terms.x is not None
    dtype, multiplies = terms.accumulator(out.dtype, operator), operator == SUM and terms.formula == "x"
    config = heuristics.config_for("sums", terms.x, dtype, choice if multiplies else VECTOR).combining(
        operator
    )
    _reduce(terms, None, out, Segments("offsets", offsets), dtype, config)


def scatter_sum(x: Tensor, out: Tensor, index: Tensor) -> None:
    """By a stable sort, since atomic additions would come in any order."""
    ids, order = torch.sort(index.contiguous(), stable=True)
    segmented_sum(x.index_select(1, order), out, Segments("ids", ids), KernelChoice())


def offsets_of(segments: Segments, out: Destination) -> None:
    """Sums ones by segment, and scans those lengths."""
    results = [out] if isinstance(out, Tensor) else []

    def lengths_in(count: int) -> Tensor:
        if not isinstance(out, Tensor):
            results.append(out.allocate(count + 1))
        return results[0][None, 1:, None]

    ones = segments.data.new_ones(1, dtype=torch.int8).expand(len(segments.data))[None, :, None]
    segmented_sum(ones, lengths_in(0) if results else Unsized(torch.int64, lengths_in), segments, VECTOR)
    results[0][:1].zero_()
    scan_carries(results[0][None, :, None])


def spmv(matrix: Csr, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    """With real values, x may have any number of parts, which makes it SpMM."""
    crow, col, values = matrix
    dtype, terms = accumulator(out.dtype, values.dtype, x.dtype), values.expand(-1, -1, x.shape[2])
    config = heuristics.config_for("spmv", terms, dtype, choice)
    factors, rows = factors_of(col, x), Segments("offsets", crow)
    _reduce(Terms("x", terms), factors, out, rows, dtype, config, value_parts=values.shape[2])


def _reduce(
    terms: Terms,
    factors: Factors | None,
    out: Tensor,
    segments: Segments,
    dtype: torch.dtype,
    config: Config,
    index: Tensor | None = None,
    value_parts: int = 1,
) -> None:
    x = terms.x
    assert x is not None
    (outer, n, inner), target = x.shape, tiles.view(out)
    spans = config.spans(n)
    crossings: tuple = (None,) * 4
    if spans > 1:
        if segments.kind == "offsets":
            index = windows.partition(segments.data, n, config, checks=False)
        elif segments.kind == "flags" and index is None:
            index = tally.tally(segments.data, config, marks_first=True)
        tails = new_carries(x, spans, dtype)
        shares, cuts = torch.empty_like(tails, dtype=dtype), torch.empty_like(tails, dtype=torch.bool)
        targets = x.new_empty(spans, dtype=torch.int64)
        crossings = targets, *map(tiles.view, (shares, tails, cuts))
    operands = map(tiles.optional_view, terms.operands)
    arguments = *operands, factors, target, out.shape[1], segmenting.describe(segments, index), *crossings
    constants = (
        segmenting.kind_of(segments),
        value_parts,
        terms.formula,
        TRITON_TYPES[terms.dtype],
        TRITON_TYPES[dtype],
    )
    blocks = 0 if segments.kind == "ids" else config.spans(out.shape[1] + 1)
    programs = config.programs(outer, spans + blocks, inner)
    launch(reduce_spans, x.device, programs, config, *arguments, outer, n, inner, *constants)
    if spans > 1:
        join(target, targets, shares, tails, cuts, Operator(config.op, config.identity))


@triton.jit
def _clear_spare(
    out: View,
    size: tl.tensor,
    flags: Description,
    lanes: tl.tuple,
    block: tl.tensor,
    n: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """Zeroes the part of a block of `out` that lies past the flags' last segment."""
    used = tally.segments_around(flags, (n - 1) // CONFIG.span, n, CONFIG)[1]
    at, stop = tl.maximum(block * CONFIG.span, used), tl.minimum((block + 1) * CONFIG.span, size)
    ROWS: tl.constexpr = windows.OFFSETS_AT_ONCE if CONFIG.columns == 1 else CONFIG.rows
    rows, zeros = vcu.row_numbers(ROWS), tl.full((ROWS, CONFIG.columns), 0, tl.int32)
    while at < stop:
        tiles.scatter(out, lanes, at, rows, zeros, rows < tiles.rows_before(stop, at, ROWS))
        at += ROWS


@triton.jit(do_not_specialize=["first_program", "size", "n"])
def reduce_spans(
    first_program: tl.int64,
    x: View,
    y: View,
    p: View,
    q: View,
    factors: Factors,
    out: View,
    size: tl.int64,
    segments: Description,
    targets: tl.tensor,
    shares: View,
    tails: View,
    cuts: View,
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
    OP: tl.constexpr = CONFIG.op
    lanes, span = tiles.place(first_program, outers, inner, CONFIG)
    IS_CROW: tl.constexpr = factors is not None
    spans = tl.cdiv(n, CONFIG.span)
    if KIND != IDS:
        if span >= spans:
            if KIND == OFFSETS:
                windows.check_block(segments, size + 1, span - spans, n, out, lanes, IS_CROW, CONFIG)
            else:
                _clear_spare(out, size, segments, lanes, span - spans, n, CONFIG)
            return
    rows, window = vcu.row_numbers(ROWS), segmenting.window_of(segments, size + 1, span, KIND, CONFIG)
    tail = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    share, target, cut = tail, tl.full((), -1, tl.int64), tl.full((), False, tl.int1)
    counted, fits = tl.zeros((), tl.int64), tl.full((), True, tl.int1)
    # A line tile inside one segment needs no scan, nor its flags. Ids must all be read, to be checked.
    MAY_SKIP: tl.constexpr = CONFIG.columns == 1 and CONFIG.s == 0 and KIND != IDS and targets is not None
    is_inside = window[1] <= window[0]
    if KIND == FLAGS:
        before, through = tally.segments_around(segments, span, n, CONFIG)
        # Element 0 is in segment 0, flagged or not.
        counted = tl.where(span > 0, before - 1, -(tl.load(segments.data) != 0).to(tl.int64))
        fits, stop = through <= size, (span + 1) * CONFIG.span
        is_inside = (through == before) & (tl.load(segments.data + stop * segments.step, stop < n, 1) == 0)
        tl.device_assert(fits, "mmvram: flags start more segments than num_segments")
    for tile in range(tiles.tiles_in(span, n, CONFIG)):
        start = span * CONFIG.span + tile * ROWS
        if FORMULA != "x":
            terms = compute(x, y, p, q, segments, size, lanes, window, start, n, FORMULA, OPERAND, CONFIG)[0]
            terms = terms.to(ACCUMULATOR)
        elif factors is None:
            terms = tiles.load_terms(x, lanes, start, n, ACCUMULATOR, CONFIG)
        else:
            terms = products(x, factors, lanes, start, n, VALUE_PARTS, ACCUMULATOR, CONFIG)
        if MAY_SKIP and is_inside:
            tail = vcu.total(vcu.widen(terms, ACCUMULATOR), OP).to(ACCUMULATOR)
        else:
            heads = segmenting.heads(segments, lanes, window, start, n, KIND, ROWS, CONFIG.columns)
            scanned = scan_tile(terms, heads, tail, CONFIG.s, OP)

            if KIND == OFFSETS and CONFIG.columns == 1:
                first_end, first_segment, closed = offsets.store_line_sums(
                    segments, window, start, scanned, out, lanes, IS_CROW, CONFIG
                )
                tail = tl.where(closed, CONFIG.identity, vcu.row_at(scanned, ROWS - 1))
            else:
                ends, segment = segmenting.ends(segments, lanes, window, start, n, KIND, ROWS)
                first_end = tl.min(tl.where(ends, rows, ROWS))
                tail = vcu.row_at(tl.where(ends, CONFIG.identity, scanned), ROWS - 1)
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
                        tl.device_assert(exists | ~ends, "mmvram: ids must be in [0, num_segments)")
                        first_segment = tl.load(segments.data + start).to(tl.int64)
                    else:
                        first_segment = tl.sum(tl.where(rows == first_end, segment, 0))
                    tiles.scatter(out, lanes, 0, segment, scanned, ends & exists)

            if ~cut & (first_end < ROWS):
                share, target, cut = vcu.row_at(scanned, first_end), first_segment, tl.full((), True, tl.int1)

    if targets is not None:
        tiles.store_row(shares, lanes, span, share)
        tiles.store_row(tails, lanes, span, tail)
        tiles.store_row(cuts, lanes, span, tl.broadcast_to(cut, tail.shape))
        tl.store(targets + span, tl.where(target < size, target, -1), (lanes[0] == 0) & (lanes[1] == 0))
