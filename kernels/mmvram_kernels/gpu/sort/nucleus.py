"""Finds the cut of top-k and top-p in each row of logits, and writes nothing of their size.

A row with a k descends the tree, and then weighs its k logits. A long row without one makes a histogram of
its mass by depth below the peak, and lists the logits of the bin that holds the cut. The histogram's sums are
integers, so adding them atomically gives the same in any order, and no cut depends on the list's order.
"""

import functools
import math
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
    Cut,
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
# A smaller inverse would be zero in fp32, and zero times an infinite depth is NaN.
_HOTTEST = tl.constexpr(2.0**126)
INFINITY = tl.constexpr(math.inf)

_as_double, _as_integer = struct.Struct("d").pack, struct.Struct("q").unpack


def float_setting(setting: Tensor | float) -> tuple[Tensor | None, int]:
    """As `load_float` takes it: a tensor, or else a number's bits, since Triton would round a float."""
    return (None, _as_integer(_as_double(setting))[0]) if isinstance(setting, float) else (setting, 0)


def coldness_setting(temperature: Tensor | float) -> tuple[Tensor | None, int]:
    """As `load_coldness` takes it: the temperatures, or else the inverse of the one."""
    if not isinstance(temperature, float):
        return temperature, 0
    return float_setting(1 / min(temperature, _HOTTEST.value) if temperature else math.inf)


def settings_of(p: Tensor | float, k: Tensor | int, temperature: Tensor | float) -> tuple:
    """Gives a kernel's `shares`, `share`, `counts`, `count`, `temperatures` and `coldness`."""
    return *float_setting(p), *((None, k) if isinstance(k, int) else (k, 0)), *coldness_setting(temperature)


def mass_type(gpu: Gpu, dtype: torch.dtype) -> tl.dtype:
    """What masses are computed in."""
    return tl.float64 if dtype is torch.float64 or heuristics.has_quick_fp64(gpu.target()) else tl.float32


