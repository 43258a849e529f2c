"""Every reduction and SpMV, which differ only in their operator and their terms.

A span scans its tiles and stores the scan wherever a segment ends. Only its first such segment can have
begun earlier: the span records its share of that one and of the one it leaves open, and a last kernel
joins them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu import offsets, tiles, tuning, vcu
from mmvram_kernels.gpu import segments as segmenting
from mmvram_kernels.gpu.compress import tally
from mmvram_kernels.gpu.offsets import partition
from mmvram_kernels.gpu.products import Factors, factors_of, products
from mmvram_kernels.gpu.runtime import TRITON_TYPES, Plan, launch
from mmvram_kernels.gpu.scan import new_carries, scan_carries
from mmvram_kernels.gpu.segments import FLAGS, IDS, OFFSETS, Description
from mmvram_kernels.gpu.terms import compute
from mmvram_kernels.gpu.tile_scan import count_marks, scan_tile
from mmvram_kernels.gpu.tiles import View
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

_JOIN_TILE = 512


def segmented_sum(x: Tensor, out: Destination, segments: Segments, choice: KernelChoice) -> None:
    swap = tuning.lanes_swap(x)
    x = x.transpose(0, 2) if swap else x
    counted = not isinstance(out, Tensor)
    dtype = accumulator(out.dtype, x.dtype)
    plan = tuning.plan_for("segments", x, dtype, choice)
    index = tally(segments.data, plan) if segments.kind == "flags" else None
    if not isinstance(out, Tensor):
        assert index is not None
        out = out.allocate(int(index[-1] + (segments.data[0] == 0)))
    out = out.transpose(0, 2) if swap else out
    if segments.kind == "offsets":
        index = partition(segments.data, x.shape[1], plan, out)
    elif not counted:
        out.zero_()
    _reduce(Terms("x", x), None, out, segments, index, dtype, plan)


def reduce(terms: Terms, out: Tensor, offsets: Tensor, operator: Operator, choice: KernelChoice) -> None:
    assert terms.x is not None
    if tuning.lanes_swap(terms.x):
        terms, out = terms.swapped(), out.transpose(0, 2)
    assert terms.x is not None
    dtype, multiplies = terms.accumulator(out.dtype, operator), operator == SUM and terms.formula == "x"
    plan = tuning.plan_for("segments", terms.x, dtype, choice if multiplies else VECTOR).combining(operator)
    windows = partition(offsets, terms.x.shape[1], plan, out)
    _reduce(terms, None, out, Segments("offsets", offsets), windows, dtype, plan)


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
    plan = tuning.plan_for("spmv", terms, dtype, choice)
    windows = partition(crow, col.shape[0], plan, out, covers_all=True)
    factors, rows = factors_of(col, x), Segments("offsets", crow)
    _reduce(Terms("x", terms), factors, out, rows, windows, dtype, plan, values.shape[2])


def _reduce(
    terms: Terms,
    factors: Factors | None,
    out: Tensor,
    segments: Segments,
    index: Tensor | None,
    dtype: torch.dtype,
    plan: Plan,
    value_parts: int = 1,
) -> None:
    x = terms.x
    assert x is not None
    (outer, n, inner), target = x.shape, tiles.view(out)
    spans = plan.spans(n)
    crossings: tuple = (None,) * 4
    if spans > 1:
        tails = new_carries(x, spans, dtype)
        shares, cuts = torch.empty_like(tails, dtype=dtype), torch.empty_like(tails, dtype=torch.bool)
        crossings = x.new_empty(spans, dtype=torch.int64), *map(tiles.view, (shares, tails, cuts))
    operands = map(tiles.optional_view, terms.operands)
    arguments = *operands, factors, target, out.shape[1], segmenting.describe(segments, index), *crossings
    constants = (
        segmenting.kind_of(segments),
        value_parts,
        terms.formula,
        TRITON_TYPES[terms.dtype],
        TRITON_TYPES[dtype],
    )
    launch(
        reduce_spans,
        x.device,
        plan.programs(outer, spans, inner),
        plan,
        *arguments,
        outer,
        n,
        inner,
        *constants,
    )
    if spans > 1:
        scan_carries(tails[:, :-1], cuts[:, :-1], Operator(plan.op, plan.identity))
        tile = Plan(_JOIN_TILE // plan.columns, plan.columns, tiles=1, s=0, op=plan.op)
        programs = tile.programs(outer, tile.spans(spans), inner)
        launch(join_spans, x.device, programs, tile, target, *crossings[:3], outer, spans, inner)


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
    PLAN: tl.constexpr,
) -> None:
    """Per span, `targets` gets the first segment that it ends (or -1), `shares` its part of that one,
    `tails` its part of the one that it leaves open, and `cuts` whether it ends any."""
    ROWS: tl.constexpr = PLAN.rows
    OP: tl.constexpr = PLAN.op
    lanes, span = tiles.place(first_program, outers, inner, PLAN)
    rows = vcu.row_numbers(ROWS)
    tail = tl.full((1, PLAN.columns), PLAN.identity, ACCUMULATOR)
    share, target, cut = tail, tl.full((), -1, tl.int64), tl.full((), False, tl.int1)
    counted, fits = tl.zeros((), tl.int64), tl.full((), True, tl.int1)
    if KIND == FLAGS:
        first_flag = (tl.load(segments.data) != 0).to(tl.int64)  # element 0 is in segment 0, flagged or not
        counted = tl.load(segments.index + span - 1, span > 0, 0) - first_flag
        fits = tl.load(segments.index + span) - first_flag < size
        tl.device_assert(fits, "mmvram: flags start more segments than num_segments")
    for tile in range(tiles.tiles_in(span, n, PLAN)):
        start = span * PLAN.span + tile * ROWS
        if FORMULA != "x":
            terms = compute(x, y, p, q, segments, size, lanes, span, start, n, FORMULA, OPERAND, PLAN)[0]
            terms = terms.to(ACCUMULATOR)
        elif factors is None:
            terms = tiles.load_terms(x, lanes, start, n, ACCUMULATOR, PLAN)
        else:
            terms = products(x, factors, lanes, start, n, VALUE_PARTS, ACCUMULATOR, PLAN)
        heads = segmenting.heads(segments, lanes, span, start, n, KIND, PLAN)
        scanned = scan_tile(terms, heads, tail, PLAN.s, OP)

        if KIND == OFFSETS and PLAN.columns == 1:
            first_end, first_segment, closed = offsets.store_line_sums(
                segments, span, start, scanned, out, lanes
            )
            tail = tl.where(closed, PLAN.identity, vcu.row_at(scanned, ROWS - 1))
        else:
            ends, segment = segmenting.ends(segments, lanes, span, start, n, KIND, ROWS)
            first_end = tl.min(tl.where(ends, rows, ROWS))
            tail = vcu.row_at(tl.where(ends, PLAN.identity, scanned), ROWS - 1)
            if KIND == FLAGS:  # the paper's COMPRESS
                first_segment = counted + (tl.load(segments.data + start * segments.step) != 0).to(tl.int64)
                if fits & (first_end < ROWS):
                    tiles.scatter(
                        out,
                        lanes,
                        counted,
                        count_marks(heads, PLAN.s if PLAN.columns == 1 else 0),
                        scanned,
                        ends,
                    )
                if PLAN.tiles > 1:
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


@triton.jit(do_not_specialize=["first_program", "spans"])
def join_spans(
    first_program: tl.int64,
    out: View,
    targets: tl.tensor,
    shares: View,
    tails: View,
    outers: tl.tensor,
    spans: tl.int64,
    inner: tl.tensor,
    PLAN: tl.constexpr,
) -> None:
    OP: tl.constexpr = PLAN.op
    lanes, block = tiles.place(first_program, outers, inner, PLAN)
    start, rows = block * PLAN.rows, vcu.row_numbers(PLAN.rows)
    span = start + rows + 1  # nothing crosses into span 0
    segments = tl.load(targets + span, span < spans, -1)
    earlier = tiles.load(tails, lanes, start, spans - 1, PLAN.rows, PLAN.columns)
    share = tiles.load(shares, lanes, start + 1, spans, PLAN.rows, PLAN.columns)
    tiles.scatter(out, lanes, 0, segments, vcu.combine(earlier, share.to(earlier.dtype), OP), segments >= 0)
