"""Attention for a few queries, as in decoding. It reads a pattern's ranges, and only the keys in them.

A query's tiles of keys are dealt in turn to the programs of its parts, so the host never reads its place, and
a window is shared as evenly as a whole cache. The heads that share their keys are the rows of one product.
"""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention import settings, softmax
from mmvram_kernels.gpu.attention.attention import rows_of, scale_and_cap, sinks_of
from mmvram_kernels.gpu.attention.attention_blocks import Mask, Place, Rows
from mmvram_kernels.gpu.attention.forward import store_result
from mmvram_kernels.gpu.attention.softmax import EXCLUDED
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.gpu.tile import limbs, tiles
from mmvram_kernels.interface import PLACE_FIELDS, Attention, Runs, Step, accumulator

_PLACE_FIELDS = tl.constexpr(PLACE_FIELDS)
# One warp's worth. A search takes as many turns as the number of ranges has digits in this base.
_PROBES = tl.constexpr(32)
# A tile of keys, as it enters the arithmetic. Four warps hold it in 32 registers a thread.
_TILE_BYTES = 16384
_MOST_KEYS = 64
# With 8 heads of keys, this many give each of a large GPU's SMs about four programs.
_MOST_PARTS = 64
# Fewer keys would not repay a part's search for its ranges, and the storing of its sums.
_SHORTEST_PART = 128


