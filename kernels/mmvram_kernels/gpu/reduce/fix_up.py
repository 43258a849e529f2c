"""A reduction's last kernel, which completes the segments that cross spans."""

from typing import Any

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_carry_scan
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import VECTOR, Operator, Step


def plan_join(gpu: Gpu, dtype: torch.dtype, operator: Operator) -> Step:
    """Its step takes the arrays of `reduce_spans`. Too many tails for one program are scanned first."""
    configs, launch = Configs(gpu, "carry", dtype, dtype, VECTOR, operator), launcher(gpu, join_spans)
    scan_carries = plan_carry_scan(gpu, dtype, operator, has_cuts=True)

    def join(
        out: tuple, targets: Any, shares: tuple, tails: tuple, cuts: Any, outer: int, spans: int, inner: int
    ) -> None:
        config = configs.of_size(spans, inner)
        if spans - 1 > config.span:
            scan_carries(tails, cuts, outer, spans - 1, inner)
            cuts = None
        programs = config.programs(outer, -((1 - spans) // config.rows), inner)
        launch(config, programs, out, targets, shares, tails, cuts, outer, spans, inner)

    return join


@triton.jit
def _entering(
    tails: Strided, cuts: Strided, lanes: tl.tuple, start: tl.tensor, wanted: tl.tensor, CONFIG: tl.constexpr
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
    out: Strided,
    targets: tl.tensor,
    shares: Strided,
    tails: Strided,
    cuts: Strided,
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
