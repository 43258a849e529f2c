"""A stable sort of integers, a digit at a time from the lowest: count each tile's digits, scan, and place.

Vector code takes digits of up to ten bits, and ranks a tile's by sorting it. On the matrix unit a digit has
four bits, and a tile is rows of 16 keys. Within a row, one 64-bit scan counts all 16 digits, in four bits
each. Across the rows, the counts and the ranks are an int8 product with U_s.
"""

import functools
from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.keys import count_below, load_tile
from mmvram_kernels.gpu.sort.network import sorted_words
from mmvram_kernels.gpu.tile import mmu, tiles, vcu
from mmvram_kernels.interface import KernelChoice, ceil_div, position_dtype

DIGIT_BITS, DIGITS = tl.constexpr(4), tl.constexpr(16)
"""On the matrix unit."""
WIDEST_DIGIT = 10
"""In vector code. A tile then has as many counts as keys."""
_NARROWEST_DIGIT = 5
_BY_SORTING = Config(1 << WIDEST_DIGIT, 1, tiles=1, s=0)
_SCANNING = Config(512, 8, tiles=1, s=0, warps=8)
_SEARCHING = Config(256, 1, tiles=1, s=0, warps=8)
_DEFAULT_SIDE, _SMALLEST_SIDE = 128, 32


def product_side(gpu: Gpu, choice: KernelChoice, default: int = _SMALLEST_SIDE) -> int:
    """The s of an int8 product, or 0 for vector code."""
    multiplies = choice.unit == "mmu" and heuristics.has_matrix_unit(gpu.target(), torch.int8)
    return max(choice.s or default, _SMALLEST_SIDE) if multiplies else 0


@functools.cache
def _passes(s: int, bits: int) -> tuple[Config, int, range]:
    """The config, the number of a digit's values, and each digit's lowest bit."""
    if s:
        config = Config(s * DIGITS.value, 1, tiles=1, s=s, registers=MOST_REGISTERS)
        return config, DIGITS.value, range(0, bits, DIGIT_BITS.value)
    width = max(ceil_div(bits, ceil_div(bits, WIDEST_DIGIT)), _NARROWEST_DIGIT)
    return _BY_SORTING, 1 << width, range(0, bits, width)


