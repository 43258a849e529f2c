"""Sampling, which finds what a row keeps and then searches the running mass of those logits."""

import math
from typing import Any, NamedTuple

import torch
from numba import float64, int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, stack, stack_like
from mmvram_kernels.cpu.simd.vectors import ceil_div
from mmvram_kernels.cpu.sort import nucleus
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.nucleus import (
    EVERY_PLACE,
    LIST_WORDS,
    Cut,
    Setting,
    Weighing,
    setting_at,
)
from mmvram_kernels.cpu.sort.rows import Rows
from mmvram_kernels.cpu.sort.selection import GLANCE
from mmvram_kernels.cpu.sort.words import POSITION, POSITION_BITS, key_dtype, sort_words
from mmvram_kernels.interface import Step, mass_scale

_NO_TOKEN = -1
# A row's mass is totalled in this many parts, so that only one of them is weighed twice.
_MOST_PARTS = 512
# This many logits are weighed at once.
_STRETCH = 4 * GLANCE
# A smaller inverse could be flushed to zero, and zero times an infinite depth is NaN.
_HOTTEST = 2.0**1022


class _Job(NamedTuple):
    rows: Rows
    stride: int
    out: Address
    temperature: Setting
    k: Setting
    p: Setting
    min_p: Setting
    uniform: Setting
    scale: int


def plan_sample(dtype: torch.dtype) -> Step:
    """`step(x, out, temperature, k, p, min_p, uniform)` draws a token from each row of a 2-D x.

    Each row is contiguous. A setting is a number, or a contiguous tensor with one for each row.
    """
    launch_job = plan_launch(sample_rows, dtype, key_dtype(dtype))

    def sample(x: Tensor, out: Tensor, *given: Tensor | float) -> None:
        rows, n = x.shape
        settings = list(map(nucleus.in_64_bits, given))
        launch_job(
            rows * min(nucleus.WORK_A_LOGIT * n, pool.WORK_PER_THREAD),
            *sharing.rows_of(x, None, True),
            x.stride(0),
            out.data_ptr(),
            *nucleus.fields_of(settings),
            int(mass_scale(n)),
        )

    return sample


@inlined
def _chance_of(share: float, scale: float, min_p: float) -> int:
    """Its mass in the draw. Any probability but zero counts for something."""
    return max(int64(share * scale), int64(share > 0)) & -int64(share >= min_p)


@inlined
def _search(masses: Any, count: int, passed: int) -> tuple[int, int]:
    """The first whose running mass exceeds `passed`, and what is left of that for it."""
    at = 0
    while at < count - 1 and masses[at] <= passed:
        at, passed = at + 1, passed - masses[at]
    return at, passed


@inlined
def _draw(masses: Any, count: int, uniform: float) -> tuple[int, int]:
    total = 0
    for i in range(count):
        total += masses[i]
    return _search(masses, count, min(int64(uniform * total), total - 1))


@inlined
def _draw_from_list(
    x: Any, words: Any, count: int, weighing: Weighing, min_p: float, uniform: float, element: Any
) -> int:
    masses = advance(words, count)
    for i in range(count):
        words[i] = (words[i] & POSITION) << POSITION_BITS  # the id becomes the key
    sort_words(words, masses, count, count)
    for i in range(count):
        masses[i] = _chance_of(
            nucleus.share_of(x[words[i] >> POSITION_BITS], weighing, element), weighing.scale, min_p
        )
    return words[_draw(masses, count, uniform)[0]] >> POSITION_BITS


@separate
def _weigh_kept(
    x: Any, start: int, count: int, cut: Cut, weighing: Weighing, min_p: float, masses: Any, element: Any
) -> int:
    """Stores the masses of a stretch of logits, and gives their total."""
    own, shares, total = advance(x, start), stack(FLOAT64, _STRETCH), 0
    nucleus.fill_shares(own, count, weighing, shares, element)
    for i in range(count):
        keeps = nucleus.is_kept(own[i], start + i, cut, element)
        masses[i] = mass = _chance_of(shares[i], weighing.scale, min_p) & -int64(keeps)
        total += mass
    return total


