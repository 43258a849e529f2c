"""Top-p, which selects logits by their mass: their probability in fixed point, so that its sums are exact."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.keys import keys_from, plan_keys
from mmvram_kernels.gpu.sort.radix import load_keys
from mmvram_kernels.gpu.sort.threshold import (
    BY_TILES,
    Selection,
    goal_for,
    plan_selection,
    standings,
)
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import SIGNED_OF_SIZE, VECTOR, Step, infinity_bits, mass_scale

_SHORT_TILE = 2048
_WIDEST_TILE = _SHORT_TILE // 2
_NARROWEST_TILE = 16


@functools.cache
def _config_for_short(width: int) -> Config:
    """A tile holds whole rows."""
    return Config(width, _SHORT_TILE // width, tiles=1, s=0, warps=8, registers=MOST_REGISTERS)


def plan_top_p(gpu: Gpu, dtype: torch.dtype) -> Step:
    """The step overwrites `k`, which is the op's own copy."""
    keys_of = plan_keys(gpu, dtype, True)
    select = plan_selection(gpu, VECTOR)
    weigh = launcher(gpu, weigh_kernel)
    drop = launcher(gpu, drop_kernel)
    filter_short = launcher(gpu, filter_short_kernel)
    bits, infinity = SIGNED_OF_SIZE[dtype.itemsize], infinity_bits(dtype)

    def top_p(x: Tensor, out: Tensor, p: Tensor, k: Tensor | None) -> None:
        rows, n = x.shape
        scale = int(mass_scale(n))
        if n <= _WIDEST_TILE:
            config = _config_for_short(max(triton.next_power_of_2(n), _NARROWEST_TILE))
            filter_short(
                config, config.num_programs(1, 1, rows), x, out.view(bits), p, k, rows, n, scale, infinity
            )
            return
        keys = keys_of(x, out=out)  # the result's memory is free until the last launch
        peaks, masses = x.amax(1), torch.empty_like(x, dtype=torch.int64)
        num_programs = rows * BY_TILES.num_chunks(n)
        by_count = None if k is None else select(keys, k.masked_fill_(k == 0, n))
        weigh(BY_TILES, num_programs, x, peaks, by_count, masses, n, scale, k is not None)
        by_mass = select(keys, masses.new_empty(rows), weights=masses, shares=p)
        drop(BY_TILES, num_programs, x, peaks, by_mass, masses, p, n, infinity)

    return top_p


@triton.jit
def _masses(logits: tl.tensor, peaks: tl.tensor, scale: tl.tensor) -> tl.tensor:
    """An infinite peak is no distance from itself."""
    gaps = tiles.convert(logits, tl.float64) - peaks
    return (tl.exp(tl.where(gaps < 0, gaps, 0)) * scale.to(tl.float64)).to(tl.int64)


@triton.jit
def _bits_or_dropped(bits: tl.tensor, is_kept: tl.tensor, INFINITY: tl.constexpr) -> tl.tensor:
    return tl.where(is_kept, bits, INFINITY - 2 ** (bits.dtype.primitive_bitwidth - 1))


@triton.jit(do_not_specialize=["first_program", "n", "scale"])
def weigh_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    peaks: tl.tensor,  # [rows]: the largest logit, or NaN if the row has one
    by_count: Selection,  # of the k largest, or None
    masses: tl.tensor,  # like x
    n: tl.int64,
    scale: tl.int64,  # the peak's mass
    HAS_K: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program finds one tile's masses. A logit that is not among the k largest gets -1."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    logits, inside = load_keys(x + row * n, tile * TILE, n, TILE)
    results = _masses(logits, tiles.convert(tl.load(peaks + row), tl.float64), scale)
    if HAS_K:
        own = standings(by_count, row, tile, n, 1, TILE)
        results = tl.where(own.is_lower | (own.is_tie & (own.ranks < own.goals)), results, -1)
    tl.store(masses + row * n + tile * TILE + tl.arange(0, TILE), results, inside)


