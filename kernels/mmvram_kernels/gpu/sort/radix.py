"""A stable sort of keys, a digit at a time from the lowest: count each tile's digits, scan the counts, place.

A tile is rows of 16 keys. Within a row, one 64-bit scan counts all 16 digits, in four bits each. Across the
rows, the counts and the ranks are a scan of small integers: on the matrix unit, an int8 product with U_s.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.interface import VECTOR, KernelChoice, ScanMode, position_dtype, view_of

DIGIT_BITS, DIGITS = tl.constexpr(4), tl.constexpr(16)
_ROWS = 128


def config_for(gpu: Gpu, choice: KernelChoice) -> Config:
    """`s` is the number of rows in a tile. An int8 product takes no fewer than 32."""
    multiplies = choice.unit == "mmu" and heuristics.has_matrix_unit(gpu.target(), torch.int8)
    rows = max(choice.s or _ROWS, 32) if multiplies else _ROWS
    return Config(rows * DIGITS.value, 1, tiles=1, s=rows * multiplies, registers=MOST_REGISTERS)


def plan_radix_sort(gpu: Gpu, choice: KernelChoice) -> Callable[..., tuple[Tensor, Tensor]]:
    """`step(keys, positions, bits, is_signed, limit, overwrites)` gives both, sorted by the lowest `bits`.

    Without `positions` they count from 0. With a `limit`, each key must be below it, and at least -1. It
    always overwrites the given positions, and the keys if it is told to.
    """
    count = launcher(gpu, count_digits_kernel)
    place = launcher(gpu, place_digits_kernel)
    scans = {
        dtype: plan_scan(gpu, torch.int32, dtype, None, ScanMode(exclusive=True), VECTOR)
        for dtype in (torch.int32, torch.int64)
    }

    def sort(
        keys: Tensor,
        positions: Tensor | None,
        bits: int,
        is_signed: bool = False,
        limit: int | None = None,
        overwrites: bool = False,
    ) -> tuple[Tensor, Tensor]:
        config, n = config_for(gpu, choice), keys.numel()
        num_chunks = config.num_chunks(n)
        index = position_dtype(n)
        counts = keys.new_empty(DIGITS.value * num_chunks, dtype=torch.int32)
        starts = torch.empty_like(counts, dtype=index)
        spare_keys = spare_positions = None
        for shift in range(0, max(bits, 1), DIGIT_BITS.value):
            digit = shift, sign_flip(shift, bits, is_signed)
            count(config, num_chunks, keys, counts, n, *digit, limit or 0, limit is not None and shift == 0)
            scans[index](view_of(counts), view_of(starts), None)
            sorted_keys = torch.empty_like(keys) if spare_keys is None else spare_keys
            sorted_positions = keys.new_empty(n, dtype=index) if spare_positions is None else spare_positions
            place(config, num_chunks, keys, positions, starts, sorted_keys, sorted_positions, n, *digit)
            spare_keys, spare_positions = keys if shift or overwrites else None, positions
            keys, positions = sorted_keys, sorted_positions
        assert positions is not None
        return keys, positions

    return sort


def sign_flip(shift: int, bits: int, is_signed: bool) -> int:
    """What to xor a digit with, so that negative keys come first."""
    return DIGITS.value // 2 if is_signed and shift + DIGIT_BITS.value >= bits else 0


@triton.jit
def digits_of(keys: tl.tensor, shift: tl.tensor, flip: tl.tensor) -> tl.tensor:
    return ((keys >> shift.to(keys.dtype)).to(tl.int32) & (DIGITS - 1)) ^ flip


@triton.jit
def rank_digits(digits: tl.tensor, wanted: tl.tensor, S: tl.constexpr) -> tuple:
    """For each of a tile's wanted digits, how many like it come before; and how many there are of each."""
    ROWS: tl.constexpr = digits.shape[0] // DIGITS
    own = tl.reshape(digits, (ROWS, DIGITS))
    counted = tl.reshape(wanted, (ROWS, DIGITS))
    each = tl.arange(0, DIGITS)[None, :]
    ones = counted.to(tl.int64) << (DIGIT_BITS * own).to(tl.int64)
    earlier = tl.cumsum(ones, 1) - ones  # at most 15 of a digit, so no field overflows
    by_row = (vcu.last_column(earlier) >> (DIGIT_BITS * each).to(tl.int64)).to(tl.int32) & (DIGITS - 1)
    by_row += (vcu.last_column(tl.where(counted, own, -1)) == each).to(tl.int32)
    if S:
        through = tl.trans(mmu.times_u(tl.trans(by_row).to(tl.int8), tl.int32))
    else:
        through = tl.cumsum(by_row, 0)
    in_row = (earlier >> (DIGIT_BITS * own).to(tl.int64)).to(tl.int32) & (DIGITS - 1)
    ranks = in_row + vcu.take(through - by_row, vcu.row_numbers(ROWS) * DIGITS + own)
    return vcu.flat(ranks), vcu.flat(vcu.row_at(through, ROWS - 1))


