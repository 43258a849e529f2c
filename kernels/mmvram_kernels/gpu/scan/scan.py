"""Scans and segmented scans: total each span's last segment, scan the totals, then scan each span.

In a single pass, the last kernel does all three.
"""

import functools
from typing import Any

import torch
import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import TRITON_TYPES
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.scan import single_pass
from mmvram_kernels.gpu.scan.totals import total_spans
from mmvram_kernels.gpu.segments import offsets, ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import LANE_FLAGS, NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import tiles, vcu, words
from mmvram_kernels.gpu.tile.tile_scan import scan_onwards
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SUM, VECTOR, KernelChoice, Operator, ScanMode, Segments, Step, View


def plan_scan(
    gpu: Gpu,
    x: torch.dtype,
    out: torch.dtype,
    segments: Segments | None,
    mode: ScanMode,
    choice: KernelChoice,
) -> Step:
    dtype, kind = mode.op.accumulator(out, x), segmenting.kind_of(segments)
    family: heuristics.Family = "scan" if segments is None else "segments"
    configs = Configs(
        gpu,
        family,
        x,
        dtype,
        choice if mode.op == SUM else VECTOR,
        mode.op,
        kind == LANE_FLAGS.value,
        mode.op.name == "prod" and heuristics.suits_strands(x, out),
    )
    scan_lanes = _plan_scan(gpu, configs, dtype, kind, mode)

    def scan(x: View, out: View, segments: Any) -> None:
        if x.outer > 1 and heuristics.lanes_swap(x):
            x, out, segments = x.swapped(), out.swapped(), segmenting.swapped(segments)
        described = None if segments is None else segmenting.describe(kind, segments)
        scan_lanes(tiles.strided(x), tiles.strided(out), described, *x[4:])

    return scan


def carry_dtype(accumulator: torch.dtype) -> torch.dtype:
    """Floats carry from span to span in fp64, so that error does not grow with n."""
    return torch.float64 if accumulator.is_floating_point else accumulator


def plan_carry_scan(gpu: Gpu, dtype: torch.dtype, operator: Operator, has_cuts: bool) -> Step:
    """`step(totals, cuts, outer, spans, inner)` scans totals in place, afresh where `cuts` is set.

    Both are the fields of a `Strided`.
    """
    configs = Configs(gpu, "carry", dtype, dtype, VECTOR, operator)
    scan_lanes = _plan_scan(gpu, configs, dtype, (LANE_FLAGS if has_cuts else NONE).value, ScanMode(operator))

    def scan_carries(totals: tuple, cuts: tuple | None, outer: int, spans: int, inner: int) -> None:
        if spans > 1:
            scan_lanes(totals, totals, cuts and (*cuts, None, 0), outer, spans, inner)

    return scan_carries


