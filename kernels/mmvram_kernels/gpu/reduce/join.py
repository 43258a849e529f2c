"""A reduction's last kernel, which completes the segments that cross spans."""

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import launch
from mmvram_kernels.gpu.scan.scan import scan_carries
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import VECTOR, Operator, ceil_div


def join(out: View, targets: Tensor, shares: Tensor, tails: Tensor, cuts: Tensor, operator: Operator) -> None:
    """The arrays are those of `reduce_spans`. Too many tails for one program to walk are scanned first."""
    outer, spans, inner = tails.shape
    plan = heuristics.plan_for("carry", tails, tails.dtype, VECTOR).combining(operator)
    scanned = spans - 1 > plan.span
    if scanned:
        scan_carries(tails[:, :-1], cuts[:, :-1], operator)
    arrays = tiles.view(shares), tiles.view(tails), None if scanned else tiles.view(cuts)
    programs = plan.programs(outer, ceil_div(spans - 1, plan.rows), inner)
    launch(join_spans, tails.device, programs, plan, out, targets, *arrays, outer, spans, inner)


@triton.jit
def _entering(
    tails: View, cuts: View, lanes: tl.tuple, start: tl.tensor, wanted: tl.tensor, PLAN: tl.constexpr
) -> tl.tensor:
    """The total of the tails from the last cut before `start`."""
    OP: tl.constexpr = PLAN.op
    rows, behind = vcu.row_numbers(PLAN.rows), tl.where(wanted, start // PLAN.rows, 0).to(tl.int32)
    total = tl.full((1, PLAN.columns), PLAN.identity, tails.data.dtype.element_ty)
    while behind > 0:
        at = (behind - 1).to(tl.int64) * PLAN.rows
        last_cut = tl.max(tl.where(tiles.load(cuts, lanes, at, start, PLAN.rows, 1) != 0, rows, -1))
        part = tiles.load(tails, lanes, at, start, PLAN.rows, PLAN.columns)
        total = vcu.combine(vcu.total(tl.where(rows >= last_cut, part, PLAN.identity), OP), total, OP)
        behind = tl.where(last_cut < 0, behind - 1, 0)
    return total


@triton.jit(do_not_specialize=["first_program", "spans"])
def join_spans(
    first_program: tl.int64,
    out: View,
    targets: tl.tensor,
    shares: View,
    tails: View,
    cuts: View,
    outers: tl.tensor,
    spans: tl.int64,
    inner: tl.tensor,
    PLAN: tl.constexpr,
) -> None:
    """A program takes one tile of tails. Only one that ends a segment walks back, so the work is linear."""
    OP: tl.constexpr = PLAN.op
    lanes, block = tiles.place(first_program, outers, inner, PLAN)
    start, rows = block * PLAN.rows, vcu.row_numbers(PLAN.rows)
    span = start + rows + 1  # nothing crosses into span 0
    segments = tl.load(targets + span, span < spans, -1)
    earlier = tiles.load(tails, lanes, start, spans - 1, PLAN.rows, PLAN.columns)
    if cuts is not None:
        carry = _entering(tails, cuts, lanes, start, tl.max(segments) >= 0, PLAN)
        earlier = vcu.scan(earlier, tiles.load(cuts, lanes, start, spans - 1, PLAN.rows, 1) != 0, carry, OP)
    share = tiles.load(shares, lanes, start + 1, spans, PLAN.rows, PLAN.columns)
    tiles.scatter(out, lanes, 0, segments, vcu.combine(earlier, share.to(earlier.dtype), OP), segments >= 0)
