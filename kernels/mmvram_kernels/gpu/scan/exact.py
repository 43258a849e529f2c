"""Exact scans: each result is the true sum of its terms, rounded once.

A float is a few digits of a wide accumulator (see `mmvram_kernels.limbs`). Digits are integers, so the
paper's scan and REVERT are exact on them. A tile scans only the digits that it or its carry reaches, lowest
first, and keeps of each result just its three leading digits and the sign of the rest.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels import limbs as layouts
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_carry_scan
from mmvram_kernels.gpu.segments import ranges
from mmvram_kernels.gpu.segments import segments as segmenting
from mmvram_kernels.gpu.segments.segments import NONE, OFFSETS, Description
from mmvram_kernels.gpu.tile import digits, tiles, vcu
from mmvram_kernels.gpu.tile.digits import BITS, FIRST_DIGIT
from mmvram_kernels.gpu.tile.tile_scan import scan_tile
from mmvram_kernels.gpu.tile.tiles import Strided
from mmvram_kernels.interface import SUM, KernelChoice, ScanMode, Segments, Step, View

_TILE, _DEFAULT_S = 1024, 32
_LIMBS_AT_ONCE = tl.constexpr(128)
# An int64 spills into this many digits above its own.
_CARRIED_DIGITS = tl.constexpr(2)


def plan_exact_scan(
    gpu: Gpu,
    x: torch.dtype,
    out: torch.dtype,
    segments: Segments | None,
    mode: ScanMode,
    choice: KernelChoice,
) -> Step:
    kind, (lowest, length) = segmenting.kind_of(segments), layouts.limbs_for(x)
    total, scan_tiles = launcher(gpu, total_digits), launcher(gpu, scan_digits)
    scan_carries = plan_carry_scan(gpu, torch.int64, SUM, has_cuts=True)
    partition = ranges.plan_partition(gpu, checks=True)
    constants = kind, mode.reverse, lowest, length

    def scan(x: View, out: View | None, segments: Any, limbs: Tensor | None = None) -> None:
        s = (choice.s or _DEFAULT_S) * (
            choice.unit == "mmu" and heuristics.has_matrix_unit(gpu.target(), torch.int8)
        )
        config = Config(max(_TILE, 16 * s), 1, tiles=1, s=s, registers=MOST_REGISTERS)
        (outer, n, inner), spans, edges, carries = x[4:], config.spans(x.n), None, None
        if kind == OFFSETS.value:
            partition(segments, edges := segments.new_empty(spans + 1, dtype=torch.int64), n, config.span)
        described = None if segments is None else segmenting.describe(kind, segments, edges)
        shared = tiles.strided(x), described, segments.numel() if edges is not None else 0, outer, n, inner
        if spans > 1 or limbs is not None:
            # Each lane's first slot holds what enters it, and the others each tile's last segment.
            carries = torch.zeros(outer * inner, spans + 1, length, dtype=torch.int64, device=gpu.device)
            cuts = carries.new_zeros(carries.shape[:2], dtype=torch.bool)
            if limbs is not None:
                carries[:, 0] = limbs.view(-1, length)
            total(config.vector, outer * inner * spans, carries, cuts, *shared, *constants)
            scan_carries(tiles.packed(carries, *carries.shape), (cuts, spans + 1, 1, 0), *carries.shape)
        if out is not None:
            scan_tiles(
                config,
                outer * inner * spans,
                tiles.strided(out),
                carries,
                *shared,
                mode.exclusive,
                *constants,
            )
        elif limbs is not None and carries is not None:
            limbs.view(-1, length).copy_(carries[:, -1])

    return scan


@triton.jit
def _open_tile(
    first_program: tl.tensor,
    x: Strided,
    segments: Description,
    length: tl.tensor,
    outers: tl.tensor,
    n: tl.tensor,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """Its lanes, its start, its slot among the carries, its heads, and its floats as `digits.of_floats`."""
    lanes, turn = tiles.place(first_program, outers, inner, CONFIG)
    spans = tl.cdiv(n, CONFIG.rows)
    span = tiles.in_memory(turn, spans, REVERSE)
    start, heads = span * CONFIG.rows, tl.full((CONFIG.rows, 1), False, tl.int1)
    if KIND != NONE:
        window = segmenting.window_of(segments, length, span, KIND, CONFIG)
        heads = segmenting.heads(segments, lanes, window, start, n, KIND, CONFIG.rows, 1, REVERSE)
    whole, place = digits.of_floats(tiles.load(x, lanes, start, n, CONFIG.rows, 1, REVERSE), LOWEST)
    return lanes, start, (lanes[0] * inner + lanes[1]) * (spans + 1) + turn, heads, whole, place


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def total_digits(
    first_program: tl.int64,
    totals: tl.tensor,  # [lanes, tiles + 1, LIMBS] zeros
    cuts: tl.tensor,  # [lanes, tiles + 1]: whether a segment starts in the tile
    x: Strided,
    segments: Description,
    length: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    _, _, slot, heads, whole, place = _open_tile(
        first_program, x, segments, length, outers, n, inner, KIND, REVERSE, LOWEST, CONFIG
    )
    rows = vcu.row_numbers(CONFIG.rows)
    last_head = tl.max(tl.where(heads, rows, -1))
    whole = tl.where(rows >= last_head, whole, 0)
    first, last = digits.reach(whole, place, LIMBS)
    carry = tl.full((), 0, tl.int64)
    for limb in range(first, tl.minimum(last + 2, LIMBS)):
        total = tl.sum(digits.at(whole, place, limb).to(tl.int64)) + carry
        carry = tl.where((last >= limb) & (limb >= FIRST_DIGIT), total >> BITS, 0)
        tl.store(totals + (slot + 1) * LIMBS + limb, total - (carry << BITS))
    tl.store(cuts + slot + 1, last_head >= 0)


@triton.jit(do_not_specialize=["first_program", "length", "n"])
def scan_digits(
    first_program: tl.int64,
    out: Strided,
    carries: tl.tensor,  # [lanes, tiles + 1, LIMBS], or None for zeros
    x: Strided,
    segments: Description,
    length: tl.int64,
    outers: tl.tensor,
    n: tl.int64,
    inner: tl.tensor,
    EXCLUSIVE: tl.constexpr,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    lanes, start, slot, heads, whole, place = _open_tile(
        first_program, x, segments, length, outers, n, inner, KIND, REVERSE, LOWEST, CONFIG
    )
    first, last = digits.reach(whole, place, LIMBS)
    if carries is not None:
        each = tl.arange(0, _LIMBS_AT_ONCE)
        is_used = tl.load(carries + slot * LIMBS + each, each < LIMBS, 0) != 0
        first = tl.minimum(first, tl.min(tl.where(is_used, each, LIMBS)))
        last = tl.maximum(last, tl.max(tl.where(is_used, each, -1)))
    nothing = tl.full((CONFIG.rows, 1), 0, tl.int32)
    carry, infinities = nothing.to(tl.int64), nothing
    # The last two digits, and any before them but zero. Each starts as a value of its own, since Triton does
    # not carry a variable that the loop's first pass sets to the value that it had.
    previous, earlier, older = nothing, nothing * 0, nothing * 0
    high, middle, low, rest, top = nothing, nothing, nothing, nothing, nothing
    for limb in range(first, last + 1 + _CARRIED_DIGITS):
        terms, entering = digits.at(whole, place, limb), tl.full((1, 1), 0, tl.int64)
        if carries is not None:
            entering += tl.load(carries + slot * LIMBS + limb, limb < LIMBS, 0)
        if KIND == NONE:
            sums = scan_tile(terms, None, entering, CONFIG.s, "sum")
        else:
            sums = scan_tile(terms, heads, entering, CONFIG.s, "sum")
        if EXCLUSIVE:
            sums -= terms
        if limb < FIRST_DIGIT:
            infinities |= (sums != 0).to(tl.int32) << limb
        else:
            digit, carry = digits.balanced(sums + carry)
            leads = digit != 0
            high = tl.where(leads, digit, high)
            middle = tl.where(leads, previous, middle)
            low = tl.where(leads, earlier, low)
            rest, top = tl.where(leads, older, rest), tl.where(leads, limb, top)
            previous, earlier, older = digit, previous, tl.where(earlier != 0, earlier, older)
    result = digits.rounded(high, middle, low, rest, top, infinities, LOWEST, out.data.dtype.element_ty)
    result = segmenting.zero_uncovered(result, segments, length, start, n, KIND, REVERSE)
    tiles.store(out, lanes, start, n, result, REVERSE)
