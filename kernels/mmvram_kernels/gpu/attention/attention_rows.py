"""Attention for a few queries, as in decoding. It reads a pattern's runs directly, and only the keys in them.

One query cannot fill a tile product, so this is vector code, and the host never reads the queries' places.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention.attention_blocks import EXCLUDED, Mask, Rows
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import PLACE_FIELDS, Attention, Runs, Step

_PLACE_FIELDS = tl.constexpr(PLACE_FIELDS)
# A tile of keys, as accumulators. Four warps hold it in 32 registers a thread.
_TILE_BYTES = 16384
_MOST_KEYS = 128


def plan_attend_rows(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch = launcher(gpu, attend_rows)

    def attend(inputs: Attention, pattern: Runs, out: Tensor, statistics: Tensor) -> None:
        q, k, v, mask = inputs[:4]
        (batch, heads, queries, width), (_, shared_heads, keys, _) = q.shape, k.shape
        widths = width, v.shape[3]
        padded = [triton.next_power_of_2(each) for each in widths]
        keys_at_once = min(_TILE_BYTES // (max(padded) * statistics.element_size()), _MOST_KEYS)
        launch(
            Config(keys_at_once, 1, 1, 0, registers=MOST_REGISTERS),
            batch * heads * queries,
            *(Rows(tensor, *tensor.stride()[:3]) for tensor in (q, k, v, out)),
            *(statistics, None if mask is None else Mask(mask, *mask.stride())),
            *(pattern.runs, pattern.runs.shape[0], *pattern.shape, pattern.places, pattern.places_stride),
            *(heads, heads // shared_heads, queries, keys, inputs.scale, *widths, *padded),
        )

    return attend


@triton.jit
def _first_run_past(runs: tl.tensor, num_runs: tl.tensor, position: tl.tensor) -> tl.tensor:
    low, high = tl.full((), 0, tl.int64), num_runs.to(tl.int64)
    while low < high:
        middle = (low + high) >> 1
        is_past = tl.load(runs + 2 * middle + 1) > position
        low, high = tl.where(is_past, low, middle + 1), tl.where(is_past, middle, high)
    return low


@triton.jit
def _load_keys(
    rows: Rows,
    at: tl.tuple,
    wanted: tl.tensor,
    WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    """Zeros for the keys that are not `wanted`, so that an Inf in one of them reaches nothing."""
    pointers, inside = steps.elements(rows, at, 2**62, WIDTH, tl.arange(0, PADDED))
    return tiles.convert(tl.load(pointers, inside & wanted, 0), ACCUMULATOR)


_SIZES = [
    "first_program",
    "num_runs",
    "rows",
    "columns",
    "places_stride",
    "heads",
    "group",
    "queries",
    "keys",
]


@triton.jit(do_not_specialize=_SIZES)
def attend_rows(
    first_program: tl.int64,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,
    mask: Mask,
    runs: tl.tensor,
    num_runs: tl.int64,
    rows: tl.int64,
    columns: tl.int64,
    places: tl.tensor,
    places_stride: tl.int64,
    heads: tl.int64,
    group: tl.int64,
    queries: tl.int64,
    keys: tl.int64,
    scale: tl.float64,
    WIDTH: tl.constexpr,
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    V_PADDED: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """A program serves one query of one head, and visits CONFIG.rows keys at a time."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    batch, head, i = tiles.split_program(first_program, heads, queries)
    at, shared = (batch, head, i + tl.arange(0, 1)), (head.to(tl.int32) // group.to(tl.int32)).to(tl.int64)
    place = places + batch * places_stride + _PLACE_FIELDS * i
    row, origin = tl.load(place), tl.load(place + 1)
    first, stop = tl.maximum(tl.load(place + 2), 0), tl.minimum(tl.load(place + 3), keys)
    has_row = (row >= 0) & (row < rows)
    tl.device_assert(has_row | (first >= stop), "mmvram: a sequence is longer than the pattern")
    row_start = tl.where(has_row, row, rows) * (columns + 1)
    query = tiles.convert(steps.load(q, at, queries, WIDTH, PADDED), ACCUMULATOR)
    top, total = tl.full((1, 1), EXCLUDED, ACCUMULATOR), tl.full((1, 1), 0, ACCUMULATOR)
    sums = tl.full((1, V_PADDED), 0, ACCUMULATOR)
    first_run = _first_run_past(runs, num_runs, row_start)
    for run in range(first_run, _first_run_past(runs, num_runs, row_start + columns)):
        low = tl.minimum(tl.maximum(tl.load(runs + 2 * run) - row_start + origin, first), keys)
        high = tl.maximum(tl.minimum(tl.load(runs + 2 * run + 1) - row_start + origin, stop), 0)
        for start in range(low, high, CONFIG.rows):
            key = start + tl.arange(0, CONFIG.rows)
            wanted, bias = key[:, None] < high, tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
            if mask is not None:
                corner = mask.data + (batch * mask.batch + head * mask.head + i * mask.own)
                given = tl.load(corner + key[:, None] * mask.other, wanted, 0)
                if mask.data.dtype.element_ty.is_floating():
                    bias = tiles.convert(given, ACCUMULATOR)
                    wanted &= bias != EXCLUDED
                else:
                    wanted &= given != 0
            features = _load_keys(k, (batch, shared, key), wanted, WIDTH, PADDED, ACCUMULATOR)
            scores = tl.sum(query * features, 1, keep_dims=True) * tl.full((), scale, ACCUMULATOR)
            scores = tl.where(wanted, scores + bias, EXCLUDED)
            before, top = top, tl.maximum(top, tl.max(scores, 0, keep_dims=True))
            shift = tl.where(top == EXCLUDED, 0, top)
            weights, shrink = tl.exp(scores - shift), tl.exp(before - shift)
            total = total * shrink + tl.sum(weights, 0, keep_dims=True)
            values = _load_keys(v, (batch, shared, key), wanted, V_WIDTH, V_PADDED, ACCUMULATOR)
            sums = sums * shrink + tl.sum(weights * values, 0, keep_dims=True)
    share = tl.where(total == 0, 0, 1 / total)
    steps.store(out, at, queries, V_WIDTH, sums * share)
    saved = statistics + 2 * ((batch * heads + head) * queries + at[2][:, None])
    tl.store(saved, tl.where(top == EXCLUDED, 0, top))
    tl.store(saved + 1, share)
