"""Attention for a few queries, as in decoding. It reads a pattern's ranges, and only the keys in them.

A vector's lanes hold features, where the kernel for blocks would leave all but a few of them idle.
"""

import struct
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.attention.attention_blocks import EXCLUDED, Mask, Rows, mask_of, row_of, rows_of
from mmvram_kernels.cpu.attention.scores import sinks_of, tanh
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import BYTE, INT64, Element, convert
from mmvram_kernels.cpu.simd.exponential import exp
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.operators import ADD, FLOAT_MAX, combine, reduce_lanes
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, pointer_like, spill, stack
from mmvram_kernels.cpu.simd.vectors import load, load_before, multiply_add, splat, store, zero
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
    """These two are the bits of a float64. With no cap, it is 0."""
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
        numbers = _THEIR_BITS.unpack(_TWO_FLOATS.pack(inputs.scale, inputs.softcap or 0))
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
def _dot(query: Any, key: Any, width: int, stored: Any, element: Any) -> Any:
    total = splat(zero(query))
    for d in range(0, width, LANES):
        total = multiply_add(load(query, d), convert(load_before(key, d, width), stored, element), total)
    return reduce_lanes(total, ADD)


@routine
def _absorb(v: Rows, listed: tuple, count: int, state: Any, sums: Any, stored: Any, element: Any) -> None:
    """One step of the online softmax. `state` is the top score and the total weight so far."""
    (scores, values), top, total = listed, state[0], zero(state)
    for j in range(count):
        top = combine(top, scores[j], FLOAT_MAX)
    shift = zero(state) if top == EXCLUDED else top
    for j in range(count):
        scores[j] = exp(scores[j] - shift)
    for j in range(count):
        total += scores[j]
    shrink = exp(state[0] - shift)
    state[0], state[1] = top, state[1] * shrink + total
    partial = stack(element, WIDEST_HEAD)
    clear(partial, (v.width + LANES - 1) & -LANES)
    for j in range(count):
        weight = splat(scores[j])
        value = advance(pointer(v.address, stored), values[j])
        for d in range(0, v.width, LANES):
            features = convert(load_before(value, d, v.width), stored, element)
            store(partial, d, multiply_add(weight, features, load(partial, d)))
    for d in range(0, v.width, LANES):
        store(sums, d, multiply_add(load(sums, d), splat(shrink), load(partial, d)))


@routine
def attend_rows(job: _Job, control: Any, stored: Any, element: Any) -> None:
    """One task serves one query of one head."""
    query = stack(element, WIDEST_HEAD)
    sums = stack(element, WIDEST_HEAD)
    state = stack(element, 2)
    listed = scores, values = stack(element, _KEYS_AT_ONCE), stack(INT64, _KEYS_AT_ONCE)
    scale = convert(pointer(spill(job.scale), _FLOAT64)[0], _FLOAT64, element)
    cap = convert(pointer(spill(job.cap), _FLOAT64)[0], _FLOAT64, element)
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
        row_start = row * (pattern.columns + 1)
        number = _first_range_past(pattern, row_start) if first < stop else pattern.num_ranges
        while number < pattern.num_ranges and ranges[2 * number] < row_start + pattern.columns:
            low = ranges[2 * number] - row_start + origin
            high = ranges[2 * number + 1] - row_start + origin
            for key in range(max(low, first), min(high, stop)):
                at = (
                    batch * mask.batch_stride
                    + head * mask.head_stride
                    + i * mask.own_stride
                    + key * mask.other_stride
                )
                bias = _bias(mask, at, element)
                if bias == EXCLUDED:
                    continue
                product = _dot(query, row_of(job.k, batch, key_head, key, like), job.q.width, stored, element)
                scores[count] = (cap * tanh(product * scale / cap) if job.cap else product * scale) + bias
                values[count] = batch * job.v.batch_stride + key_head * job.v.head_stride + key * job.v.pitch
                count += 1
                if count == _KEYS_AT_ONCE:
                    _absorb(job.v, listed, count, state, sums, stored, element)
                    count = 0
            number += 1
        _absorb(job.v, listed, count, state, sums, stored, element)
        statistics = advance(pointer_like(job.statistics, state), 2 * task)
        out = row_of(job.out, batch, head, i, like)
        statistics[0] = 0 if state[0] == EXCLUDED else state[0]
        statistics[1] = 1 / state[1] if state[1] != 0 else 0
        for d in range(job.v.width):
            out[d] = convert(sums[d] * statistics[1], element, stored)
