"""Radix selection finds each segment's *threshold*: the key at which its lowest keys' weight meets a goal.

From the highest digit down, it counts the keys that can still be the threshold. Counts are integers, so
adding them atomically gives the same in any order. Keys that equal the threshold are its *ties*.

What is known of a segment is kept in a *record*. Only long segments have one, and each finds it by its start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.sort import radix
from mmvram_kernels.gpu.sort.keys import extent_of
from mmvram_kernels.gpu.sort.radix import DIGIT_BITS, DIGITS, load_keys
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_SEGMENT
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import VECTOR, KernelChoice, ScanMode, ceil_div, packed_view

BY_TILES = Config(1024, 1, tiles=1, s=0, registers=MOST_REGISTERS)
"""For kernels that call `standings`, with one program for each tile of each row."""
_CHOOSING = Config(64, DIGITS.value, tiles=1, s=0)


class Selection(NamedTuple):
    """A *tally* counts the keys below the threshold in its low half, and the ties in its high half."""

    keys: Any
    """[rows, n]."""
    owners: Any
    """[n], or None if a row is one segment."""
    offsets: Any
    thresholds: Any
    """[rows, records]. Until the last digit is chosen, the lower ones are 0."""
    goals: Any
    """[rows, records]: the weight that is still wanted, which in the end the ties must give."""
    before_tiles: Any
    """[rows, tiles]: the tally of the row's earlier tiles."""
    before_heads: Any
    """[rows, records]: the tally of the keys that come before the segment in its first tile."""


def record_count(n: int, offsets: Tensor | None) -> int:
    """Of one row."""
    return 1 if offsets is None else ceil_div(n, LONGEST_SHORT_SEGMENT.value)


def plan_selection(gpu: Gpu, choice: KernelChoice) -> Callable[..., Selection]:
    """`select(keys, goals, owners, offsets, weights, shares)` uses up the int64 [rows, records] `goals`.

    Without `weights` each key weighs 1. With `shares`, each goal starts as that share of all the weight.
    """
    count = launcher(gpu, count_candidates_kernel)
    choose = launcher(gpu, choose_digits_kernel)
    tally = launcher(gpu, tally_kernel)
    scan = plan_scan(gpu, torch.int64, torch.int64, None, ScanMode(exclusive=True), VECTOR)

    def select(
        keys: Tensor,
        goals: Tensor,
        owners: Tensor | None = None,
        offsets: Tensor | None = None,
        weights: Tensor | None = None,
        shares: Tensor | None = None,
    ) -> Selection:
        (rows, n), bits, config = keys.shape, 8 * keys.element_size(), radix.config_for(gpu, choice)
        num_records, num_tiles = record_count(n, offsets), BY_TILES.num_chunks(n)
        thresholds = torch.empty_like(goals, dtype=keys.dtype)
        tallies, before_tiles = goals.new_empty(rows, num_tiles), goals.new_empty(rows, num_tiles)
        before_heads = None if offsets is None else torch.empty_like(goals)
        selection = Selection(keys, owners, offsets, thresholds, goals, before_tiles, before_heads)
        all_records = rows * num_records
        counts = goals.new_zeros(all_records, DIGITS.value, dtype=torch.int32 if weights is None else None)
        counting, choosing = rows * config.num_chunks(n), _CHOOSING.num_chunks(all_records)
        for shift in reversed(range(0, bits, DIGIT_BITS.value)):
            flip = radix.sign_flip(shift, bits, True)
            count(config, counting, selection, weights, counts, n, num_records, shift, flip)
            choose(_CHOOSING, choosing, counts, thresholds, goals, shares, all_records, shift, flip)
        tally(BY_TILES, rows * num_tiles, selection, tallies, n, num_records)
        scan(packed_view(tallies, rows, num_tiles, 1), packed_view(before_tiles, rows, num_tiles, 1), None)
        return selection

    return select


@triton.jit
def _has_prefix(
    keys: tl.tensor, threshold: tl.tensor, exists: tl.tensor, shift: tl.tensor, flip: tl.tensor
) -> tl.tensor:
    """Whether keys share the threshold's digits above `shift`. Only the highest digit is flipped."""
    prefix = tl.load(threshold, exists & (flip == 0), 0)
    return (flip != 0) | ((keys ^ prefix) >> shift.to(keys.dtype) >> DIGIT_BITS == 0)