@functools.cache
def _configs(
    target: str, dtype: torch.dtype, widths: tuple[int, int], is_grouped: bool
) -> tuple[Config, Config, int, int]:
    """Both launches', in which `rows` are heads and `columns` keys, and the padded widths."""
    padded, v_padded = map(settings.padded, widths)
    width = max(padded, v_padded)
    keys = min(_TILE_BYTES // (width * accumulator(dtype).itemsize), _MOST_KEYS)
    vector = Config(1, keys, 1, 0, registers=MOST_REGISTERS)
    # Cutting fp32 into limbs pays only if several heads use them.
    if not (heuristics.has_matrix_unit(target, dtype) and dtype.itemsize <= (4 if is_grouped else 2)):
        return vector, vector, padded, v_padded
    keys = min(_TILE_BYTES // (width * dtype.itemsize), _MOST_KEYS)
    return (
        Config(settings.SMALLEST_PRODUCT, keys, 1, width, registers=MOST_REGISTERS),
        vector,
        padded,
        v_padded,
    )


def plan_attend_rows(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch_fast, launch_finishing = launcher(gpu, attend_rows_kernel), launcher(gpu, attend_rows_kernel)
    allocate = plan_workspace(gpu.device, accumulator(dtype), accumulator(dtype))

    def attend(inputs: Attention, pattern: Runs, out: Tensor, statistics: Tensor) -> None:
        q, k, v, mask, _, _, _, softcap, _ = inputs
        (batch, heads, queries, width), (_, key_heads, keys, v_width) = q.shape, v.shape
        group = heads // key_heads
        fast, finishing, padded, v_padded = _configs(gpu.target(), dtype, (width, v_width), group > 1)
        # Only the cache's length decides this, so a row's bits do not depend on its batch.
        parts, rows = min(-(-keys // _SHORTEST_PART), _MOST_PARTS), batch * heads * queries
        arguments = (
            *(rows_of(q), rows_of(k), rows_of(v), rows_of(out), statistics, sinks_of(inputs)),
            *allocate(rows * parts * v_padded, rows * parts * 2),
            None if mask is None else (mask, *mask.stride()),
            *(pattern.runs, pattern.runs.shape[0], *pattern.shape, pattern.places, pattern.places_stride),
            *(parts, heads, group, queries, keys, *scale_and_cap(inputs)),
            *(width, v_width, padded, v_padded, softcap is not None),
        )
        launch_fast(fast, batch * key_heads * -(-group // fast.rows) * queries * parts, False, *arguments)
        launch_finishing(finishing, rows, True, *arguments)

    return attend


class _Sight(NamedTuple):
    """The keys that a query's place gives it: those of some ranges, moved by `offset`, within two bounds."""

    first_range: Any
    stop_range: Any
    offset: Any
    first: Any
    stop: Any


@triton.jit
def _first_range_past(ranges: tl.tensor, num_ranges: tl.tensor, position: tl.tensor) -> tl.tensor:
    """The first of the sorted ranges that ends after `position`."""
    low = tl.full((), 0, tl.int64)
    high = num_ranges.to(tl.int64)
    while low < high:
        stride = (high - low + _PROBES - 1) // _PROBES
        probes = low + stride * (tl.arange(0, _PROBES) + 1) - 1
        is_before = (probes < high) & (tl.load(ranges + 2 * probes + 1, probes < high, 0) <= position)
        low += stride * tl.sum(is_before.to(tl.int32))
        high = tl.minimum(high, low + stride - 1)
    return low


@triton.jit
def _sight_from(
    place: tl.tensor,
    ranges: tl.tensor,
    num_ranges: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    keys: tl.tensor,
) -> _Sight:
    row, origin = tl.load(place), tl.load(place + 1)
    first, stop = tl.maximum(tl.load(place + 2), 0), tl.minimum(tl.load(place + 3), keys)
    has_row = (row >= 0) & (row < rows)
    tl.device_assert(has_row | (first >= stop), "mmvram: a sequence is longer than the pattern")
    row_start = tl.where(has_row, row, rows) * (columns + 1)
    first_range = _first_range_past(ranges, num_ranges, row_start)
    stop_range = _first_range_past(ranges, num_ranges, row_start + columns)
    return _Sight(first_range, stop_range, origin - row_start, first, stop)


@triton.jit
def _merged(
    part_sums: tl.tensor,
    part_numbers: tl.tensor,
    row: tl.tensor,
    parts: tl.tensor,
    COUNT: tl.constexpr,
    V_PADDED: tl.constexpr,
) -> tl.tuple:
    """The softmax's state after all of a row's parts. Each part counts as one key, with its top score."""
    ACCUMULATOR: tl.constexpr = part_sums.dtype.element_ty
    top, total = tl.full((1, 1), EXCLUDED, ACCUMULATOR), tl.full((1, 1), 0, ACCUMULATOR)
    sums = tl.full((1, V_PADDED), 0, ACCUMULATOR)
    for start in range(0, parts, COUNT):
        part = start + tl.arange(0, COUNT)[:, None]
        slot, is_part = row * parts + part, part < parts
        totals = tl.load(part_numbers + 2 * slot + 1, is_part, 0)
        terms = tl.load(steps.pointers_to_parts(part_sums, slot, V_PADDED), is_part, 0)
        weights, top, shrink = softmax.weigh(tl.load(part_numbers + 2 * slot, is_part, EXCLUDED), top, 0)
        total = total * shrink + tl.sum(weights * totals, 0, keep_dims=True)
        sums = sums * shrink + tl.sum(weights * terms, 0, keep_dims=True)
    return top, total, sums


@triton.jit
def _load_keys(
    rows: Rows, at: Place, wanted: tl.tensor, WIDTH: tl.constexpr, PADDED: tl.constexpr
) -> tl.tensor:
    """Loads rows of k or v, with zeros for those not `wanted`, so that an Inf in one reaches nothing."""
    features = tl.arange(0, PADDED)
    pointers = steps.pointers_to(rows, at, wanted.shape[0], features)
    return tl.load(pointers, wanted[:, None] & (features[None, :] < WIDTH), 0)


_SIZES = [
    *("first_program", "num_ranges", "rows", "columns", "places_stride"),
    *("parts", "num_heads", "heads_per_key", "queries", "keys"),
]


@triton.jit(do_not_specialize=_SIZES)
def attend_rows_kernel(
    first_program: tl.int64,
    FINISHES: tl.constexpr,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,  # [batch, heads, queries, 2]: gets the top score, and 1 / the weights' total
    sinks: Rows,  # or None
    part_sums: tl.tensor,  # [batch, heads, queries, parts, V_PADDED]
    part_numbers: tl.tensor,  # the same with 2 for the last: each part's top score and total
    mask: Mask,  # or None
    ranges: tl.tensor,  # [num_ranges, 2]; down to `places_stride`, these are an `interface.Runs`
    num_ranges: tl.int64,
    rows: tl.int64,  # with `columns`, the pattern's shape
    columns: tl.int64,
    places: tl.tensor,
    places_stride: tl.int64,
    parts: tl.int32,
    num_heads: tl.int64,
    heads_per_key: tl.int32,  # how many heads of q share one of k and v
    queries: tl.int64,
    keys: tl.int64,
    scale: tl.float64,  # with CAPS, divided by the cap
    cap: tl.float64,
    WIDTH: tl.constexpr,  # of q and k
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,  # WIDTH, rounded up to a power of two
    V_PADDED: tl.constexpr,
    CAPS: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program serves one query of CONFIG.rows heads, and visits CONFIG.columns keys at a time.

    In the fast launch it takes one part of the keys. In the finishing one it takes them all, if it must.
    """
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    # Vector code has its keys down the rows of its tiles.
    KEY_AXIS: tl.constexpr = 1 if CONFIG.s else 0
    shares, crews = 1 if FINISHES else parts, tl.cdiv(heads_per_key, CONFIG.rows)
    batch, lot, index = tiles.grid_index(
        first_program, num_heads.to(tl.int32) // heads_per_key * shares, crews * queries
    )
    key_head, part = (lot.to(tl.int32) // shares).to(tl.int64), lot.to(tl.int32) % shares
    first_member, i = index.to(tl.int32) % crews * CONFIG.rows, (index.to(tl.int32) // crews).to(tl.int64)
    first_head = key_head * heads_per_key + first_member
    member = tl.arange(0, CONFIG.rows)[:, None]
    head, is_head = first_head + member, first_member + member < heads_per_key
    row = (batch * num_heads + head) * queries + i

    top = tl.full((CONFIG.rows, 1), EXCLUDED, ACCUMULATOR)
    total = tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
    sums = tl.full((CONFIG.rows, V_PADDED), 0, ACCUMULATOR)
    if FINISHES:
        merged_top, merged_total, merged_sums = _merged(
            part_sums, part_numbers, row, parts, CONFIG.columns, V_PADDED
        )
        if limbs.all_finite(merged_sums):
            state = merged_top, merged_total, merged_sums
            store_result(
                out, statistics, sinks, Place(batch, first_head, i, queries), num_heads, state, V_WIDTH
            )
            return

    features = tl.arange(0, PADDED)[None, :]
    corner = q.data + (batch * q.batch_stride + i * q.stride)
    query = tl.load(corner + (head * q.head_stride + features), is_head & (features < WIDTH), 0)
    sight = _sight_from(
        places + (batch * places_stride + _PLACE_FIELDS * i), ranges, num_ranges, rows, columns, keys
    )
    skipped = part  # how many tiles come before this program's next
    for number in range(sight.first_range, sight.stop_range):
        low = tl.minimum(tl.maximum(tl.load(ranges + 2 * number) + sight.offset, sight.first), keys)
        high = tl.maximum(tl.minimum(tl.load(ranges + 2 * number + 1) + sight.offset, sight.stop), low)
        count = ((high - low + CONFIG.columns - 1) // CONFIG.columns).to(tl.int32)
        for tile in range(skipped, count, shares):
            at = Place(batch, key_head, low + tl.cast(tile, tl.int64) * CONFIG.columns, high)
            wanted = steps.exist(at, CONFIG.columns)
            is_key = tl.expand_dims(wanted, 1 - KEY_AXIS)
            key_rows = _load_keys(k, at, wanted, WIDTH, PADDED)
            if mask is not None:
                key = at.first + tl.expand_dims(tl.arange(0, CONFIG.columns), 1 - KEY_AXIS)
                entries = mask.data + (batch * mask.batch_stride + i * mask.own_stride)
                given = tl.load(
                    entries + (head * mask.head_stride + key * mask.other_stride), is_head & is_key, 0
                )
                allows = steps.with_given(tl.full(given.shape, 0, ACCUMULATOR), given) != EXCLUDED
                wanted = tl.max((allows & is_head & is_key).to(tl.int32), 1 - KEY_AXIS) != 0
            values = _load_keys(v, at, wanted, V_WIDTH, V_PADDED)
            if CONFIG.s:
                products = steps.match(query, key_rows, ACCUMULATOR)
            else:
                products = steps.match(key_rows, query, ACCUMULATOR)
            scores = softmax.scored(products, scale, cap, CAPS)[0]
            if mask is not None:
                scores = steps.with_given(scores, given)
            scores = tl.where(is_key, scores, EXCLUDED)
            weights, top, shrink = softmax.weigh(scores, top, KEY_AXIS)
            total = total * shrink + tl.sum(weights, KEY_AXIS, keep_dims=True)
            if CONFIG.s:
                sums = steps.blend(sums * shrink, weights, scores, values)
            else:
                sums = sums * shrink + tl.sum(weights * tiles.convert(values, ACCUMULATOR), 0, keep_dims=True)
        skipped = (skipped + shares - count % shares) % shares

    if FINISHES:
        store_result(
            out,
            statistics,
            sinks,
            Place(batch, first_head, i, queries),
            num_heads,
            (top, total, sums),
            V_WIDTH,
        )
    else:
        slot = row * parts + part
        tl.store(steps.pointers_to_parts(part_sums, slot, V_PADDED), sums, is_head)
        tl.store(part_numbers + 2 * slot, top, is_head)
        tl.store(part_numbers + 2 * slot + 1, total, is_head)
