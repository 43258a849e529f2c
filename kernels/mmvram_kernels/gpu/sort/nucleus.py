"""Finds the cut of top-k and top-p in each row of logits, and writes nothing of their size.

A row with a k descends the tree, and then weighs its k logits. A long row without one makes a histogram of
its mass by depth below the peak, and lists the logits of the bin that holds the cut. The histogram's sums are
integers, so adding them atomically gives the same in any order, and no cut depends on the list's order.
"""

import functools
import struct
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.sort import tree
from mmvram_kernels.gpu.sort.cut import (
    LAST_PLACE,
    Candidates,
    Weighing,
    cut_by_count,
    cut_by_mass,
    depths_of,
    goal_for,
    list_kept,
    masses_of,
)
from mmvram_kernels.gpu.sort.keys import float_of, last_key, load_tile, power_of_two
from mmvram_kernels.gpu.sort.tree import BY_TILES, ELEMENTS_A_SLOT, TILE
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import mass_scale

# A row's table has its bins, the length of its list, and the mass that is wanted from the listed logits.
_TABLE = tl.constexpr(2048)
_BINS, _LENGTH, _GOAL = (tl.constexpr(_TABLE.value - i) for i in (8, 4, 1))
# The last bin starts at a depth of 32, where a logit has 10**-14 of the peak's mass.
_BINS_A_UNIT = tl.constexpr(64)
# A bin holds under a hundredth of a row of normal logits.
_ELEMENTS_A_LISTED = 128
# A program that lists reads its row's histogram first, so it takes several tiles if that leaves a GPU full.
_TILES_A_LISTING, _ENOUGH_TILES = 8, 1024
_USUAL_K = 100
"""What a tile is sized for, where the host cannot read k."""

_as_double, _as_integer = struct.Struct("d").pack, struct.Struct("q").unpack


def settings_of(p: Tensor | float, k: Tensor | int) -> tuple:
    """Gives a kernel's `shares`, `share`, `counts` and `count`. A number's tensor is None.

    Triton would round a float, so p goes as its bits.
    """
    shares = (None, _as_integer(_as_double(p))[0]) if isinstance(p, float) else (p, 0)
    return *shares, *((None, k) if isinstance(k, int) else (k, 0))


def mass_type(gpu: Gpu, dtype: torch.dtype) -> tl.dtype:
    """What masses are computed in."""
    return tl.float64 if dtype is torch.float64 or heuristics.has_quick_fp64(gpu.target()) else tl.float32