@triton.jit
def _long_segments(selection: Selection, start: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tuple:
    """For each element of a tile: its segment's start, its record in the row, and whether it has one."""
    first, lengths = extent_of(load_keys(selection.owners, start, n, TILE)[0], selection.offsets)
    return first, first // LONGEST_SHORT_SEGMENT, lengths > LONGEST_SHORT_SEGMENT


@triton.jit(do_not_specialize=["first_program", "n", "num_records", "shift", "flip"])
def count_candidates_kernel(
    first_program: tl.int64,
    selection: Selection,
    weights: tl.tensor,  # like the keys, or None for ones; a negative one counts as 0
    counts: tl.tensor,  # [rows, records, DIGITS]: the candidates' weight, by their next digit
    n: tl.int64,
    num_records: tl.int64,
    shift: tl.int32,
    flip: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program counts one tile's candidates: the keys that have the threshold's digits so far."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    start = tile * TILE
    record = row * num_records
    is_one_segment = tl.full((), True, tl.int1)
    own, inside = load_keys(selection.keys + row * n, start, n, TILE)
    digits = radix.digits_of(own, shift, flip)
    each = tl.arange(0, DIGITS)
    if selection.owners is not None:
        first, length = extent_of(tl.load(selection.owners + start), selection.offsets)
        is_one_segment = first + length >= start + TILE
        if ~is_one_segment:
            _starts, records, is_long = _long_segments(selection, start, n, TILE)
            matching = is_long & _has_prefix(
                own, selection.thresholds + record + records, is_long, shift, flip
            )
            tl.atomic_add(counts + (record + records) * DIGITS + digits, 1, matching, sem="relaxed")
        record += first // LONGEST_SHORT_SEGMENT
    if is_one_segment:
        candidates = inside & _has_prefix(own, selection.thresholds + record, is_one_segment, shift, flip)
        if tl.max(candidates.to(tl.int32)) != 0:
            if weights is None:
                totals = radix.rank_digits(digits, candidates, CONFIG.s)[1]
            else:
                masses = tl.where(
                    candidates, tl.maximum(load_keys(weights + row * n, start, n, TILE)[0], 0), 0
                )
                totals = tl.full((DIGITS,), 0, tl.int64)
                for digit in range(DIGITS):
                    totals = tl.where(each == digit, tl.sum(tl.where(digits == digit, masses, 0)), totals)
            tl.atomic_add(counts + record * DIGITS + each, totals, totals != 0, sem="relaxed")


@triton.jit
def goal_for(shares: tl.tensor, totals: tl.tensor) -> tl.tensor:
    """The least weight that reaches each share of a total, and at least 1."""
    tl.device_assert((shares >= 0) & (shares <= 1), "mmvram: p must be in [0, 1]")
    return tl.maximum(tl.minimum(tl.ceil(shares * totals.to(tl.float64)).to(tl.int64), totals), 1)


@triton.jit
def load_goals(goals: tl.tensor, exists: tl.tensor) -> tl.tensor:
    """Only a caller's k can be below 1, and a k of 0 never comes here."""
    wanted = tl.load(goals, exists, 1)
    tl.device_assert(wanted >= 1, "mmvram: k must not be negative")
    return wanted


@triton.jit(do_not_specialize=["first_program", "num_records", "shift", "flip"])
def choose_digits_kernel(
    first_program: tl.int64,
    counts: tl.tensor,  # [records, DIGITS], which it zeroes for the next digit
    thresholds: tl.tensor,  # [records]
    goals: tl.tensor,  # [records]
    shares: tl.tensor,  # [records], or None
    num_records: tl.int64,
    shift: tl.int32,
    flip: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes a tile of records, and adds to each threshold the digit that meets its goal."""
    records = (first_program + tl.program_id(0)) * CONFIG.rows + tl.arange(0, CONFIG.rows)
    exists = records < num_records
    is_highest = flip != 0
    each = tl.arange(0, DIGITS)[None, :]
    own = counts + records[:, None] * DIGITS + each
    weights = tl.load(own, exists[:, None], 0)
    if shares is None:
        goal = load_goals(goals + records, exists)
    else:
        first_goal = goal_for(tl.load(shares + records, exists, 0), tl.sum(weights, 1))
        goal = tl.where(is_highest, first_goal, tl.load(goals + records, exists & ~is_highest, 1))
    prefix = tl.load(thresholds + records, exists & ~is_highest, 0)
    is_passed = (tl.cumsum(weights, 1) < goal[:, None]) & (each < DIGITS - 1)
    digit = tl.sum(is_passed.to(tl.int32), 1)
    remaining = goal - tl.sum(tl.where(is_passed, weights, 0), 1)
    tl.debug_barrier()  # other warps may hold copies of what is about to be overwritten
    tl.store(thresholds + records, prefix | (digit ^ flip).to(prefix.dtype) << shift.to(prefix.dtype), exists)
    tl.store(goals + records, remaining, exists)
    tl.store(own, 0, weights != 0)


@triton.jit
def _load_marks(
    selection: Selection,
    row: tl.tensor,
    start: tl.tensor,
    n: tl.tensor,
    num_records: tl.tensor,
    TILE: tl.constexpr,
) -> tuple:
    """For each key of a tile: its own tally, its segment's start, its record, and whether it has one.

    These tallies take 32 bits, which is enough for the sum of a tile's.
    """
    own, has_record = load_keys(selection.keys + row * n, start, n, TILE)
    if selection.owners is None:
        first, records = 0, row
        thresholds = tl.load(selection.thresholds + records)
    else:
        first, in_row, has_record = _long_segments(selection, start, n, TILE)
        records = row * num_records + in_row
        thresholds = tl.load(selection.thresholds + records, has_record, 0)
    marks = (own < thresholds).to(tl.int32) | (own == thresholds).to(tl.int32) << 16
    return tl.where(has_record, marks, 0), first, records, has_record


@triton.jit
def _widened(tally: tl.tensor) -> tl.tensor:
    return (tally & 0xFFFF).to(tl.int64) | (tally >> 16).to(tl.int64) << 32


@triton.jit(do_not_specialize=["first_program", "n", "num_records"])
def tally_kernel(
    first_program: tl.int64,
    selection: Selection,
    tallies: tl.tensor,  # [rows, tiles]
    n: tl.int64,
    num_records: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program tallies one tile, and notes the tally before each long segment that starts there."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    marks, first, records, has_record = _load_marks(selection, row, tile * TILE, n, num_records, TILE)
    if selection.owners is not None:
        is_head = has_record & (first == tile * TILE + tl.arange(0, TILE))
        tl.store(selection.before_heads + records, _widened(tl.cumsum(marks, 0) - marks), is_head)
    tl.store(tallies + row * tl.cdiv(n, TILE) + tile, _widened(tl.sum(marks)))


class Standings(NamedTuple):
    """How each key of a tile stands to its segment's threshold. Those of short segments count as higher."""

    is_lower: Any
    is_tie: Any
    ranks: Any
    """For a lower key, how many lower keys come before it in its segment. For a tie, how many ties do."""
    goals: Any


@triton.jit
def standings(
    selection: Selection,
    row: tl.tensor,
    tile: tl.tensor,
    n: tl.tensor,
    num_records: tl.tensor,
    TILE: tl.constexpr,
) -> Standings:
    """Loads one tile of one row's keys, once the selection is complete."""
    marks, first, records, _ = _load_marks(selection, row, tile * TILE, n, num_records, TILE)
    before_tiles = selection.before_tiles + row * tl.cdiv(n, TILE)
    before = tl.load(before_tiles + tile)
    if selection.owners is None:
        goals = tl.load(selection.goals + records)
    else:
        goals = tl.load(selection.goals + records, marks != 0, 0)
        before -= tl.load(before_tiles + first // TILE, marks != 0, 0)
        before -= tl.load(selection.before_heads + records, marks != 0, 0)
    before += _widened(tl.cumsum(marks, 0) - marks)
    return Standings(marks == 1, marks > 1, tl.where(marks == 1, before & 0xFFFFFFFF, before >> 32), goals)