@triton.jit(do_not_specialize=["first_program", "n"])
def drop_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    peaks: tl.tensor,  # [rows]
    by_mass: Selection,
    masses: tl.tensor,  # like x
    p: tl.tensor,  # [rows]
    n: tl.int64,
    INFINITY: tl.constexpr,  # its bits
    CONFIG: tl.constexpr,
) -> None:
    """One program overwrites one tile's keys with the result. Ties all have the same mass."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    logits, inside = load_keys(x + row * n, tile * TILE, n, TILE)
    mass = load_keys(masses + row * n, tile * TILE, n, TILE)[0]
    own = standings(by_mass, row, tile, n, 1, TILE)
    is_needed = own.is_lower | (own.is_tie & (own.ranks * mass < own.goals)) | (tl.load(p + row) >= 1)
    peak = tiles.convert(tl.load(peaks + row), tl.float64)
    bits = logits.to(by_mass.keys.dtype.element_ty, bitcast=True)
    results = _bits_or_dropped(bits, (is_needed & (mass >= 0)) | (peak != peak), INFINITY)
    tl.debug_barrier()  # another warp may not yet have read these keys
    tl.store(by_mass.keys + row * n + tile * TILE + tl.arange(0, TILE), results, inside)


@triton.jit
def _lowest_until(keys: tl.tensor, weights: tl.tensor, goals: tl.tensor) -> tl.tensor:
    """Marks each row's lowest keys until their weight meets its goal. It finds the threshold bit by bit."""
    BITS: tl.constexpr = keys.dtype.primitive_bitwidth
    thresholds = tl.full(goals.shape, -(2 ** (BITS - 1)), keys.dtype)
    for bit in range(BITS):
        trials = thresholds ^ (tl.full((), 1, keys.dtype) << tl.cast(BITS - 1 - bit, keys.dtype))
        thresholds = tl.where(
            tl.sum(tl.where(keys < trials[:, None], weights, 0), 1) < goals, trials, thresholds
        )
    is_lower, is_tie = keys < thresholds[:, None], keys == thresholds[:, None]
    remaining = goals - tl.sum(tl.where(is_lower, weights, 0), 1)
    ties = tl.where(is_tie, weights, 0)
    return is_lower | (is_tie & (tl.cumsum(ties, 1) - ties < remaining[:, None]))


@triton.jit(do_not_specialize=["first_program", "num_rows", "n", "scale"])
def filter_short_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    out: tl.tensor,  # like x, as signed integers of its size
    p: tl.tensor,  # [rows]
    k: tl.tensor,  # [rows], or None
    num_rows: tl.int64,
    n: tl.int64,
    scale: tl.int64,  # the peak's mass
    INFINITY: tl.constexpr,  # its bits
    CONFIG: tl.constexpr,
) -> None:
    """One program does all the work for the rows that fit its tile."""
    rows = (first_program + tl.program_id(0)) * CONFIG.columns + tl.arange(0, CONFIG.columns)
    positions = tl.arange(0, CONFIG.rows)[None, :]
    exists = rows < num_rows
    inside = exists[:, None] & (positions < n)
    logits = tl.load(x + rows[:, None] * n + positions, inside, 0)
    bits = logits.to(out.dtype.element_ty, bitcast=True)
    keys = keys_from(bits, INFINITY, False, True)
    wide = tl.where(inside, tiles.convert(logits, tl.float64), -float("inf"))
    has_nan = tl.max((wide != wide).to(tl.int32), 1) != 0
    among = inside
    if k is not None:
        counts = tl.load(k + rows, exists, 0)
        tl.device_assert(counts >= 0, "mmvram: k must not be negative")
        among &= _lowest_until(keys, inside.to(tl.int32), tl.where(counts == 0, n, counts))
    masses = tl.where(among, _masses(wide, tl.max(wide, 1)[:, None], scale), 0)
    shares = tl.load(p + rows, exists, 0)
    is_needed = _lowest_until(keys, masses, goal_for(shares, tl.sum(masses, 1))) | (shares >= 1)[:, None]
    results = _bits_or_dropped(bits, (is_needed & among) | has_nan[:, None], INFINITY)
    tl.store(out + rows[:, None] * n + positions, results, inside)