@functools.lru_cache(256)
def _settings(n: int, k: int | None, item_size: int) -> tuple[bool, Config, tuple[bool, int]]:
    """Whether a row may need a histogram, and `cut_kernel`'s config and constants. A k of None is by row."""
    has_table = k in (None, n) and n > TILE.value
    weighed = power_of_two(n // _ELEMENTS_A_LISTED if has_table else k or n, 32, TILE.value)
    # With no descent, the config only has to give the masses enough warps.
    config = tree.descent_config(weighed // tree.FAN.value - 2 if k == n else k or _USUAL_K, n, item_size)
    return has_table, config, (k != n, min(weighed, 2 * config.rows))


def plan_cuts(gpu: Gpu, dtype: torch.dtype) -> Callable[..., tuple[Any, Any]]:
    """`step(x, rows, n, p, k)` gives the tree of the logits' descending keys, and the cuts as [rows, 2].

    Each setting is a number, or has one for each row. The cut of a row with a NaN keeps everything.
    """
    build = launcher(gpu, tree.tree_kernel)
    weigh = launcher(gpu, weigh_kernel)
    list_bin = launcher(gpu, list_bin_kernel)
    cut = launcher(gpu, cut_kernel)
    keys = tree.key_dtype(dtype)
    allocate = plan_workspace(gpu.device, keys, keys, torch.int32, torch.int64)

    def find_cuts(x: Tensor, rows: int, n: int, p: Tensor | float, k: Tensor | int) -> tuple[Any, Any]:
        number = min(k or n, n) if isinstance(k, int) else None
        has_table, config, constants = _settings(n, number, dtype.itemsize)
        num_tiles, num_nodes, num_slots = tree.sizes(rows, n)
        nodes, cuts, slots, tables = allocate(num_nodes, 2 * rows, num_slots, rows * _TABLE.value * has_table)
        tables = tables if has_table else None
        build(BY_TILES, num_tiles, x, nodes, tables, n, _TABLE.value, True)
        arguments = x, nodes, slots, tables, *settings_of(p, k), n, int(mass_scale(n)), mass_type(gpu, dtype)
        if has_table:
            weigh(BY_TILES, num_tiles, *arguments)
            parts = -(-num_tiles // (rows * (_TILES_A_LISTING if num_tiles >= _ENOUGH_TILES else 1)))
            list_bin(BY_TILES, rows * parts, *arguments, parts)
        cut(config, rows, *arguments, cuts, *constants)
        return nodes, cuts

    return find_cuts


@triton.jit
def load_settings(
    shares: tl.tensor, share: tl.tensor, counts: tl.tensor, count: tl.tensor, rows: tl.tensor, n: tl.tensor
) -> tuple:
    """Gives p and k for a row, or for each of a tile's. No limit is a k of n."""
    if shares is None:
        p = share.to(tl.float64, bitcast=True)
    else:
        p = tiles.convert(tl.load(shares + rows), tl.float64)
        tl.device_assert((p >= 0) & (p <= 1), "mmvram: p must be in [0, 1]")
    if counts is not None:
        count = tl.load(counts + rows)
        tl.device_assert(count >= 0, "mmvram: k must not be negative")
    return p, tl.where(count > 0, tl.minimum(count, n), n).to(tl.int32)


@triton.jit
def _peak(x: tl.tensor, nodes: tl.tensor, row: tl.tensor, n: tl.tensor, MASS: tl.constexpr) -> tl.tensor:
    """The row's largest logit, or NaN if it has one."""
    roots, last = tree.level_of(nodes, row, n, tree.LEVELS), (n - 1) // TILE
    keys = tl.load(roots + tl.minimum(tl.arange(0, 32), last))
    for done in range(32, last + 1, 32):
        keys = tl.minimum(keys, tl.load(roots + tl.minimum(done + tl.arange(0, 32), last)))
    return tiles.convert(float_of(tl.min(keys), x.dtype.element_ty), MASS)


@triton.jit
def _bins_of(logits: tl.tensor, peak: tl.tensor) -> tl.tensor:
    depths = depths_of(logits, peak if logits.dtype.is_fp64() else peak.to(tl.float32))
    return tl.minimum(depths * _BINS_A_UNIT, _BINS - 1).to(tl.int32)


@triton.jit(do_not_specialize=["first_program", "share", "count", "scale"])
def weigh_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,  # [rows, _TABLE]
    shares: tl.tensor,  # see `settings_of`
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    n: tl.tensor,
    scale: tl.int64,  # the peak's mass
    MASS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program adds one tile's masses to the histogram."""
    n = tl.cast(n, tl.int64)
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    p, k = load_settings(shares, share, counts, count, row, n)
    if (k == n) & (p < 1):
        logits, inside = load_tile(x + row * n, tile * TILE, n, TILE)
        peak = _peak(x, nodes, row, n, MASS)
        masses = masses_of(logits, peak, scale)
        is_added = inside & (masses > 0) & (peak == peak)
        tl.atomic_add(tables + row * _TABLE + _bins_of(logits, peak), masses, is_added, sem="relaxed")


@triton.jit(do_not_specialize=["first_program", "share", "count", "scale", "num_parts"])
def list_bin_kernel(
    first_program: tl.int64,
    x: tl.tensor,
    nodes: tl.tensor,
    slots: tl.tensor,  # [rows, n // ELEMENTS_A_SLOT]
    tables: tl.tensor,
    shares: tl.tensor,
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    n: tl.tensor,
    scale: tl.int64,
    MASS: tl.constexpr,
    num_parts: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program finds the bin that holds the cut, and lists some tiles' logits in it, while they fit."""
    n = tl.cast(n, tl.int64)
    row, part, _ = tiles.grid_index(first_program, num_parts, 1)
    p, k = load_settings(shares, share, counts, count, row, n)
    if (k == n) & (p < 1):
        table, bins = tables + row * _TABLE, tl.arange(0, _TABLE)
        masses = tl.load(table + bins, bins < _BINS, 0)
        goal = goal_for(p, tl.sum(masses))
        is_passed = tl.cumsum(masses, 0) < goal
        if part == 0:
            tl.store(table + _GOAL, goal - tl.sum(tl.where(is_passed, masses, 0)))
        peak, cut_bin, room = (
            _peak(x, nodes, row, n, MASS),
            tl.sum(is_passed.to(tl.int32)),
            n // ELEMENTS_A_SLOT,
        )
        for start in range(part * TILE, n, num_parts * TILE):
            logits, inside = load_tile(x + row * n, start, n, TILE)
            marks = inside & (_bins_of(logits, peak) == cut_bin)
            ranks = tl.cumsum(marks.to(tl.int32), 0)
            taken = tl.atomic_add(table + _LENGTH, tl.max(ranks).to(tl.int64), sem="relaxed")
            fits = marks & (ranks <= (room - taken).to(tl.int32))
            tl.store(
                slots + (row * room + taken - 1) + ranks, tl.cast(start, tl.int32) + tl.arange(0, TILE), fits
            )


@triton.jit(do_not_specialize=["first_program", "share", "count", "n", "scale"])
def cut_kernel(
    first_program: tl.int64,
    x: tl.tensor,
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,  # or None if no row has a histogram
    shares: tl.tensor,
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    n: tl.int64,
    scale: tl.int64,
    MASS: tl.constexpr,
    cuts: tl.tensor,  # [rows, 2]
    MAY_HAVE_K: tl.constexpr,
    WEIGHED: tl.constexpr,  # the masses that registers hold
    CONFIG: tl.constexpr,
) -> None:
    """One program finds one row's cut. If a list would overflow, it weighs the whole row."""
    row = first_program + tl.program_id(0)
    p, k = load_settings(shares, share, counts, count, row, n)
    peak = _peak(x, nodes, row, n, MASS)
    length, room = n.to(tl.int32), n // ELEMENTS_A_SLOT
    zero, listed, goal = length * 0, length, n * 0
    key, place = tl.full((), last_key(nodes.dtype.element_ty), nodes.dtype.element_ty), zero + LAST_PLACE
    if MAY_HAVE_K:
        if (k < length) & (peak == peak):
            candidates = tree.descend(x, nodes, slots, row, n, zero, length, k, True, CONFIG)
            cut, held = cut_by_count(candidates, k, 0, CONFIG.rows, True)
            key, place = cut
            if k <= room:
                listed = list_kept(candidates, held, cut, slots + row * room, True, 0)
    if (p < 1) & (peak == peak):
        if tables is not None:
            in_bin = tl.load(tables + row * _TABLE + _LENGTH)
            if (k == length) & (in_bin <= room):
                listed, goal = in_bin.to(tl.int32), tl.load(tables + row * _TABLE + _GOAL)
        logits = Candidates(
            x + row * n, zero, length, listed, listed < length, slots + row * room, zero, key, place
        )
        key, place = cut_by_mass(logits, Weighing(peak, scale), p, goal, WEIGHED)
    tl.store(cuts + 2 * row, key)
    tl.store(cuts + 2 * row + 1, place)
