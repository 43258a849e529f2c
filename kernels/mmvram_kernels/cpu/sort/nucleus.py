"""Finds what top-k and top-p keep of one row of logits, with no scratch memory but the stack.

A few logits are selected and sorted. Among many, histograms of their keys close in on the last one to keep.
A logit's *mass* is its probability in fixed point, so that sums are exact in any order.
"""

from typing import Any, NamedTuple

import torch
from numba import int32, int64
from torch import Tensor

from mmvram_kernels.cpu.simd.elements import FLOAT64, INT32, INT64, convert
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine, separate
from mmvram_kernels.cpu.simd.keys import key_of
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, stack, stack_like
from mmvram_kernels.cpu.simd.spans import SPAN, keep_rolled, load_span, store_span
from mmvram_kernels.cpu.simd.vectors import ceil_div, lowest_bit
from mmvram_kernels.cpu.sort.selection import GLANCE, marks_within, room_for, select_lowest
from mmvram_kernels.cpu.sort.words import MOST_DIGITS, POSITION, Line, fill_keys, key_range

DESCENDING = -1
EVERY_PLACE = 2**31 - 1
"""That of a cut which keeps the whole row."""
# Histograms are quicker than selecting and sorting more logits than these, or sorting a longer row.
_MOST_LISTED, _LONGEST_SORTED_ROW = 2048, 384
LIST_WORDS = 4 * (_MOST_LISTED + GLANCE)
"""Twice `room_for` the longest list."""
WORK_A_LOGIT = 4
"""In the pool's units."""

_WEIGHED_AT_ONCE = 512
_LAST_DIGIT = MOST_DIGITS - 1
# This far below the peak a logit has no mass, since exp(-45) is under 2**-64.
_DEEPEST = 45.0


class Setting(NamedTuple):
    address: Address
    step: int
    """0 if all the rows share one value."""


class Weighing(NamedTuple):
    peak: float
    """The largest logit, or NaN if there is one."""
    coldness: float
    """The temperature's inverse."""
    scale: float
    """The peak's mass. With 0, every logit weighs 1."""


class Cut(NamedTuple):
    """It keeps the lower keys, and the equal ones up to its place."""

    key: int
    place: int


def in_64_bits(setting: Tensor | float) -> Tensor:
    if isinstance(setting, Tensor):
        return setting.double() if setting.is_floating_point() else setting.long()
    dtype = torch.int64 if isinstance(setting, int) else torch.float64
    return torch.scalar_tensor(setting, dtype=dtype, device="cpu")


def fields_of(settings: list[Tensor]) -> list[int]:
    """Those of a `Setting` for each."""
    return [field for each in settings for field in (each.data_ptr(), int(each.numel() > 1))]


@inlined
def setting_at(setting: Setting, row: int, element: Any) -> Any:
    return pointer(setting.address, element)[row * setting.step]


@inlined
def key_near(number: float, element: Any) -> int:
    """That of the nearest logit."""
    return int64(key_of(convert(number, FLOAT64, element), DESCENDING, element))


@inlined
def is_kept(logit: Any, place: int, cut: Cut, element: Any) -> bool:
    return key_of(logit, DESCENDING, element) < cut.key + (place <= cut.place)


@inlined
def _gap_of(logit: Any, weighing: Weighing, element: Any) -> float:
    """An infinite peak is no distance from itself."""
    value = convert(logit, element, FLOAT64)
    return 0.0 if value == weighing.peak else (value - weighing.peak) * weighing.coldness


@inlined
def share_of(logit: Any, weighing: Weighing, element: Any) -> float:
    """Its probability over the peak's."""
    return exp(_gap_of(logit, weighing, element))


@separate
def fill_shares(x: Any, count: int, weighing: Weighing, shares: Any, element: Any) -> None:
    """`share_of` each. `shares` has room for a multiple of two spans."""
    for i in range(count):
        shares[i] = _gap_of(x[i], weighing, element)
    clear(advance(shares, count), -count % (2 * SPAN))
    for at in range(0, count, 2 * SPAN):  # an exponential is one long chain, so several go side by side
        keep_rolled()
        first, second = exp(load_span(shares, at, SPAN)), exp(load_span(shares, at + SPAN, SPAN))
        store_span(shares, at, SPAN, first)
        store_span(shares, at + SPAN, SPAN, second)


@inlined
def _mass_of(logit: Any, weighing: Weighing, element: Any) -> int:
    return int64(share_of(logit, weighing, element) * weighing.scale)


@inlined
def _goal(p: float, total: int) -> int:
    """The least mass that reaches that share of a total, and at least 1."""
    goal = int64(p * total)
    return max(min(goal + (goal < p * total), total), 1)


@inlined
def is_listed(n: int, p: float, k: int) -> bool:
    """Whether a row should go to `list_nucleus`, and not to `find_cut`."""
    return k <= _MOST_LISTED if k < n else p < 1 and n <= _LONGEST_SORTED_ROW


@routine
def list_nucleus(
    x: Any, n: int, p: float, k: int, coldness: float, scale: float, words: Any, element: Any, key_type: Any
) -> tuple[int, Weighing]:
    """Puts the kept logits' words in order from the best, and counts them."""
    words[0] = 0  # in case the logits change meanwhile, and none is selected
    k = max(select_lowest(Line(x, 1, DESCENDING), 0, n, k, words, min(room_for(k), n), element, key_type), 1)
    weighing = Weighing(convert(x[words[0] & POSITION], element, FLOAT64), coldness, scale)
    if p >= 1 or weighing.peak != weighing.peak:
        return k, weighing
    masses, total = advance(words, k), 0
    for i in range(k):
        masses[i] = _mass_of(x[words[i] & POSITION], weighing, element)
        total += masses[i]
    goal, count = _goal(p, total), 0
    while goal > 0 and count < k:
        goal, count = goal - masses[count], count + 1
    return count, weighing


