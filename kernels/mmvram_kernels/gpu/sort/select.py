"""Top-k and top-p by radix selection: from the highest digit down, count the keys that can still be the last.

Counts are integers, so adding them atomically gives the same in any order.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.scan.scan import plan_scan
from mmvram_kernels.gpu.sort import radix
from mmvram_kernels.gpu.sort.radix import DIGIT_BITS, DIGITS
from mmvram_kernels.gpu.sort.sort import plan_keys, plan_owners, plan_sort, plan_sort_keys
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import (
    VECTOR,
    KernelChoice,
    ScanMode,
    Segments,
    Step,
    assert_on_device,
    mass_scale,
    packed_view,
)

_NARROWING = Config(64, DIGITS.value, tiles=1, s=0)
# A table of counts for each segment would outweigh shorter ones, which are sorted whole.
_SHORTEST_SELECTED = 4 * DIGITS.value


def _plan_spent(gpu: Gpu, weights: torch.dtype, total: torch.dtype) -> Callable[..., Tensor]:
    """`spent(weights, bounds)` gives the weight before each element of its segment, or of its row."""
    mode = ScanMode(exclusive=True)
    whole, by_offsets = (
        plan_scan(gpu, weights, total, kind, mode, VECTOR)
        for kind in (None, Segments("offsets", torch.int64))
    )

    def spent(weights: Tensor, bounds: Tensor | None) -> Tensor:
        result = torch.empty_like(weights, dtype=total)
        scan, (rows, n) = whole if bounds is None else by_offsets, weights.shape
        scan(packed_view(weights, rows, n, 1), packed_view(result, rows, n, 1), bounds)
        return result

    return spent


def _plan_select(gpu: Gpu, choice: KernelChoice, is_weighted: bool) -> Callable[..., Tensor]:
    """`select(keys, weights, goals, bounds, owners)` marks each segment's lowest keys, until its goal is met.

    `goals` is int64 [rows, segments], and is used up. Without `weights`, each key counts as 1.
    """
    count = launcher(gpu, count_candidates_kernel)
    narrow = launcher(gpu, choose_digits_kernel)
    spent = _plan_spent(gpu, *((torch.int64, torch.int64) if is_weighted else (torch.bool, torch.int32)))

    def select(
        keys: Tensor, weights: Tensor | None, goals: Tensor, bounds: Tensor | None, owners: Tensor | None
    ) -> Tensor:
        (rows, n), bits, config = keys.shape, 8 * keys.element_size(), radix.config_for(gpu, choice)
        prefixes = torch.zeros_like(goals, dtype=keys.dtype)
        counts = goals.new_zeros(goals.numel(), DIGITS.value)
        for shift in reversed(range(0, bits, DIGIT_BITS.value)):
            digit = shift, radix.sign_flip(shift, bits, True)
            count(
                config,
                rows * config.num_chunks(n),
                keys,
                weights,
                owners,
                prefixes,
                counts,
                n,
                goals.shape[1],
                *digit,
            )
            narrow(
                _NARROWING,
                _NARROWING.num_chunks(goals.numel()),
                counts,
                prefixes,
                goals,
                goals.numel(),
                *digit,
            )
        last = prefixes
        room = goals if is_weighted else goals.int()
        if owners is not None:
            last = last.index_select(1, owners)
            room = room.index_select(1, owners)
        ties = keys == last
        return (keys < last) | (ties & (spent(ties if weights is None else weights * ties, bounds) < room))

    return select


def plan_topk(gpu: Gpu, dtype: torch.dtype, largest: bool, choice: KernelChoice) -> Step:
    keys_of = plan_keys(gpu, dtype, largest)
    owners_of = plan_owners(gpu)
    select = _plan_select(gpu, choice, False)
    sort = plan_sort(gpu, dtype, largest, choice)
    sort_keys = plan_sort_keys(gpu, choice)
    spent = _plan_spent(gpu, torch.bool, torch.int32)

    def by_sorting(x: Tensor, offsets: Tensor | None, k: int) -> Tensor:
        if offsets is None:
            return sort(x, None)[:, None, :k].contiguous()
        places = offsets[:-1, None] + torch.arange(k, device=x.device)
        return sort(x, offsets)[:, places.clamp(0, x.shape[1] - 1)].masked_fill_(
            places >= offsets[1:, None], -1
        )

    def topk(x: Tensor, offsets: Tensor | None, k: int) -> Tensor:
        (rows, n), m = x.shape, 1 if offsets is None else len(offsets) - 1
        if n < m * max(2 * k, _SHORTEST_SELECTED):
            return by_sorting(x, offsets, k)
        keys, (bounds, owners) = keys_of(x), (None, None) if offsets is None else owners_of(offsets, n)
        goals = x.new_full((rows, 1 if offsets is None else m + 2), k, dtype=torch.int64)
        kept = select(keys, None, goals, bounds, owners)
        # The first k slots and the last k take the elements in no segment, and all that were not kept.
        slots = spent(kept, bounds).long().add_(k if owners is None else owners.long() * k).mul_(kept)
        chosen = slots.new_full((rows, (m + 2) * k), -1)
        chosen = chosen.scatter_(1, slots, torch.arange(n, device=x.device).expand(rows, n))[:, k:-k]
        best = keys.gather(1, chosen.clamp(min=0)).masked_fill_(chosen < 0, torch.iinfo(keys.dtype).max)
        ranking = sort_keys(best.view(-1, k), None, 1).long()
        return chosen.reshape(-1, k).gather(1, ranking).view(rows, m, k)

    return topk


def plan_top_p(gpu: Gpu, dtype: torch.dtype) -> Step:
    keys_of = plan_keys(gpu, dtype, True)
    by_count = _plan_select(gpu, VECTOR, False)
    by_mass = _plan_select(gpu, VECTOR, True)

    def top_p(x: Tensor, out: Tensor, p: Tensor, k: Tensor | None) -> None:
        is_valid = (p >= 0) & (p <= 1)
        assert_on_device(
            (is_valid if k is None else is_valid & (k >= 1)).all(), "p must be in [0, 1], and k at least 1"
        )
        keys = keys_of(x)
        peaks = x.amax(1, keepdim=True)
        p = p[:, None]
        n = x.shape[1]
        gaps = (x - peaks.double()).masked_fill_((x == peaks) | peaks.isnan(), 0)
        masses = gaps.exp_().mul_(mass_scale(n)).long()
        among = None if k is None else by_count(keys, None, k.clamp(max=n).view(-1, 1), None, None)
        totals = (masses if among is None else masses.mul_(among)).sum(1, keepdim=True)
        goals = torch.minimum((p * totals).ceil_().long(), totals).clamp_(min=1)
        kept = by_mass(keys, masses, goals, None, None) | (p >= 1)
        torch.where(
            (kept if among is None else kept & among) | peaks.isnan(), x, x.new_full((), -torch.inf), out=out
        )

    return top_p


@triton.jit(do_not_specialize=["first_program", "n", "num_segments", "shift", "flip"])
def count_candidates_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [rows, n]
    weights: tl.tensor,  # the same shape, or None for ones
    owners: tl.tensor,  # [n]: each element's segment, or None if a row is one
    prefixes: tl.tensor,  # [rows, segments]: the digits above `shift` of the last key to keep
    counts: tl.tensor,  # [rows, segments, DIGITS]: the weight of the keys with that prefix, by next digit
    n: tl.int64,
    num_segments: tl.int64,
    shift: tl.int32,
    flip: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program adds one tile's candidates, the keys that have their segment's prefix, to the counts."""
    TILE: tl.constexpr = CONFIG.rows
    row, tile, _ = tiles.grid_index(first_program, tl.cdiv(n, TILE), 1)
    start = tile * TILE
    segment = row * num_segments
    is_whole = tl.full((), True, tl.int1)
    own, inside = radix.load_keys(keys + row * n, start, n, TILE)
    digits = radix.digits_of(own, shift, flip)
    each = tl.arange(0, DIGITS)
    if owners is not None:
        first = tl.load(owners + start)
        is_whole = first == tl.load(owners + tl.minimum(start + TILE, n) - 1)
        if ~is_whole:
            places = segment + radix.load_keys(owners, start, n, TILE)[0]
            matching = inside & _has_prefix(own, tl.load(prefixes + places), shift, flip)
            tl.atomic_add(counts + places * DIGITS + digits, 1, matching, sem="relaxed")
        segment += first
    if is_whole:
        candidates = inside & _has_prefix(own, tl.load(prefixes + segment), shift, flip)
        if tl.max(candidates.to(tl.int32)) != 0:
            if weights is None:
                totals = radix.rank_digits(digits, candidates, CONFIG.s)[1].to(tl.int64)
            else:
                masses = tl.where(candidates, radix.load_keys(weights + row * n, start, n, TILE)[0], 0)
                totals = tl.full((DIGITS,), 0, tl.int64)
                for digit in range(DIGITS):
                    totals = tl.where(each == digit, tl.sum(tl.where(digits == digit, masses, 0)), totals)
            tl.atomic_add(counts + segment * DIGITS + each, totals, totals != 0, sem="relaxed")


