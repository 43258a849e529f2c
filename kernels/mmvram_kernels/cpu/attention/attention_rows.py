"""Attention for a few queries, as in decoding. It reads a pattern's ranges, and only the keys in them.

A vector's lanes hold features, where the kernel for blocks would leave all but a few of them idle.
"""

import struct
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.attention.attention_blocks import (
    EXCLUDED,
    Mask,
    Rows,
    mask_of,
    row_of,
    rows_of,
    unless_excluded,
)
from mmvram_kernels.cpu.attention.scores import sinks_of, tanh
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import BYTE, INT64, Element, convert
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, FLOAT_MAX, combine, reduce_lanes
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, pointer_like, spill, stack
from mmvram_kernels.cpu.simd.vectors import (
    add,
    load,
    load_before,
    load_first,
    multiply,
    multiply_add,
    splat,
    store,
    subtract,
    zero,
)
from mmvram_kernels.interface import (
    PLACE_FIELDS,
    WIDEST_HEAD,
    Attention,
    Runs,
    Step,
    accumulator,
)
from mmvram_kernels.memory import converted

_FLOAT64 = Element(torch.float64)
_KEYS_AT_ONCE = 64
_TWO_FLOATS, _THEIR_BITS = struct.Struct("2d"), struct.Struct("2q")


class _Pattern(NamedTuple):
    """An `interface.Runs`."""

    ranges: Address
    num_ranges: int
    rows: int
    columns: int
    places: Address
    places_batch_stride: int


class _Job(NamedTuple):
    q: Rows
    k: Rows
    v: Rows
    out: Rows
    mask: Mask
    pattern: _Pattern
    statistics: Address
    sinks: Address
    scale: int
    cap: int
    """Both are a float64's bits. The scale has been divided by the cap, which is 0 if there is none."""
    batch: int
    num_heads: int
    heads_per_key: int
    queries: int
    keys: int