@inlined
def _total_kept(
    x: Any, start: int, count: int, cut: Cut, weighing: Weighing, min_p: float, element: Any, key_type: Any
) -> int:
    """`_weigh_kept`'s total. A cut mostly keeps few, so it copies them and weighs no others."""
    masses, copies, keys = stack(INT64, _STRETCH), stack_like(x, _STRETCH), stack(key_type, _STRETCH)
    if cut.place == EVERY_PLACE or start <= cut.place < start + count:
        return _weigh_kept(x, start, count, cut, weighing, min_p, masses, element)
    lowest, highest = nucleus.key_near(weighing.peak, element), cut.key - (cut.place < start)
    count = nucleus.copy_between(advance(x, start), count, lowest, highest, copies, keys, element)
    return _weigh_kept(copies, 0, count, Cut(highest, EVERY_PLACE), weighing, min_p, masses, element)


@inlined
def _draw_from_row(
    x: Any, n: int, cut: Cut, weighing: Weighing, min_p: float, uniform: float, element: Any, key_type: Any
) -> int:
    totals, masses = stack(INT64, _MOST_PARTS), stack(INT64, _STRETCH)
    size = ceil_div(n, _MOST_PARTS * _STRETCH) * _STRETCH
    parts = ceil_div(n, size)
    for part in range(parts):
        totals[part] = 0
        for start in range(part * size, min((part + 1) * size, n), _STRETCH):
            count = min(_STRETCH, n - start)
            totals[part] += _total_kept(x, start, count, cut, weighing, min_p, element, key_type)
    part, passed = _draw(totals, parts, uniform)
    for start in range(part * size, n, _STRETCH):
        count = min(_STRETCH, n - start)
        total = _weigh_kept(x, start, count, cut, weighing, min_p, masses, element)
        if passed < total:
            return start + _search(masses, count, passed)[0]
        passed -= total
    return _NO_TOKEN  # the logits have changed meanwhile


@routine
def sample_rows(job: _Job, control: Any, element: Any, key_type: Any) -> None:
    """One task draws one row's token."""
    n, scale = job.rows.n, float64(job.scale)
    words = stack(INT64, LIST_WORDS)
    for row in pool.claim_tasks(control, job.rows.height, sharing.tasks_per_claim(job.rows)):
        x = advance(pointer(job.rows.x, element), row * job.stride)
        temperature, uniform = (
            setting_at(job.temperature, row, FLOAT64),
            setting_at(job.uniform, row, FLOAT64),
        )
        p, min_p = setting_at(job.p, row, FLOAT64), setting_at(job.min_p, row, FLOAT64)
        k = setting_at(job.k, row, INT64)
        are_shares = 0 <= p <= 1 and 0 <= min_p <= 1 and 0 <= uniform < 1
        if not (are_shares and 0 <= temperature < math.inf and k >= 0):
            pool.report_bad_index(control)
            return
        k = 1 if temperature == 0 else min(k, n) if k else n
        coldness = 1.0 if temperature == 0 else 1 / min(temperature, _HOTTEST)
        token = _NO_TOKEN
        if nucleus.is_listed(n, p, k):
            count, weighing = nucleus.list_nucleus(x, n, p, k, coldness, scale, words, element, key_type)
            if weighing.peak > -math.inf:
                token = _draw_from_list(x, words, count, weighing, min_p, uniform, element)
        else:
            cut, weighing = nucleus.find_cut(x, n, p, k, coldness, scale, element, key_type)
            if weighing.peak > -math.inf:
                token = _draw_from_row(x, n, cut, weighing, min_p, uniform, element, key_type)
        pointer(job.out, INT64)[row] = token