@triton.jit
def _has_prefix(keys: tl.tensor, prefix: tl.tensor, shift: tl.tensor, flip: tl.tensor) -> tl.tensor:
    """Only the highest digit is flipped, and nothing lies above it."""
    return (flip != 0) | ((keys ^ prefix) >> shift.to(keys.dtype) >> DIGIT_BITS == 0)


@triton.jit(do_not_specialize=["first_program", "num_segments", "shift", "flip"])
def choose_digits_kernel(
    first_program: tl.int64,
    counts: tl.tensor,  # [segments, DIGITS], which it zeroes for the next digit
    prefixes: tl.tensor,  # [segments]
    goals: tl.tensor,  # [segments]: the weight still wanted from the keys with that prefix
    num_segments: tl.int64,
    shift: tl.int32,
    flip: tl.int32,
    CONFIG: tl.constexpr,
) -> None:
    """One program takes a tile of segments, and extends each prefix by the digit that meets its goal."""
    segment = (first_program + tl.program_id(0)) * CONFIG.rows + tl.arange(0, CONFIG.rows)
    exists = segment < num_segments
    each = tl.arange(0, DIGITS)[None, :]
    own = counts + segment[:, None] * DIGITS + each
    weights = tl.load(own, exists[:, None], 0)
    goal = tl.load(goals + segment, exists, 0)
    prefix = tl.load(prefixes + segment, exists, 0)
    is_passed = (tl.cumsum(weights, 1) < goal[:, None]) & (each < DIGITS - 1)
    digit = tl.sum(is_passed.to(tl.int32), 1)
    remaining = goal - tl.sum(tl.where(is_passed, weights, 0), 1)
    tl.debug_barrier()  # other warps may hold copies of what is about to be overwritten
    tl.store(prefixes + segment, prefix | (digit ^ flip).to(prefix.dtype) << shift.to(prefix.dtype), exists)
    tl.store(goals + segment, remaining, exists)
    tl.store(own, 0, exists[:, None])