def plan_radix_sort(gpu: Gpu, choice: KernelChoice) -> Callable[..., tuple[Tensor, Tensor]]:
    """`step(keys, positions, bits, ...)` gives both, sorted by the lowest `bits` of the keys, as unsigned.

    Without `positions` they count from 0. It always overwrites the given positions, and the keys if it is
    told to. With `offsets` of [count + 1], each key must be below the count and at least -1. It then fills
    the offsets with where each key starts, and gives int64 positions.
    """
    count = launcher(gpu, count_digits_kernel)
    scan = launcher(gpu, scan_counts_kernel)
    place = launcher(gpu, place_digits_kernel)
    search = launcher(gpu, find_starts_kernel)

    def sort(
        keys: Tensor,
        positions: Tensor | None,
        bits: int,
        overwrites: bool = False,
        offsets: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        config, radix, shifts = _passes(product_side(gpu, choice, _DEFAULT_SIDE), bits)
        n, limit = keys.numel(), 0 if offsets is None else offsets.numel() - 1
        num_tiles, index = config.num_chunks(n), position_dtype(n)
        narrow = position_dtype(limit) if limit else keys.dtype
        counts = keys.new_empty((num_tiles + 1) * radix, dtype=index)
        starts = offsets if len(shifts) == 1 else None  # a lone digit's are the keys' own
        spare_keys = spare_positions = None
        for shift in shifts:
            count(config, num_tiles, keys, counts, n, shift, limit, limit > 0 and shift == 0, radix)
            scan(_SCANNING, radix // _SCANNING.columns, counts, num_tiles, radix)
            if limit and shift == shifts[-1]:
                spare_positions, index = None, torch.int64
            sorted_keys = keys.new_empty(n, dtype=narrow) if spare_keys is None else spare_keys
            sorted_positions = keys.new_empty(n, dtype=index) if spare_positions is None else spare_positions
            place(
                config,
                num_tiles,
                keys,
                positions,
                counts,
                sorted_keys,
                sorted_positions,
                starts,
                n,
                shift,
                limit,
                radix,
            )
            spare_keys, spare_positions = keys if shift or overwrites else None, positions
            keys, positions = sorted_keys, sorted_positions
        if starts is not offsets:
            search(_SEARCHING, _SEARCHING.num_chunks(limit + 1), keys, offsets, n, limit)
        assert positions is not None
        return keys, positions

    return sort


@triton.jit
def _digits_of(keys: tl.tensor, shift: tl.tensor, RADIX: tl.constexpr) -> tl.tensor:
    return (keys >> shift.to(keys.dtype)).to(tl.int32) & (RADIX - 1)


@triton.jit
def _rank_by_products(digits: tl.tensor, wanted: tl.tensor) -> tuple:
    """For each of a tile's wanted digits, how many like it come before; and how many there are of each."""
    ROWS: tl.constexpr = digits.shape[0] // DIGITS
    own = tl.reshape(digits, (ROWS, DIGITS))
    counted = tl.reshape(wanted, (ROWS, DIGITS))
    each = tl.arange(0, DIGITS)[None, :]
    ones = counted.to(tl.int64) << (DIGIT_BITS * own).to(tl.int64)
    earlier = tl.cumsum(ones, 1) - ones  # at most 15 of a digit, so no field overflows
    by_row = (vcu.last_column(earlier) >> (DIGIT_BITS * each).to(tl.int64)).to(tl.int32) & (DIGITS - 1)
    by_row += (vcu.last_column(tl.where(counted, own, -1)) == each).to(tl.int32)
    through = tl.trans(mmu.times_u(tl.trans(by_row).to(tl.int8), tl.int32))
    in_row = (earlier >> (DIGIT_BITS * own).to(tl.int64)).to(tl.int32) & (DIGITS - 1)
    ranks = in_row + vcu.take(through - by_row, vcu.row_numbers(ROWS) * DIGITS + own)
    return vcu.flat(ranks), vcu.flat(vcu.row_at(through, ROWS - 1))


@triton.jit(do_not_specialize=["first_program", "n", "shift", "limit"])
def count_digits_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [n]
    counts: tl.tensor,  # [tiles + 1, RADIX], from its second row
    n: tl.int64,
    shift: tl.int32,  # the digit's lowest bit
    limit: tl.int64,
    CHECKS: tl.constexpr,  # whether to assert that each key is from -1 up to `limit`
    RADIX: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program counts each digit in one tile of keys."""
    tile = first_program + tl.program_id(0)
    own, inside = load_tile(keys, tile * CONFIG.rows, n, CONFIG.rows)
    if CHECKS:
        tl.device_assert(
            ~inside | ((own >= -1) & (own < limit)), "mmvram: index must be in [-1, num_segments)"
        )
    if CONFIG.s:
        totals = _rank_by_products(_digits_of(own, shift, RADIX), inside)[1]
    else:
        totals = tl.histogram(_digits_of(own, shift, RADIX), RADIX, inside)
    tl.store(counts + (tile + 1) * RADIX + tl.arange(0, RADIX), totals)


@triton.jit(do_not_specialize=["first_program", "num_tiles"])
def scan_counts_kernel(
    first_program: tl.int64, counts: tl.tensor, num_tiles: tl.int64, RADIX: tl.constexpr, CONFIG: tl.constexpr
) -> None:
    """One program scans a strip of digits in place, so that row i counts the first i tiles."""
    digits = (first_program + tl.program_id(0)) * CONFIG.columns + tl.arange(0, CONFIG.columns)[None, :]
    carry = tl.full((1, CONFIG.columns), 0, counts.dtype.element_ty)
    for done in range(0, num_tiles + 1, CONFIG.rows):
        rows = done + tl.arange(0, CONFIG.rows)[:, None]
        own = tl.load(counts + rows * RADIX + digits, (rows > 0) & (rows <= num_tiles), 0)
        tl.store(counts + rows * RADIX + digits, carry + tl.cumsum(own, 0), rows <= num_tiles)
        carry += tl.sum(own, 0, keep_dims=True)


@triton.jit(do_not_specialize=["first_program", "n", "shift", "limit"])
def place_digits_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [n]
    positions: tl.tensor,  # [n], or None for 0 to n - 1
    counts: tl.tensor,  # scanned
    sorted_keys: tl.tensor,
    sorted_positions: tl.tensor,
    starts: tl.tensor,  # [limit + 1]: gets where each digit starts; may be None
    n: tl.int64,
    shift: tl.int32,
    limit: tl.int64,
    RADIX: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program moves one tile of keys, and their positions, to their places in the digit's order."""
    TILE: tl.constexpr = CONFIG.rows
    tile = first_program + tl.program_id(0)
    start, each, places = tile * TILE, tl.arange(0, RADIX), tl.arange(0, TILE)
    inside = places < tiles.rows_before(n, start, TILE)
    if CONFIG.s:
        own = load_tile(keys, start, n, TILE)[0]
    else:  # one at a time, as `sorted_words` wants them
        own = tl.load(keys + tl.minimum(start + places, n - 1))
    totals = tl.load(counts + tl.cdiv(n, TILE) * RADIX + each)
    before = tl.load(counts + tile * RADIX + each)
    firsts = tl.cumsum(totals, 0) - totals
    if starts is not None:
        tl.store(starts + each, firsts, (each <= limit) & (tile == 0))
    digits = _digits_of(own, shift, RADIX)
    if CONFIG.s:
        targets = tl.gather(firsts + before, digits, 0) + _rank_by_products(digits, inside)[0]
    else:
        words = tl.where(inside, digits, RADIX - 1) * TILE + places
        words = vcu.flat(sorted_words(tl.reshape(words, (1, TILE)), 32 * CONFIG.warps))
        in_tile = tl.load(counts + (tile + 1) * RADIX + each) - before
        targets = tl.gather(firsts + before - (tl.cumsum(in_tile, 0) - in_tile), words // TILE, 0) + places
        places = words & (TILE - 1)
        own = tl.load(keys + start + places, inside, 0)
    if positions is None:
        origins = start.to(totals.dtype) + places
    elif CONFIG.s:
        origins = load_tile(positions, start, n, TILE)[0]
    else:
        origins = tl.load(positions + start + places, inside, 0)
    tl.store(sorted_keys + targets, own, inside)
    tl.store(sorted_positions + targets, origins, inside)


@triton.jit(do_not_specialize=["first_program", "n", "limit"])
def find_starts_kernel(
    first_program: tl.int64,
    keys: tl.tensor,
    starts: tl.tensor,
    n: tl.int64,
    limit: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program finds where a tile of numbers start among the sorted keys. As unsigned, -1 is the last."""
    numbers = (first_program + tl.program_id(0)) * CONFIG.rows + tl.arange(0, CONFIG.rows)
    tl.store(starts + numbers, count_below(keys, n, numbers.to(tl.uint64)), numbers <= limit)
