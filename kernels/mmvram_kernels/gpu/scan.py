"""Scans and segmented scans: total each span's last segment, scan the totals, then scan each span."""

import dataclasses

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu import offsets, tiles, tuning, vcu
from mmvram_kernels.gpu import segments as segmenting
from mmvram_kernels.gpu.runtime import TRITON_TYPES, Plan, launch
from mmvram_kernels.gpu.segments import LANE_FLAGS, NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile_scan import scan_tile
from mmvram_kernels.gpu.tiles import View
from mmvram_kernels.interface import SUM, VECTOR, KernelChoice, Operator, ScanMode, Segments

# A mask that changes only at multiples of this leaves accesses wide.
_MASK_GRAIN = tl.constexpr(16)


def scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice) -> None:
    if tuning.lanes_swap(x):
        x, out, segments = x.transpose(0, 2), out.transpose(0, 2), segmenting.swapped(segments)
    dtype, choice = mode.op.accumulator(out.dtype, x.dtype), choice if mode.op == SUM else VECTOR
    family: tuning.Family = "scan" if segments is None else "segments"
    plan = tuning.plan_for(family, x, dtype, choice, segmenting.kind_of(segments) == LANE_FLAGS.value)
    _scan(x, out, segments, mode, plan)


def new_carries(like: Tensor, spans: int, dtype: torch.dtype) -> Tensor:
    """One value for each span of each lane. Floats carry in fp64, so that error does not grow with n."""
    shape = like.shape[0], spans, like.shape[2]
    return like.new_empty(shape, dtype=torch.float64 if dtype.is_floating_point else dtype)


def scan_carries(totals: Tensor, cuts: Tensor | None = None, operator: Operator = SUM) -> None:
    """Scans the spans' totals in place, afresh where `cuts` is set."""
    if totals.shape[1] > 1:
        plan = tuning.plan_for("carry", totals, totals.dtype, VECTOR)
        _scan(totals, totals, None if cuts is None else Segments("flags", cuts), ScanMode(operator), plan)


def _scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, plan: Plan) -> None:
    (outer, n, inner), dtype = x.shape, mode.op.accumulator(out.dtype, x.dtype)
    plan, (description, length) = plan.combining(mode.op), segmenting.describe_for_scan(segments, n, plan)
    shared = outer, n, inner, segmenting.kind_of(segments), mode.reverse, TRITON_TYPES[dtype]
    source, carries, spans = tiles.view(x), None, plan.spans(n)
    if spans > 1:
        totals = new_carries(x, spans - 1, dtype)  # nothing follows the last span
        cuts = None if segments is None else torch.empty_like(totals, dtype=torch.bool)
        carries = tiles.view(totals)
        totalling = source, description, carries, tiles.optional_view(cuts), *shared
        vector_plan = dataclasses.replace(plan, s=0, registers=None)  # so both units share a compilation
        launch(total_spans, x.device, plan.programs(outer, spans - 1, inner), vector_plan, *totalling)
        scan_carries(totals, cuts, mode.op)
    arguments = source, tiles.view(out), description, length, carries, mode.exclusive, *shared
    launch(scan_spans, x.device, plan.programs(outer, spans, inner), plan, *arguments)