@functools.lru_cache(256)
def _settings(
    n: int, k: int | None, may_have_p: bool, item_size: int
) -> tuple[bool, Config, tuple[bool, int]]:
    """Whether a row may need a histogram, and `cut_kernel`'s config and constants. A k of None is by row."""
    has_table = may_have_p and k in (None, n) and n > TILE.value
    weighed = power_of_two(n // _ELEMENTS_A_LISTED if has_table else k or n, 32, TILE.value)
    # With no descent, the config only has to give the masses enough warps.
    config = tree.descent_config(weighed // tree.FAN.value - 2 if k == n else k or _USUAL_K, n, item_size)
    return has_table, config, (k != n, min(weighed, 2 * config.rows))


def plan_cuts(gpu: Gpu, dtype: torch.dtype, last_kernel: Any = None) -> Callable[..., tuple[Any, Any]]:
    """`step(x, stride, rows, n, p, k, temperature)` gives the tree of descending keys, and [rows, 2] cuts.

    Each setting is a number, or has one for each row. The cut of a row with a NaN keeps everything.
    A `last_kernel` takes the place of `cut_kernel`, and any further arguments of the step after its own.
    """
    build = launcher(gpu, tree.tree_kernel)
    weigh = launcher(gpu, weigh_kernel)
    list_bin = launcher(gpu, list_bin_kernel)
    cut = launcher(gpu, cut_kernel if last_kernel is None else last_kernel)
    keys = tree.key_dtype(dtype)
    allocate = plan_workspace(gpu.device, keys, keys, torch.int32, torch.int64)

    def find_cuts(
        x: Tensor,
        stride: int,
        rows: int,
        n: int,
        p: Tensor | float,
        k: Tensor | int,
        temperature: Tensor | float,
        *further: Any,
    ) -> tuple[Any, Any]:
        number = min(k or n, n) if isinstance(k, int) else None
        has_table, config, constants = _settings(n, number, not isinstance(p, float) or p < 1, dtype.itemsize)
        num_tiles, num_nodes, num_slots = tree.sizes(rows, n)
        nodes, cuts, slots, tables = allocate(num_nodes, 2 * rows, num_slots, rows * _TABLE.value * has_table)
        tables = tables if has_table else None
        build(BY_TILES, num_tiles, x, stride, nodes, tables, n, _TABLE.value, True)
        settings = *settings_of(p, k, temperature), n, int(mass_scale(n)), mass_type(gpu, dtype)
        arguments = x, stride, nodes, slots, tables, *settings
        if has_table:
            weigh(BY_TILES, num_tiles, *arguments)
            parts = -(-num_tiles // (rows * (_TILES_A_LISTING if num_tiles >= _ENOUGH_TILES else 1)))
            list_bin(BY_TILES, rows * parts, *arguments, parts)
        cut(config, rows, *arguments, cuts, *constants, *further)
        return nodes, cuts

    return find_cuts


@triton.jit
def load_float(by_row: tl.tensor, bits: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """A setting of a row, or of each of a tile's, in fp64."""
    if by_row is None:
        return bits.to(tl.float64, bitcast=True)
    else:
        return tiles.convert(tl.load(by_row + rows), tl.float64)


@triton.jit
def load_coldness(temperatures: tl.tensor, coldness: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """The temperature's inverse. It is infinite for 0, which leaves mass to the peak and its ties alone."""
    value = load_float(temperatures, coldness, rows)
    if temperatures is not None:
        tl.device_assert(
            (value >= 0) & (value < INFINITY), "mmvram: temperature must be finite and not negative"
        )
        value = 1 / tl.minimum(tl.abs(value), _HOTTEST)  # -0.0 is greedy too
    return value


@triton.jit
def load_settings(
    shares: tl.tensor, share: tl.tensor, counts: tl.tensor, count: tl.tensor, rows: tl.tensor, n: tl.tensor
) -> tuple:
    """Gives p and k for a row, or for each of a tile's. No limit is a k of n."""
    p = load_float(shares, share, rows)
    if shares is not None:
        tl.device_assert((p >= 0) & (p <= 1), "mmvram: p must be in [0, 1]")
    if counts is not None:
        count = tl.load(counts + rows)
        tl.device_assert(count >= 0, "mmvram: k must not be negative")
    return p, tl.where(count > 0, tl.minimum(count, n), n).to(tl.int32)


@triton.jit
def peak_of(x: tl.tensor, nodes: tl.tensor, row: tl.tensor, n: tl.tensor, MASS: tl.constexpr) -> tl.tensor:
    """The row's largest logit, or NaN if it has one."""
    roots, last = tree.level_of(nodes, row, n, tree.LEVELS), (n - 1) // TILE
    keys = tl.load(roots + tl.minimum(tl.arange(0, 32), last))
    for done in range(32, last + 1, 32):
        keys = tl.minimum(keys, tl.load(roots + tl.minimum(done + tl.arange(0, 32), last)))
    return tiles.convert(float_of(tl.min(keys), x.dtype.element_ty), MASS)


@triton.jit
def _bins_of(logits: tl.tensor, peak: tl.tensor, coldness: tl.tensor) -> tl.tensor:
    depths = depths_of(logits, peak if logits.dtype.is_fp64() else peak.to(tl.float32), coldness)
    return tl.minimum(depths * _BINS_A_UNIT, _BINS - 1).to(tl.int32)


@triton.jit(do_not_specialize=["first_program", "share", "count", "coldness", "scale"])
def weigh_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    stride: tl.tensor,  # between its rows
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,  # [rows, _TABLE]
    shares: tl.tensor,  # see `settings_of`
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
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
        inverse = load_coldness(temperatures, coldness, row)
        logits, inside = load_tile(x + row * stride, tile * TILE, n, TILE)
        peak = peak_of(x, nodes, row, n, MASS)
        masses = masses_of(logits, Weighing(peak, inverse, scale))
        is_added = inside & (masses > 0) & (peak == peak)
        tl.atomic_add(
            tables + row * _TABLE + _bins_of(logits, peak, inverse), masses, is_added, sem="relaxed"
        )


@triton.jit(do_not_specialize=["first_program", "share", "count", "coldness", "scale", "num_parts"])
def list_bin_kernel(
    first_program: tl.int64,
    x: tl.tensor,
    stride: tl.tensor,
    nodes: tl.tensor,
    slots: tl.tensor,  # [rows, n // ELEMENTS_A_SLOT]
    tables: tl.tensor,
    shares: tl.tensor,
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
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
        inverse = load_coldness(temperatures, coldness, row)
        table, bins = tables + row * _TABLE, tl.arange(0, _TABLE)
        masses = tl.load(table + bins, bins < _BINS, 0)
        goal = goal_for(p, tl.sum(masses))
        is_passed = tl.cumsum(masses, 0) < goal
        if part == 0:
            tl.store(table + _GOAL, goal - tl.sum(tl.where(is_passed, masses, 0)))
        peak, cut_bin, room = (
            peak_of(x, nodes, row, n, MASS),
            tl.sum(is_passed.to(tl.int32)),
            n // ELEMENTS_A_SLOT,
        )
        for start in range(part * TILE, n, num_parts * TILE):
            logits, inside = load_tile(x + row * stride, start, n, TILE)
            marks = inside & (_bins_of(logits, peak, inverse) == cut_bin)
            ranks = tl.cumsum(marks.to(tl.int32), 0)
            taken = tl.atomic_add(table + _LENGTH, tl.max(ranks).to(tl.int64), sem="relaxed")
            fits = marks & (ranks <= (room - taken).to(tl.int32))
            tl.store(
                slots + (row * room + taken - 1) + ranks, tl.cast(start, tl.int32) + tl.arange(0, TILE), fits
            )


@triton.jit(do_not_specialize=["first_program", "share", "count", "coldness", "stride", "n", "scale"])
def cut_kernel(
    first_program: tl.int64,
    x: tl.tensor,
    stride: tl.int64,
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,  # or None if no row has a histogram
    shares: tl.tensor,
    share: tl.int64,
    counts: tl.tensor,
    count: tl.int64,
    temperatures: tl.tensor,
    coldness: tl.int64,
    n: tl.int64,
    scale: tl.int64,
    MASS: tl.constexpr,
    cuts: tl.tensor,  # [rows, 2]
    MAY_HAVE_K: tl.constexpr,
    WEIGHED: tl.constexpr,  # the masses that registers hold
    CONFIG: tl.constexpr,
) -> None:
    """One program finds one row's cut."""
    row = first_program + tl.program_id(0)
    p, k = load_settings(shares, share, counts, count, row, n)
    weighing = Weighing(peak_of(x, nodes, row, n, MASS), load_coldness(temperatures, coldness, row), scale)
    cut = find_cut(
        x + row * stride, nodes, slots, tables, row, n, p, k, weighing, MAY_HAVE_K, WEIGHED, CONFIG
    )
    store_cut(cuts, row, cut)


@triton.jit
def store_cut(cuts: tl.tensor, row: tl.tensor, cut: Cut) -> None:
    tl.store(cuts + 2 * row, cut.key)
    tl.store(cuts + 2 * row + 1, cut.place)


@triton.jit
def load_cut(cuts: tl.tensor, row: tl.tensor) -> Cut:
    return Cut(tl.load(cuts + 2 * row), tl.load(cuts + 2 * row + 1).to(tl.int32))


@triton.jit
def find_cut(
    line: tl.tensor,
    nodes: tl.tensor,
    slots: tl.tensor,
    tables: tl.tensor,
    row: tl.tensor,
    n: tl.tensor,
    p: tl.tensor,
    k: tl.tensor,
    weighing: Weighing,
    MAY_HAVE_K: tl.constexpr,
    WEIGHED: tl.constexpr,
    CONFIG: tl.constexpr,
) -> Cut:
    """It leaves the places of the k best in the row's slots, in order, if they fit.

    If a list would overflow, it weighs the whole row.
    """
    length, room, has_peak = n.to(tl.int32), n // ELEMENTS_A_SLOT, weighing.peak == weighing.peak
    zero, listed, goal = length * 0, length, n * 0
    key, place = tl.full((), last_key(nodes.dtype.element_ty), nodes.dtype.element_ty), zero + LAST_PLACE
    if MAY_HAVE_K:
        if (k < length) & has_peak:
            candidates = tree.descend(line, nodes, slots, row, n, zero, length, k, True, CONFIG)
            cut, held = cut_by_count(candidates, k, 0, CONFIG.rows, True)
            key, place = cut
            if k <= room:
                listed = list_kept(candidates, held, cut, slots + row * room, True, 0)
    if (p < 1) & has_peak:
        if tables is not None:
            in_bin = tl.load(tables + row * _TABLE + _LENGTH)
            if (k == length) & (in_bin <= room):
                listed, goal = in_bin.to(tl.int32), tl.load(tables + row * _TABLE + _GOAL)
        logits = Candidates(line, zero, length, listed, listed < length, slots + row * room, zero, key, place)
        key, place = cut_by_mass(logits, weighing, p, goal, WEIGHED)
    return Cut(key, place)
