"""Top-p, which finds the last logit to keep by a histogram of the mass, and sorts only the ones near it."""

import math
from typing import Any, NamedTuple

import torch
from numba import float64, int32, int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT32, INT64, convert
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.keys import key_of
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    address_of,
    advance,
    clear,
    pointer,
    stack,
)
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.rows import Rows
from mmvram_kernels.cpu.sort.selection import GLANCE, room_for, select_lowest
from mmvram_kernels.cpu.sort.words import MOST_DIGITS, POSITION, Line, key_dtype, key_range, order_positions
from mmvram_kernels.interface import Step, mass_scale

_WEIGHED_AT_ONCE = 512
# A digit is a logit's distance from the largest, in these steps. Past the last one nothing has mass.
_DIGITS_A_UNIT = 32.0
_DESCENDING = -1


class _Job(NamedTuple):
    rows: Rows
    out: Address
    p: Address
    k: Address
    scale: int
    scratch: Address
    """For each thread, a row of words and one to spare."""


def plan_top_p(dtype: torch.dtype) -> Step:
    """`step(x, out, p, k)` takes contiguous tensors. p and k are numbers, or have one for each row."""
    launch_job = plan_launch(filter_rows, dtype, key_dtype(dtype))

    def top_p(x: Tensor, out: Tensor, p: Tensor | float, k: Tensor | int) -> None:
        x = x.view(-1, x.shape[-1])
        rows, n = x.shape
        shares = x.new_full((rows,), p, dtype=torch.float64) if isinstance(p, float) else p.double()
        counts = x.new_full((rows,), k, dtype=torch.int64) if isinstance(k, int) else k.long()
        threads = min(torch.get_num_threads(), rows, max(4 * rows * n // pool.WORK_PER_THREAD, 1))
        scratch = x.new_empty(2 * n * threads, dtype=torch.int64)  # of which little is touched
        addresses = out.data_ptr(), shares.data_ptr(), counts.data_ptr()
        launch_job(
            threads * pool.WORK_PER_THREAD,
            *sharing.rows_of(x, None, True),
            *addresses,
            int(mass_scale(n)),
            scratch.data_ptr(),
        )

    return top_p


@inlined
def _gap(logit: Any, peak: float, element: Any) -> float:
    """An infinite peak is no distance from itself."""
    value = convert(logit, element, FLOAT64)
    return 0.0 if value == peak else value - peak


@inlined
def _digit(gap: float) -> int:
    return int32(min(gap * -_DIGITS_A_UNIT, MOST_DIGITS - 1.0))


@inlined
def _goal(p: float, total: int) -> int:
    goal = int64(p * total)
    return min(goal + (goal < p * total), total)


@inlined
def _last_needed(x: Any, words: Any, count: int, goal: int, peak: float, scale: float, element: Any) -> int:
    """The position at which the sorted words' mass reaches the goal."""
    for i in range(count - 1):
        goal -= int64(exp(_gap(x[words[i] & POSITION], peak, element)) * scale)
        if goal <= 0:
            return words[i] & POSITION
    return words[count - 1] & POSITION


@routine
def _last_of_all(x: Any, n: int, p: float, words: Any, peak: float, scale: float, element: Any) -> int:
    """A histogram of the mass finds the bucket in which the goal is met, and only that one is sorted."""
    by_digit = stack(INT64, MOST_DIGITS)
    masses = stack(FLOAT64, _WEIGHED_AT_ONCE)
    all_digits = pointer(address_of(advance(words, n)), INT32)
    clear(by_digit, MOST_DIGITS)
    for start in range(0, n, _WEIGHED_AT_ONCE):
        own = advance(x, start)
        digits = advance(all_digits, start)
        count = min(_WEIGHED_AT_ONCE, n - start)
        for i in range(count):
            gap = _gap(own[i], peak, element)
            masses[i], digits[i] = exp(gap) * scale, _digit(gap)
        for i in range(count):
            by_digit[digits[i] & MOST_DIGITS - 1] += int64(masses[i])
    total = 0
    for digit in range(MOST_DIGITS):
        total += by_digit[digit]
    goal, last_digit, count = _goal(p, total), 0, 0
    while by_digit[last_digit] < goal and last_digit < MOST_DIGITS - 1:
        goal = goal - by_digit[last_digit]
        last_digit = last_digit + 1
    for start in range(0, n, GLANCE):
        digits = advance(all_digits, start)
        size = min(GLANCE, n - start)
        found = False
        for i in range(size):
            found |= digits[i] == int32(last_digit)
        for i in range(size if found else 0):
            if digits[i] == last_digit:
                words[count], count = start + i, count + 1
    if count == 0:  # the logits have changed meanwhile
        return 0
    order_positions(Line(x, 1, _DESCENDING), words, advance(words, n), count, count, element)
    return _last_needed(x, words, count, goal, peak, scale, element)


@inlined
def _best_key(x: Any, count: int, element: Any) -> int:
    return key_range(Line(x, 1, _DESCENDING), 0, count, element)[0]


@routine
def _last_kept(
    x: Any, n: int, p: float, k: int, words: Any, scale: float, element: Any, key_type: Any
) -> int:
    """The position of the last logit to keep, or -1 to keep them all."""
    best = _best_key(x, n, element)
    first = 0
    while first + GLANCE < n and _best_key(advance(x, first), GLANCE, element) != best:
        first += GLANCE
    while first < n - 1 and key_of(x[first], _DESCENDING, element) != best:
        first += 1
    peak = convert(x[first], element, FLOAT64)
    if peak != peak or (k >= n and p >= 1):
        return -1
    if k >= n:
        return _last_of_all(x, n, p, words, peak, scale, element)
    k = select_lowest(Line(x, 1, _DESCENDING), 0, n, k, words, min(room_for(k), n), element, key_type)
    if k == 0:  # the logits have changed meanwhile
        return 0
    if p >= 1:
        return words[k - 1] & POSITION
    total = 0
    for i in range(k):
        total += int64(exp(_gap(x[words[i] & POSITION], peak, element)) * scale)
    return _last_needed(x, words, k, _goal(p, total), peak, scale, element)


@routine
def filter_rows(job: _Job, control: Any, element: Any, key_type: Any) -> None:
    """One task finds the last logit that one row keeps, and drops all that come after it in order."""
    n = job.rows.n
    dropped = convert(-math.inf, FLOAT64, element)
    words = advance(pointer(job.scratch, INT64), 2 * n * pool.thread_number(control))
    for row in pool.claim_tasks(control, job.rows.height, sharing.tasks_per_claim(job.rows)):
        x = advance(pointer(job.rows.x, element), row * n)
        out = advance(pointer(job.out, element), row * n)
        p = pointer(job.p, FLOAT64)[row]
        k = pointer(job.k, INT64)[row]
        if not (0 <= p <= 1 and k >= 0):
            pool.report_bad_index(control)
            return
        last = _last_kept(x, n, p, k if k else n, words, float64(job.scale), element, key_type)
        bound = key_of(x[max(last, 0)], _DESCENDING, element)
        for i in range(n):
            key = key_of(x[i], _DESCENDING, element)
            out[i] = x[i] if (last < 0) | (key < bound) | ((key == bound) & (i <= last)) else dropped
