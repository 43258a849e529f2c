"""Exact scans: each result is the true sum of its terms, rounded once.

A float is a few digits of a wide accumulator (see `mmvram_kernels.limbs`). Digits are integers, so the
paper's scan and REVERT are exact on them. A tile scans only the digits that it or its carry reaches, lowest
first, and keeps of each result just its three leading digits and the sign of the rest.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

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
from mmvram_kernels.limbs import limbs_for

_TILE = 1024
_DEFAULT_S = 32
_LIMBS_AT_ONCE = tl.constexpr(128)


def side_for(target: str, choice: KernelChoice) -> int:
    """The side of the tile product that scans digits, or 0 for the vector unit."""
    multiplies = choice.unit == "mmu" and heuristics.has_matrix_unit(target, torch.int8)
    return (choice.s or _DEFAULT_S) if multiplies else 0


def plan_exact_scan(
    gpu: Gpu,
    x: torch.dtype,
    out: torch.dtype,
    segments: Segments | None,
    mode: ScanMode,
    choice: KernelChoice,
) -> Step:
    kind = segmenting.kind_of(segments)
    lowest, num_limbs = limbs_for(x)
    launch_totals = launcher(gpu, exact_totals_kernel)
    launch_scan = launcher(gpu, exact_scan_kernel)
    scan_carries = plan_carry_scan(gpu, torch.int64, SUM, is_segmented=True)
    partition = ranges.plan_partition(gpu, checks=True)
    constants = kind, mode.reverse, lowest, num_limbs

    def scan(x: View, out: View | None, segments: Any, limbs: Tensor | None = None) -> None:
        s = side_for(gpu.target(), choice)
        config = Config(max(_TILE, 16 * s), 1, tiles=1, s=s, registers=MOST_REGISTERS)
        num_sequences = x.outer * x.inner
        num_tiles = config.num_chunks(x.n)
        edges = carries = None
        if kind == OFFSETS.value:
            edges = segments.new_empty(num_tiles + 1, dtype=torch.int64)
            partition(segments, edges, x.n, config.chunk_rows)
        described = None if segments is None else segmenting.describe(kind, segments, edges)
        num_offsets = 0 if edges is None else segments.numel()
        shared = tiles.strided(x), described, num_offsets, x.outer, x.n, x.inner
        num_programs = num_sequences * num_tiles
        if num_tiles > 1 or limbs is not None:
            # Each sequence's first slot holds what enters it, and the others each tile's last fragment.
            carries = torch.zeros(
                num_sequences, num_tiles + 1, num_limbs, dtype=torch.int64, device=gpu.device
            )
            has_head = carries.new_zeros(carries.shape[:2], dtype=torch.bool)
            if limbs is not None:
                carries[:, 0] = limbs.view(-1, num_limbs)
            launch_totals(config.vector, num_programs, carries, has_head, *shared, *constants)
            restarts = has_head, num_tiles + 1, 1, 0  # the same for every limb
            scan_carries(tiles.packed(carries, *carries.shape), restarts, *carries.shape)
        if out is not None:
            arrays = tiles.strided(out), carries
            launch_scan(config, num_programs, *arrays, *shared, mode.exclusive, *constants)
        elif limbs is not None and carries is not None:
            limbs.view(-1, num_limbs).copy_(carries[:, -1])

    return scan


class _Tile(NamedTuple):
    """A line tile of floats, ready to be cut into digits."""

    start: Any
    slot: Any
    """Where its carry lies among those of all the sequences."""
    heads: Any
    whole: Any
    place: Any
    """`whole` and `place` are its floats, as `digits.of_floats` gives them."""


@triton.jit
def _open_tile(
    first_program: tl.tensor,
    x: Strided,
    segments: Description,
    num_offsets: tl.tensor,
    num_outer: tl.tensor,
    n: tl.tensor,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,
    CONFIG: tl.constexpr,
) -> tuple:
    """This program's `Coords`, and its `_Tile`."""
    coords, turn = tiles.locate(first_program, num_outer, num_inner, CONFIG)
    num_tiles = tl.cdiv(n, CONFIG.rows)
    chunk = tiles.in_memory(turn, num_tiles, REVERSE)
    start = chunk * CONFIG.rows
    heads = tl.full((CONFIG.rows, 1), False, tl.int1)
    if KIND != NONE:
        segment_range = segmenting.range_of(segments, num_offsets, chunk, KIND, CONFIG)
        heads = segmenting.heads(segments, coords, segment_range, start, n, KIND, CONFIG.rows, 1, REVERSE)
    whole, place = digits.of_floats(tiles.load(x, coords, start, n, CONFIG.rows, 1, REVERSE), LOWEST)
    slot = (coords.outer * num_inner + coords.inner) * (num_tiles + 1) + turn
    return coords, _Tile(start, slot, heads, whole, place)


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def exact_totals_kernel(
    first_program: tl.int64,
    totals: tl.tensor,  # [sequences, tiles + 1, LIMBS], zeroed
    has_head: tl.tensor,  # [sequences, tiles + 1]: whether a segment starts in the tile
    x: Strided,  # [outer, n, inner]
    segments: Description,
    num_offsets: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,  # the exponent of the first digit
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program adds up its tile's last fragment, limb by limb, into the slot after the tile's own."""
    _, tile = _open_tile(
        first_program, x, segments, num_offsets, num_outer, n, num_inner, KIND, REVERSE, LOWEST, CONFIG
    )
    rows = vcu.row_numbers(CONFIG.rows)
    last_head = tl.max(tl.where(tile.heads, rows, -1))
    whole = tl.where(rows >= last_head, tile.whole, 0)
    first, last = digits.reach(whole, tile.place, LIMBS)
    overflow = tl.full((), 0, tl.int64)  # from one limb into the next
    for limb in range(first, tl.minimum(last + 2, LIMBS)):
        total = tl.sum(digits.at(whole, tile.place, limb).to(tl.int64)) + overflow
        overflow = tl.where((last >= limb) & (limb >= FIRST_DIGIT), total >> BITS, 0)
        tl.store(totals + (tile.slot + 1) * LIMBS + limb, total - (overflow << BITS))
    tl.store(has_head + tile.slot + 1, last_head >= 0)


@triton.jit(do_not_specialize=["first_program", "num_offsets", "n"])
def exact_scan_kernel(
    first_program: tl.int64,
    out: Strided,  # like x
    carries: tl.tensor,  # [sequences, tiles + 1, LIMBS], or None for zeros
    x: Strided,  # [outer, n, inner]
    segments: Description,
    num_offsets: tl.int64,
    num_outer: tl.tensor,
    n: tl.int64,
    num_inner: tl.tensor,
    EXCLUSIVE: tl.constexpr,
    KIND: tl.constexpr,
    REVERSE: tl.constexpr,
    LOWEST: tl.constexpr,  # the exponent of the first digit
    LIMBS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program scans its tile once for each limb, from the tile's carry, and then rounds the results."""
    # 1. Load the tile, and find the limbs that it or its carry reaches.
    coords, tile = _open_tile(
        first_program, x, segments, num_offsets, num_outer, n, num_inner, KIND, REVERSE, LOWEST, CONFIG
    )
    first, last = digits.reach(tile.whole, tile.place, LIMBS)
    if carries is not None:
        each = tl.arange(0, _LIMBS_AT_ONCE)
        is_used = tl.load(carries + tile.slot * LIMBS + each, each < LIMBS, 0) != 0
        first = tl.minimum(first, tl.min(tl.where(is_used, each, LIMBS)))
        last = tl.maximum(last, tl.max(tl.where(is_used, each, -1)))

    reading = digits.start_reading(tile.place)
    for limb in range(first, last + 1 + digits.CARRIED_DIGITS):
        # 2. Scan one limb, from the carry's.
        terms = digits.at(tile.whole, tile.place, limb)
        carry = tl.full((1, 1), 0, tl.int64)
        if carries is not None:
            carry += tl.load(carries + tile.slot * LIMBS + limb, limb < LIMBS, 0)
        if KIND == NONE:
            sums = scan_tile(terms, None, carry, CONFIG.s, "sum")
        else:
            sums = scan_tile(terms, tile.heads, carry, CONFIG.s, "sum")
        if EXCLUSIVE:
            sums -= terms
        reading = digits.read(reading, sums, limb)

    # 3. Round and store.
    result = digits.rounded(reading, LOWEST, out.data.dtype.element_ty)
    result = segmenting.zero_uncovered(result, segments, num_offsets, tile.start, n, KIND, REVERSE)
    tiles.store(out, coords, tile.start, n, result, REVERSE)