def _plan_scan(gpu: Gpu, configs: Configs, dtype: torch.dtype, kind: int, mode: ScanMode) -> Step:
    """Its step takes x and `out` as `Strided` fields, and the segments as `Description` fields."""
    (operator, exclusive, reverse), has_cuts, by_offsets = mode, kind != NONE.value, kind == OFFSETS.value
    constants, carried = (kind, reverse, TRITON_TYPES[dtype]), carry_dtype(dtype)
    launch_totals, launch_scan = launcher(gpu, total_spans), launcher(gpu, scan_spans)
    allocate = plan_workspace(gpu.device, *(carried, torch.bool, torch.int64)[: 1 + has_cuts + by_offsets])
    partition = ranges.plan_partition(gpu, checks=False)
    # The carries' scan has carries in turn, so it is planned when a call first needs it.
    carry_scan = functools.cache(lambda: plan_carry_scan(gpu, carried, operator, has_cuts))

    def scan_lanes(x: tuple, out: tuple, segments: Any, outer: int, n: int, inner: int) -> None:
        config = configs.of_size(n, inner)
        spans, strips = -(-n // config.span), outer * -(-inner // config.columns)
        length, carries, board = segments[0].numel() if by_offsets else 0, None, None
        if spans > 1 and config.single_pass and single_pass.reaches(spans):
            board = single_pass.new_board(gpu.device, outer * inner, spans)
            if by_offsets:
                partition(segments[0], edges := board.new_empty(spans + 1), n, config.span)
                segments = *segments[:4], edges, segments[5]
        elif spans > 1:
            size = outer * (spans - 1) * inner  # nothing follows the last span
            pieces = allocate(size, size, spans + 1)
            carries = tiles.packed(pieces[0], outer, spans - 1, inner)
            cuts = (pieces[1], *carries[1:]) if has_cuts else None
            if by_offsets:
                segments = *segments[:4], pieces[2], segments[5]
            programs = strips * (spans if by_offsets else spans - 1)
            launch_totals(
                config.vector, programs, x, segments, length, carries, cuts, outer, n, inner, *constants
            )
            carry_scan()(carries, cuts, outer, spans - 1, inner)
        programs = strips * (spans + config.spans(length) if by_offsets else spans)
        launch_scan(
            config,
            programs,
            x,
            out,
            segments,
            length,
            carries,
            board,
            single_pass.FAN_BITS,
            exclusive,
            outer,
            n,
            inner,
            *constants,
        )

    return scan_lanes


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def scan_spans(
    first_program: tl.int64,
    x: Strided,
    out: Strided,
    segments: Description,
    length: tl.int64,
    carries: Strided,
    board: tl.tensor,
    FAN_BITS: tl.constexpr,
    EXCLUSIVE: tl.constexpr,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """With offsets, the programs past the last span check them."""
    lanes, turn = tiles.place(first_program, outers, inner, CONFIG)
    spans = tl.cdiv(n, CONFIG.span)
    if KIND == OFFSETS:
        if turn >= spans:
            if (lanes[0] == 0) & (lanes[1] == 0):
                ranges.check_block(segments, length, turn - spans, n, None, lanes, False, CONFIG)
            return
    span = tiles.in_memory(turn, spans, REVERSE)
    window = segmenting.window_of(segments, length, span, KIND, CONFIG)
    count = tiles.tiles_in(span, n, CONFIG)
    carry = tl.full((1, CONFIG.columns), CONFIG.identity, ACCUMULATOR)
    if carries is not None:
        carry = tiles.load_row(carries, lanes, turn - 1, CONFIG).to(ACCUMULATOR)
    for tile in range(count):
        start = span * CONFIG.span + tiles.in_memory(tile, count, REVERSE) * CONFIG.rows
        terms = tiles.load_terms(x, lanes, start, n, ACCUMULATOR, CONFIG, REVERSE)
        if board is not None:
            carry = single_pass.carry_into(
                turn,
                board,
                x,
                segments,
                length,
                lanes,
                n,
                inner,
                KIND,
                REVERSE,
                ACCUMULATOR,
                FAN_BITS,
                CONFIG,
            )
        if KIND == NONE:
            scanned, last = scan_onwards(terms, None, carry, False, CONFIG)
        else:
            if KIND == OFFSETS and CONFIG.columns == 1:
                heads = offsets.line_heads(segments, window, start, CONFIG.rows, REVERSE)
            else:
                heads = segmenting.heads(
                    segments, lanes, window, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
                )
            scanned, last = scan_onwards(terms, heads, carry, CONFIG.subtracts, CONFIG)
        result = scanned
        if EXCLUSIVE:  # by a shift: subtracting the terms would cancel
            result = vcu.shift_down(scanned, carry.to(scanned.dtype))
            if KIND != NONE:
                result = tl.where(words.as_marks(heads), CONFIG.identity, result)
        result = segmenting.zero_uncovered(result, segments, length, start, n, KIND, REVERSE)
        tiles.store(out, lanes, start, n, result, REVERSE)
        if CONFIG.tiles > 1:
            carry = last
    if KIND == OFFSETS:
        ranges.check_if_light(segments, window, lanes, CONFIG)
