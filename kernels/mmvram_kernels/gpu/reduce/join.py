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
    config = heuristics.config_for("carry", tails, tails.dtype, VECTOR).combining(operator)
    scanned = spans - 1 > config.span
    if scanned:
        scan_carries(tails[:, :-1], cuts[:, :-1], operator)
    arrays = tiles.view(shares), tiles.view(tails), None if scanned else tiles.view(cuts)
    programs = config.programs(outer, ceil_div(spans - 1, config.rows), inner)
    launch(join_spans, tails.device, programs, config, out, targets, *arrays, outer, spans, inner)


@triton.jit
def _entering(
    tails: View, cuts: View, lanes: tl.tuple, start: tl.tensor, wanted: tl.tensor, CONFIG: tl.constexpr
) -> tl.tensor:
    """The total of the tails from the last cut before `start`."""
    OP: tl.constexpr = CONFIG.op
    rows, behind = vcu.row_numbers(CONFIG.rows), tl.where(wanted, start // CONFIG.rows, 0).to(tl.int32)
    total = tl.full((1, CONFIG.columns), CONFIG.identity, tails.data.dtype.element_ty)
    while behind > 0:
        at = (behind - 1).to(tl.int64) * CONFIG.rows
        last_cut = tl.max(tl.where(tiles.load(cuts, lanes, at, start, CONFIG.rows, 1) != 0, rows, -1))
        part = tiles.load(tails, lanes, at, start, CONFIG.rows, CONFIG.columns)
        total = vcu.combine(vcu.total(tl.where(rows >= last_cut, part, CONFIG.identity), OP), total, OP)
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
    CONFIG: tl.constexpr,
) -> None:
    """A program takes one tile of tails. Only one that ends a segment walks back, so the work is linear."""
    OP: tl.constexpr = CONFIG.op
    lanes, block = tiles.place(first_program, outers, inner, CONFIG)
    start, rows = block * CONFIG.rows, vcu.row_numbers(CONFIG.rows)
    span = start + rows + 1  # nothing crosses into span 0
    segments = tl.load(targets + span, span < spans, -1)
    earlier = tiles.load(tails, lanes, start, spans - 1, CONFIG.rows, CONFIG.columns)
    if cuts is not None:
        carry = _entering(tails, cuts, lanes, start, tl.max(segments) >= 0, CONFIG)
        earlier = vcu.scan(earlier, tiles.load(cuts, lanes, start, spans - 1, CONFIG.rows, 1) != 0, carry, OP)
    share = tiles.load(shares, lanes, start + 1, spans, CONFIG.rows, CONFIG.columns)
    tiles.scatter(out, lanes, 0, segments, vcu.combine(earlier, share.to(earlier.dtype), OP), segments >= 0)