@triton.jit(do_not_specialize=["first_program", "n"])
def total_spans(
    first_program: tl.int64,
    x: View,
    segments: Description,
    totals: View,
    cuts: View,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    PLAN: tl.constexpr,
) -> None:
    OP: tl.constexpr = PLAN.op
    lanes, turn = tiles.place(first_program, outers, inner, PLAN)
    span = tiles.in_memory(turn, tl.cdiv(n, PLAN.span), REVERSE)
    count = tiles.tiles_in(span, n, PLAN)
    total = tl.full((1, PLAN.columns), PLAN.identity, ACCUMULATOR)
    cut = tl.full((1, PLAN.columns), False, tl.int1)
    rows = vcu.row_numbers(PLAN.rows)
    for tile in range(count):
        start = span * PLAN.span + tiles.in_memory(tile, count, REVERSE) * PLAN.rows
        if KIND == NONE:
            terms = vcu.widen(tiles.load_terms(x, lanes, start, n, ACCUMULATOR, PLAN), ACCUMULATOR)
        else:
            if KIND == OFFSETS and PLAN.columns == 1:
                last_head = offsets.last_line_head(segments, span, start, PLAN.rows, REVERSE)
            else:
                heads = segmenting.heads(segments, lanes, span, start, n, KIND, PLAN, REVERSE)
                last_head = tl.max(tl.where(heads, rows, -1), 0, keep_dims=True)
            total, cut = tl.where(last_head < 0, total, PLAN.identity), cut | (last_head >= 0)
            terms = _last_segment(x, lanes, start, n, last_head, REVERSE, ACCUMULATOR, PLAN)
        total = vcu.combine(total, vcu.total(terms, OP).to(ACCUMULATOR), OP)
    tiles.store_row(totals, lanes, turn, total)
    if KIND != NONE:
        tiles.store_row(cuts, lanes, turn, cut)


@triton.jit
def _last_segment(
    x: View,
    lanes: tl.tuple,
    start: tl.tensor,
    n: tl.tensor,
    last_head: tl.tensor,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    PLAN: tl.constexpr,
) -> tl.tensor:
    """A tile with only the segment that the scan leaves it in. Little else is read."""
    rows = vcu.row_numbers(PLAN.rows)
    wanted = vcu.row_numbers(PLAN.rows, REVERSE) >= last_head
    if tiles.is_full(lanes, start, n, PLAN.rows, PLAN.columns):
        skipped = tl.maximum(tl.min(last_head), 0) // _MASK_GRAIN * _MASK_GRAIN
        nearby = rows < PLAN.rows - skipped if REVERSE else rows >= skipped
        terms = tl.load(tiles.pointers(x, lanes, start, rows, PLAN.columns), nearby, 0)
    else:
        terms = tiles.load(x, lanes, start, n, PLAN.rows, PLAN.columns)
    if PLAN.op != "sum":  # the padding is zeros
        wanted &= rows < tiles.rows_before(n, start, PLAN.rows)
    return tl.where(wanted, vcu.widen(tiles.as_terms(terms, ACCUMULATOR, PLAN), ACCUMULATOR), PLAN.identity)


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def scan_spans(
    first_program: tl.int64,
    x: View,
    out: View,
    segments: Description,
    length: tl.int64,
    carries: View,
    EXCLUSIVE: tl.constexpr,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    PLAN: tl.constexpr,
) -> None:
    OP: tl.constexpr = PLAN.op
    lanes, turn = tiles.place(first_program, outers, inner, PLAN)
    span = tiles.in_memory(turn, tl.cdiv(n, PLAN.span), REVERSE)
    count = tiles.tiles_in(span, n, PLAN)
    carry = tl.full((1, PLAN.columns), PLAN.identity, ACCUMULATOR)
    if carries is not None:
        carry = tiles.load_row(carries, lanes, turn - 1, PLAN).to(ACCUMULATOR)
    for tile in range(count):
        start = span * PLAN.span + tiles.in_memory(tile, count, REVERSE) * PLAN.rows
        terms = tiles.load_terms(x, lanes, start, n, ACCUMULATOR, PLAN, REVERSE)
        if KIND == NONE:
            scanned = scan_tile(terms, None, carry, PLAN.s, OP)
        else:
            heads = segmenting.heads(segments, lanes, span, start, n, KIND, PLAN, REVERSE)
            scanned = scan_tile(terms, heads, carry, PLAN.s, OP)
        result = scanned
        if EXCLUSIVE:  # by a shift: subtracting the terms would cancel
            result = vcu.shift_down(scanned, carry)
            if KIND != NONE:
                result = tl.where(heads, PLAN.identity, result)
        if KIND == OFFSETS:
            result = tl.where(segmenting.covered(segments, length, start, PLAN.rows, REVERSE), result, 0)
        tiles.store(out, lanes, start, n, result, REVERSE)
        if PLAN.tiles > 1:
            carry = vcu.row_at(scanned, PLAN.rows - 1)