def plan_attend_rows(dtype: torch.dtype) -> Step:
    """`step(inputs, pattern, out, statistics)` is `plan_attend`'s, for `Runs` and with no dropout."""
    wide = accumulator(dtype)
    launch = plan_launch(attend_rows, dtype, wide)

    def attend(inputs: Attention, pattern: Runs, out: Tensor, statistics: Tensor) -> None:
        (q, k, v, mask), (ranges, (rows, columns), places) = inputs[:4], pattern
        (batch, heads, queries, width), (_, shared_heads, keys, _) = q.shape, k.shape
        mask = mask if mask is None or mask.dtype == torch.bool else converted(mask, wide)
        numbers = _THEIR_BITS.unpack(
            _TWO_FLOATS.pack(inputs.scale / (inputs.softcap or 1), inputs.softcap or 0)
        )
        sinks = sinks_of(inputs, wide)
        launch(
            batch * heads * queries * keys * width,
            *(*rows_of(q), *rows_of(k), *rows_of(v), *rows_of(out), *mask_of(mask)),
            *(ranges.data_ptr(), ranges.shape[0], rows, columns, places.data_ptr(), pattern.places_stride),
            *(statistics.data_ptr(), 0 if sinks is None else sinks.data_ptr(), *numbers),
            *(batch, heads, heads // shared_heads, queries, keys),
        )

    return attend


@inlined
def _first_range_past(pattern: _Pattern, position: int) -> int:
    """The first of the sorted ranges that ends after `position`."""
    ranges = pointer(pattern.ranges, INT64)
    low = 0
    high = pattern.num_ranges
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if ranges[2 * middle + 1] > position else (middle + 1, high)
    return low


@inlined
def _bias(mask: Mask, at: int, element: Any) -> Any:
    excluded = convert(EXCLUDED, _FLOAT64, element)
    nothing = convert(0.0, _FLOAT64, element)
    if not mask.address:
        return nothing
    if mask.is_bool:
        return nothing if pointer(mask.address, BYTE)[at] else excluded
    return pointer(mask.address, element)[at]


@inlined
def _plus(total: Any, factor: Any, features: Any, stored: Any, element: Any) -> Any:
    return multiply_add(factor, convert(features, stored, element), total)


@routine
def _match(
    query: Any, k: Rows, corner: Any, keys: Any, count: int, products: Any, stored: Any, element: Any
) -> None:
    """The query's products with some rows of a head. Four sums at a time hide each other's latency."""
    whole = k.width & -LANES
    for j in range(0, count, 4):
        a, b = advance(corner, keys[j] * k.pitch), advance(corner, keys[j + 1] * k.pitch)
        c, d = advance(corner, keys[j + 2] * k.pitch), advance(corner, keys[j + 3] * k.pitch)
        first = second = third = fourth = splat(zero(query))
        for at in range(0, whole, LANES):
            part = load(query, at)
            first = _plus(first, part, load(a, at), stored, element)
            second = _plus(second, part, load(b, at), stored, element)
            third = _plus(third, part, load(c, at), stored, element)
            fourth = _plus(fourth, part, load(d, at), stored, element)
        if whole < k.width:
            part, rest = load(query, whole), k.width - whole
            first = _plus(first, part, load_first(a, whole, rest), stored, element)
            second = _plus(second, part, load_first(b, whole, rest), stored, element)
            third = _plus(third, part, load_first(c, whole, rest), stored, element)
            fourth = _plus(fourth, part, load_first(d, whole, rest), stored, element)
        products[j], products[j + 1] = reduce_lanes(first, ADD), reduce_lanes(second, ADD)
        products[j + 2], products[j + 3] = reduce_lanes(third, ADD), reduce_lanes(fourth, ADD)


@inlined
def _settle(sums: Any, at: int, shrink: Any, added: Any) -> None:
    store(sums, at, multiply_add(load(sums, at), shrink, added))


@routine
def _blend(
    v: Rows,
    corner: Any,
    keys: Any,
    count: int,
    weights: Any,
    shrink: Any,
    sums: Any,
    stored: Any,
    element: Any,
) -> None:
    """Shrinks the sums, and adds some rows of a head by their weights. A strip of them stays in registers."""
    whole = v.width & -4 * LANES
    for at in range(0, whole, 4 * LANES):
        first = second = third = fourth = splat(zero(sums))
        for j in range(count):
            weight, row = splat(weights[j]), advance(corner, keys[j] * v.pitch + at)
            first = _plus(first, weight, load(row, 0), stored, element)
            second = _plus(second, weight, load(row, LANES), stored, element)
            third = _plus(third, weight, load(row, 2 * LANES), stored, element)
            fourth = _plus(fourth, weight, load(row, 3 * LANES), stored, element)
        for i, added in enumerate((first, second, third, fourth)):
            _settle(sums, at + i * LANES, shrink, added)
    for at in range(whole, v.width, LANES):
        total = splat(zero(sums))
        for j in range(count):
            row = advance(corner, keys[j] * v.pitch)
            total = _plus(total, splat(weights[j]), load_before(row, at, v.width), stored, element)
        _settle(sums, at, shrink, total)


@routine
def _absorb(
    job: _Job, head: tuple, listed: tuple, count: int, state: Any, sums: Any, stored: Any, element: Any
) -> None:
    """One step of the online softmax. `state` is the top score and the total weight so far."""
    (query, k, v), (keys, biases), scores = head, listed, stack(element, _KEYS_AT_ONCE)
    scale = splat(convert(pointer(spill(job.scale), _FLOAT64)[0], _FLOAT64, element))
    cap = splat(convert(pointer(spill(job.cap), _FLOAT64)[0], _FLOAT64, element))
    padded = (count + LANES - 1) & -LANES
    for j in range(count, padded):
        keys[j], biases[j] = keys[0], EXCLUDED
    _match(query, job.k, k, keys, padded, scores, stored, element)
    tops, totals = splat(state[0]), splat(zero(state))
    for j in range(0, padded, LANES):
        score, bias = multiply(load(scores, j), scale), load(biases, j)
        score = unless_excluded(add(multiply(tanh(score), cap) if job.cap else score, bias), bias, bias)
        store(scores, j, score)
        tops = combine(tops, score, FLOAT_MAX)
    top = reduce_lanes(tops, FLOAT_MAX)
    shift = zero(state) if top == EXCLUDED else top
    for j in range(0, padded, LANES):
        weights = exp(subtract(load(scores, j), splat(shift)))
        store(scores, j, weights)
        totals = add(totals, weights)
    shrink = exp(state[0] - shift)
    state[0], state[1] = top, state[1] * shrink + reduce_lanes(totals, ADD)
    _blend(job.v, v, keys, count, scores, splat(shrink), sums, stored, element)


@routine
def attend_rows(job: _Job, control: Any, stored: Any, element: Any) -> None:
    """One task serves one query of one head."""
    query = stack(element, WIDEST_HEAD)
    sums = stack(element, WIDEST_HEAD)
    state = stack(element, 2)
    listed = keys, biases = stack(INT64, _KEYS_AT_ONCE), stack(element, _KEYS_AT_ONCE)
    pattern = job.pattern
    mask = job.mask
    like = pointer(0, stored)
    ranges = pointer(pattern.ranges, INT64)
    clear(query, WIDEST_HEAD)
    for task in pool.claim_tasks(control, job.batch * job.num_heads * job.queries, 1):
        member, i = divmod(task, job.queries)
        batch, head = divmod(member, job.num_heads)
        place = advance(
            pointer(pattern.places, INT64), batch * pattern.places_batch_stride + PLACE_FIELDS * i
        )
        row = place[0]
        origin = place[1]
        first = max(place[2], 0)
        stop = min(place[3], job.keys)
        if first < stop and not 0 <= row < pattern.rows:
            pool.report_bad_index(control)
            return
        given = row_of(job.q, batch, head, i, like)
        for d in range(job.q.width):
            query[d] = convert(given[d], stored, element)
        clear(sums, WIDEST_HEAD)
        state[0], state[1], count = EXCLUDED, 0, 0
        if job.sinks:
            state[0] = pointer(job.sinks, element)[member]
            state[1] = state[0] != EXCLUDED
        key_head = head // job.heads_per_key
        rows = query, row_of(job.k, batch, key_head, 0, like), row_of(job.v, batch, key_head, 0, like)
        mask_row = batch * mask.batch_stride + head * mask.head_stride + i * mask.own_stride
        row_start = row * (pattern.columns + 1)
        number = _first_range_past(pattern, row_start) if first < stop else pattern.num_ranges
        while number < pattern.num_ranges and ranges[2 * number] < row_start + pattern.columns:
            low = ranges[2 * number] - row_start + origin
            high = ranges[2 * number + 1] - row_start + origin
            for key in range(max(low, first), min(high, stop)):
                bias = _bias(mask, mask_row + key * mask.other_stride, element)
                keys[count], biases[count] = key, bias
                count += bias != EXCLUDED
                if count == _KEYS_AT_ONCE:
                    _absorb(job, rows, listed, count, state, sums, stored, element)
                    count = 0
            number += 1
        _absorb(job, rows, listed, count, state, sums, stored, element)
        statistics = advance(pointer_like(job.statistics, state), 2 * task)
        out = row_of(job.out, batch, head, i, like)
        statistics[0] = 0 if state[0] == EXCLUDED else state[0]
        statistics[1] = 1 / state[1] if state[1] != 0 else 0
        for d in range(job.v.width):
            out[d] = convert(sums[d] * statistics[1], element, stored)
