"""Scans and segmented scans: total each span's last segment, scan the totals, then scan each span.

In a single pass, the last kernel does all three.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.launch import TRITON_TYPES, Config, launch
from mmvram_kernels.gpu.scan import single_pass
from mmvram_kernels.gpu.scan.totals import total_spans
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments import windows
from mmvram_kernels.gpu.segments.segments import LANE_FLAGS, NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import tiles, vcu
from mmvram_kernels.gpu.tile.tile_scan import scan_tile
from mmvram_kernels.gpu.tile.tiles import View
from mmvram_kernels.interface import SUM, VECTOR, KernelChoice, Operator, ScanMode, Segments


def scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice) -> None:
    if heuristics.lanes_swap(x):
        x, out, segments = x.transpose(0, 2), out.transpose(0, 2), segmenting.swapped(segments)
    dtype, choice = mode.op.accumulator(out.dtype, x.dtype), choice if mode.op == SUM else VECTOR
    family: heuristics.Family = "scan" if segments is None else "segments"
    config = heuristics.config_for(family, x, dtype, choice, segmenting.kind_of(segments) == LANE_FLAGS.value)
    _scan(x, out, segments, mode, config)


def new_carries(like: Tensor, spans: int, dtype: torch.dtype) -> Tensor:
    """One value for each span of each lane. Floats carry in fp64, so that error does not grow with n."""
    shape = like.shape[0], spans, like.shape[2]
    return like.new_empty(shape, dtype=torch.float64 if dtype.is_floating_point else dtype)


def scan_carries(totals: Tensor, cuts: Tensor | None = None, operator: Operator = SUM) -> None:
    """Scans the spans' totals in place, afresh where `cuts` is set."""
    if totals.shape[1] > 1:
        config = heuristics.config_for("carry", totals, totals.dtype, VECTOR)
        _scan(totals, totals, None if cuts is None else Segments("flags", cuts), ScanMode(operator), config)


def _scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, config: Config) -> None:
    (outer, n, inner), dtype = x.shape, mode.op.accumulator(out.dtype, x.dtype)
    config, kind, spans = config.combining(mode.op), segmenting.kind_of(segments), config.spans(n)
    shared = outer, n, inner, kind, mode.reverse, TRITON_TYPES[dtype]
    one_pass = config.single_pass and spans > 1 and single_pass.reaches(spans)
    edges, length = None, 0
    if segments is not None and segments.kind == "offsets":
        length = segments.data.shape[0]
        if one_pass:
            edges = windows.partition(segments.data, n, config, checks=False)
        elif spans > 1:
            edges = windows.new_edges(segments.data, spans)
    source = tiles.view(x)
    description = None if segments is None else segmenting.describe(segments, edges)
    carries, board = None, single_pass.new_board(x, spans) if one_pass else None
    if spans > 1 and not one_pass:
        totals = new_carries(x, spans - 1, dtype)  # nothing follows the last span
        cuts = None if segments is None else torch.empty_like(totals, dtype=torch.bool)
        carries = tiles.view(totals)
        totalling = source, description, length, carries, tiles.optional_view(cuts), *shared
        programs = config.programs(outer, spans - 1 if edges is None else spans, inner)
        launch(total_spans, x.device, programs, config.vector, *totalling)
        scan_carries(totals, cuts, mode.op)
    arguments = source, tiles.view(out), description, length, carries, board, single_pass.FAN_BITS
    programs = config.programs(outer, spans + config.spans(length), inner)
    launch(scan_spans, x.device, programs, config, *arguments, mode.exclusive, *shared)


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def scan_spans(
    first_program: tl.int64,
    x: View,
    out: View,
    segments: Description,
    length: tl.int64,
    carries: View,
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
    OP: tl.constexpr = CONFIG.op
    lanes, turn = tiles.place(first_program, outers, inner, CONFIG)
    spans = tl.cdiv(n, CONFIG.span)
    if KIND == OFFSETS:
        if turn >= spans:
            if (lanes[0] == 0) & (lanes[1] == 0):
                windows.check_block(segments, length, turn - spans, n, None, lanes, False, CONFIG)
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
            scanned = scan_tile(terms, None, carry, CONFIG.s, OP)
        else:
            heads = segmenting.heads(
                segments, lanes, window, start, n, KIND, CONFIG.rows, CONFIG.columns, REVERSE
            )
            scanned = scan_tile(terms, heads, carry, CONFIG.s, OP)
        result = scanned
        if EXCLUSIVE:  # by a shift: subtracting the terms would cancel
            result = vcu.shift_down(scanned, carry)
            if KIND != NONE:
                result = tl.where(heads, CONFIG.identity, result)
        if KIND == OFFSETS:
            result = segmenting.zero_uncovered(result, segments, length, start, REVERSE)
        tiles.store(out, lanes, start, n, result, REVERSE)
        if CONFIG.tiles > 1:
            carry = vcu.row_at(scanned, CONFIG.rows - 1)
    if KIND == OFFSETS:
        windows.check_if_light(segments, window, lanes, CONFIG)
