"""Top-p, which finds each row's cut and then writes the logits that it keeps."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort import nucleus, tree
from mmvram_kernels.gpu.sort.cut import Cut, Weighing, goal_for, is_kept, masses_of
from mmvram_kernels.gpu.sort.keys import (
    as_bits,
    float_of,
    from_bits,
    infinity_bits,
    keys_of,
    last_key,
    power_of_two,
)
from mmvram_kernels.gpu.sort.tree import BY_TILES, FAN, TILE
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import Step, mass_scale

_SHORT_TILE = 2048
WIDEST_TILE = _SHORT_TILE // 2
_NARROWEST_TILE = 16


@functools.cache
def config_for_short(n: int) -> Config:
    """A tile holds whole rows."""
    width = power_of_two(n, _NARROWEST_TILE, WIDEST_TILE)
    return Config(width, _SHORT_TILE // width, tiles=1, s=0, warps=8, registers=MOST_REGISTERS)


def short_arguments(
    gpu: Gpu, x: Tensor, rows: int, n: int, p: Tensor | float, k: Tensor | int, temperature: Tensor | float
) -> tuple:
    """Those of `filter_short_kernel`, from `shares` on."""
    weighing = int(mass_scale(n)), nucleus.mass_type(gpu, x.dtype), not isinstance(k, int) or 0 < k < n
    return *nucleus.settings_of(p, k, temperature), rows, n, *weighing


def plan_top_p(gpu: Gpu, dtype: torch.dtype) -> Step:
    find_cuts = nucleus.plan_cuts(gpu, dtype)
    drop = launcher(gpu, drop_kernel)
    filter_short = launcher(gpu, filter_short_kernel)

    def top_p(x: Tensor, out: Tensor, p: Tensor | float, k: Tensor | int) -> None:
        n = x.shape[-1]
        rows = x.numel() // n
        if n > WIDEST_TILE:
            drop(BY_TILES, rows * BY_TILES.num_chunks(n), x, *find_cuts(x, n, rows, n, p, k, 1.0), out, n)
            return
        config = config_for_short(n)
        filter_short(
            config, config.num_programs(1, 1, rows), x, out, *short_arguments(gpu, x, rows, n, p, k, 1.0)
        )

    return top_p


@triton.jit
def _or_dropped(logits: tl.tensor, keeps: tl.tensor) -> tl.tensor:
    """It moves bits, since a conversion could change a NaN's."""
    TYPE: tl.constexpr = logits.dtype
    return from_bits(tl.where(keeps, as_bits(logits), infinity_bits(TYPE) | ~last_key(TYPE)), TYPE)


@triton.jit
def load_kept(
    line: tl.tensor, nodes: tl.tensor, row: tl.tensor, n: tl.tensor, tile: tl.tensor, cut: Cut
) -> tuple:
    """Gives a tile's logits, their places, and which are kept. It reads only beneath nodes that pass."""
    groups = tile.to(tl.int32) * (TILE // FAN) + tl.arange(0, TILE // FAN)[:, None]
    places = groups * FAN + tl.arange(0, FAN)[None, :]
    is_read = (places < n.to(tl.int32)) & (tl.load(tree.level_of(nodes, row, n, 1) + groups) <= cut.key)
    logits = tl.load(line + places, is_read, 0)
    return logits, places, is_read & is_kept(keys_of(logits, True), places, cut)


@triton.jit(do_not_specialize=["first_program"])
def drop_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    nodes: tl.tensor,
    cuts: tl.tensor,  # [rows, 2]
    out: tl.tensor,  # like x
    n: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    """One program writes one tile of the result."""
    n = tl.cast(n, tl.int64)
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    logits, places, keeps = load_kept(x + row * n, nodes, row, n, tile, nucleus.load_cut(cuts, row))
    tl.store(out + row * n + places, _or_dropped(logits, keeps), places < n.to(tl.int32))


@triton.jit
def _lowest_until(keys: tl.tensor, weights: tl.tensor, goals: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """Marks each row's lowest keys until their weight meets its goal. It finds the threshold bit by bit."""
    thresholds = tl.full(goals.shape, -(2 ** (BITS - 1)), keys.dtype)
    for bit in range(BITS):
        trials = thresholds + (tl.full((), 1, keys.dtype) << tl.cast(BITS - 1 - bit, keys.dtype))
        thresholds = tl.where(
            tl.sum(tl.where(keys < trials[:, None], weights, 0), 1) < goals, trials, thresholds
        )
    is_lower, is_tie = keys < thresholds[:, None], keys == thresholds[:, None]
    remaining = goals - tl.sum(tl.where(is_lower, weights, 0), 1)
    ties = tl.where(is_tie, weights, 0)
    return is_lower | (is_tie & (tl.cumsum(ties, 1) - ties < remaining[:, None]))


@triton.jit
def filter_rows(
    logits: tl.tensor,  # [rows, places]
    inside: tl.tensor,
    p: tl.tensor,  # like k and coldness, one for all the rows or one for each
    k: tl.tensor,
    coldness: tl.tensor,
    scale: tl.tensor,
    MASS: tl.constexpr,
    MAY_HAVE_K: tl.constexpr,
) -> tuple:
    """Gives which logits top-k and top-p keep, and how they are weighed."""
    BITS: tl.constexpr = logits.dtype.primitive_bitwidth
    keys = keys_of(logits, True)
    best = tl.min(tl.where(inside, keys, last_key(keys.dtype)), 1)
    p, k, coldness = tl.broadcast(p, best)[0], tl.broadcast(k, best)[0], tl.broadcast(coldness, best)[0]
    weighing = Weighing(tiles.convert(float_of(best, logits.dtype), MASS)[:, None], coldness[:, None], scale)
    keeps = inside
    if MAY_HAVE_K:
        keeps &= _lowest_until(keys, inside.to(tl.int32), k, BITS)
    if tl.min(p) < 1:
        masses = tl.where(keeps, masses_of(logits, weighing), 0)
        keeps &= _lowest_until(keys, masses, goal_for(p, tl.sum(masses, 1)), BITS) | (p >= 1)[:, None]
    return keeps, weighing


@triton.jit(do_not_specialize=["first_program", "share", "count", "coldness", "num_rows", "n", "scale"])
def filter_short_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    out: tl.tensor,  # like x
    shares: tl.tensor,  # see `nucleus.settings_of`
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
    num_rows: tl.int64,
    n: tl.int64,
    scale: tl.int64,  # the peak's mass
    MASS: tl.constexpr,
    MAY_HAVE_K: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program does all the work for the rows that fit its tile."""
    rows = (first_program + tl.program_id(0)) * CONFIG.columns + tl.arange(0, CONFIG.columns)
    positions, within = tl.arange(0, CONFIG.rows)[None, :], tl.minimum(rows, num_rows - 1)
    inside = (rows < num_rows)[:, None] & (positions < n)
    p, k = nucleus.load_settings(shares, share, counts, count, within, n)
    inverse = nucleus.load_coldness(temperatures, coldness, within)
    logits = tl.load(x + rows[:, None] * n + positions, inside, 0)
    keeps, weighing = filter_rows(logits, inside, p, k, inverse, scale, MASS, MAY_HAVE_K)
    keeps |= weighing.peak != weighing.peak
    tl.store(out + rows[:, None] * n + positions, _or_dropped(logits, keeps), inside)