@triton.jit
def load_keys(keys: tl.tensor, start: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tuple:
    """Gives a tile of a contiguous array, and which of its places exist."""
    places = tl.arange(0, TILE)
    inside = places < tiles.rows_before(n, start, TILE)
    if start + TILE <= n:
        tile = tl.load(keys + start + places)
    else:
        tile = tl.load(keys + start + places, inside, 0)
    return tile, inside


@triton.jit(do_not_specialize=["first_program", "n", "shift", "flip", "limit"])
def count_digits_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [n]
    counts: tl.tensor,  # [DIGITS, tiles]
    n: tl.int64,
    shift: tl.int32,  # the digit's lowest bit
    flip: tl.int32,  # see `sign_flip`
    limit: tl.int64,
    CHECKS: tl.constexpr,  # whether to assert that each key is from -1 up to `limit`
    CONFIG: tl.constexpr,
) -> None:
    """One program counts each digit in one tile of keys."""
    tile = first_program + tl.program_id(0)
    own, inside = load_keys(keys, tile * CONFIG.rows, n, CONFIG.rows)
    if CHECKS:
        tl.device_assert(
            ~inside | ((own >= -1) & (own < limit)), "mmvram: index must be in [-1, num_segments)"
        )
    _, totals = rank_digits(digits_of(own, shift, flip), inside, CONFIG.s)
    tl.store(counts + tl.arange(0, DIGITS) * tl.cdiv(n, CONFIG.rows) + tile, totals)


@triton.jit(do_not_specialize=["first_program", "n", "shift", "flip"])
def place_digits_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [n]
    positions: tl.tensor,  # [n], or None for 0 to n - 1
    starts: tl.tensor,  # [DIGITS, tiles]: where each tile's keys with each digit go
    sorted_keys: tl.tensor,
    sorted_positions: tl.tensor,
    n: tl.int64,
    shift: tl.int32,
    flip: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program moves one tile of keys, and their positions, to their places in the digit's order."""
    tile = first_program + tl.program_id(0)
    start = tile * CONFIG.rows
    own, inside = load_keys(keys, start, n, CONFIG.rows)
    digits = digits_of(own, shift, flip)
    firsts = tl.load(starts + tl.arange(0, DIGITS) * tl.cdiv(n, CONFIG.rows) + tile)
    bases = tl.gather(firsts, digits, 0)
    ranks, _ = rank_digits(digits, inside, CONFIG.s)
    targets = bases + ranks
    if positions is None:
        origins = start.to(firsts.dtype) + tl.arange(0, CONFIG.rows)
    else:
        origins, _ = load_keys(positions, start, n, CONFIG.rows)
    tl.store(sorted_keys + targets, own, inside)
    tl.store(sorted_positions + targets, origins, inside)