@separate
def _place_of(x: Any, n: int, key: int, wanted: int, element: Any) -> int:
    """That of the last of the first `wanted` logits that have this key."""
    for start in range(0, n, _WEIGHED_AT_ONCE):
        own, count, ties = advance(x, start), min(_WEIGHED_AT_ONCE, n - start), 0
        for i in range(count):
            ties += key_of(own[i], DESCENDING, element) == key
        if ties < wanted:
            wanted -= ties
            continue
        for i in range(count):
            wanted -= key_of(own[i], DESCENDING, element) == key
            if wanted <= 0:
                return start + i
    return n - 1


@inlined
def copy_between(x: Any, count: int, low: int, high: int, out: Any, keys: Any, element: Any) -> int:
    """COMPRESS: copies the logits whose keys lie in [low, high], and counts them."""
    fill_keys(Line(x, 1, DESCENDING), 0, count, keys, element)
    copied = 0
    for at in range(0, count, GLANCE):
        own = advance(keys, at)
        marks = marks_within(own, count - at, high) & ~marks_within(own, count - at, low - 1)
        while marks:
            keep_rolled()
            out[copied] = x[at + lowest_bit(marks)]
            copied, marks = copied + 1, marks & marks - 1
    return copied


@inlined
def _add_weights(
    x: Any, count: int, high: int, shift: int, weighing: Weighing, by_digit: Any, element: Any
) -> None:
    """Adds a few logits to the histogram. The first loop is vectorised, and the second cannot be."""
    weights, digits = stack(INT64, _WEIGHED_AT_ONCE), stack(INT32, _WEIGHED_AT_ONCE)
    shares, least = stack(FLOAT64, _WEIGHED_AT_ONCE), int64(weighing.scale == 0)
    if least:
        clear(shares, count)
    else:
        fill_shares(x, count, weighing, shares, element)
    for i in range(count):
        key = key_of(x[i], DESCENDING, element)
        weights[i] = (int64(shares[i] * weighing.scale) | least) & -int64(key <= high)
        digits[i] = int32(key >> shift & _LAST_DIGIT)
    for i in range(count):
        by_digit[digits[i] & _LAST_DIGIT] += weights[i]


@separate
def _threshold(
    x: Any,
    n: int,
    low: int,
    high: int,
    goal: int,
    p: float,
    excess: int,
    weighing: Weighing,
    element: Any,
    key_type: Any,
) -> tuple[int, int, int]:
    """Gives the key at which the lowest meet a goal, the weight wanted of its ties, and their whole weight.

    `low` is the lowest key, and none above `high` counts. A goal of 0 stands for the share p of all the
    weight but `excess`. Each round's histogram covers one digit of the last one's.
    """
    by_digit = stack(INT64, MOST_DIGITS)
    copies, keys = stack_like(x, _WEIGHED_AT_ONCE), stack(key_type, _WEIGHED_AT_ONCE)
    is_first = True
    while True:
        shift = 0
        while (high >> shift + 1) - (low >> shift + 1) >= MOST_DIGITS // 2:  # halves cannot overflow
            shift += 1
        clear(by_digit, MOST_DIGITS)
        for start in range(0, n, _WEIGHED_AT_ONCE):
            own, count = advance(x, start), min(_WEIGHED_AT_ONCE, n - start)
            if not is_first:
                own, count = copies, copy_between(own, count, low, high, copies, keys, element)
            _add_weights(own, count, high, shift, weighing, by_digit, element)
        if goal == 0:
            total = -excess
            for digit in range(MOST_DIGITS):
                total += by_digit[digit]
            goal = _goal(p, total)
        prefix = low >> shift
        while prefix < high >> shift and by_digit[prefix & _LAST_DIGIT] < goal:
            goal, prefix = goal - by_digit[prefix & _LAST_DIGIT], prefix + 1
        if shift == 0:
            return prefix, goal, by_digit[prefix & _LAST_DIGIT]
        low, high = max(low, prefix << shift), min(high, prefix << shift | (1 << shift) - 1)
        is_first = False


@routine
def find_cut(
    x: Any, n: int, p: float, k: int, coldness: float, scale: float, element: Any, key_type: Any
) -> tuple[Cut, Weighing]:
    """For any k from 1 to n. The cut of a row with a NaN keeps everything."""
    best, worst = key_range(Line(x, 1, DESCENDING), 0, n, element)
    peak = convert(x[_place_of(x, n, best, 1, element)], element, FLOAT64)
    weighing, cut, excess = Weighing(peak, coldness, scale), Cut(worst, EVERY_PLACE), 0
    if peak != peak:
        return cut, weighing
    if k < n:
        counting = Weighing(peak, coldness, 0.0)
        key, wanted, ties = _threshold(x, n, best, worst, k, p, 0, counting, element, key_type)
        cut = Cut(key, _place_of(x, n, key, wanted, element))
        excess = (ties - wanted) * _mass_of(x[cut.place], weighing, element)
    if p < 1:
        high = min(cut.key, key_near(peak - _DEEPEST / coldness, element) + 1)  # 1 for the rounding
        key, wanted, mass = _threshold(x, n, best, high, 0, p, excess, weighing, element, key_type)
        place = _place_of(x, n, key, 1, element)
        each = max(_mass_of(x[place], weighing, element), 1)
        cut = Cut(key, _place_of(x, n, key, ceil_div(wanted, each), element) if mass > each else place)
    return cut, weighing
