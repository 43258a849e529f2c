"""Attention for a few queries, as in decoding. It reads a pattern's ranges, and only the keys in them.

One query cannot fill a tile product, so this is vector code, and the host never reads the queries' places.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.attention import attention_blocks as steps
from mmvram_kernels.gpu.attention.attention_blocks import EXCLUDED, Mask, Place, Rows
from mmvram_kernels.gpu.runtime.config import MOST_REGISTERS, Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import PLACE_FIELDS, Attention, Runs, Step

_PLACE_FIELDS = tl.constexpr(PLACE_FIELDS)
# A tile of keys, as accumulators. Four warps hold it in 32 registers a thread.
_TILE_BYTES = 16384
_MOST_KEYS = 128


def plan_attend_rows(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch = launcher(gpu, attend_rows_kernel)

    def attend(inputs: Attention, pattern: Runs, out: Tensor, statistics: Tensor) -> None:
        q, k, v, mask = inputs[:4]
        (batch, num_heads, queries, width), (_, shared_heads, keys, _) = q.shape, k.shape
        widths = width, v.shape[3]
        padded = [triton.next_power_of_2(each) for each in widths]
        keys_at_once = min(_TILE_BYTES // (max(padded) * statistics.element_size()), _MOST_KEYS)
        launch(
            Config(keys_at_once, 1, 1, 0, registers=MOST_REGISTERS),
            batch * num_heads * queries,
            *(Rows(tensor, *tensor.stride()[:3]) for tensor in (q, k, v, out)),
            *(statistics, None if mask is None else Mask(mask, *mask.stride())),
            *(pattern.runs, pattern.runs.shape[0], *pattern.shape, pattern.places, pattern.places_stride),
            *(num_heads, num_heads // shared_heads, queries, keys, inputs.scale, *widths, *padded),
        )

    return attend


@triton.jit
def _first_range_past(ranges: tl.tensor, num_ranges: tl.tensor, position: tl.tensor) -> tl.tensor:
    """The first of the sorted ranges that ends after `position`."""
    low = tl.full((), 0, tl.int64)
    high = num_ranges.to(tl.int64)
    while low < high:
        middle = (low + high) >> 1
        is_past = tl.load(ranges + 2 * middle + 1) > position
        low = tl.where(is_past, low, middle + 1)
        high = tl.where(is_past, middle, high)
    return low


@triton.jit
def _load_keys(
    rows: Rows,
    at: Place,
    wanted: tl.tensor,
    WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    ACCUMULATOR: tl.constexpr,
) -> tl.tensor:
    """Loads rows of k or v, with zeros for those not `wanted`, so that an Inf in one reaches nothing."""
    features = tl.arange(0, PADDED)
    loaded = tl.load(steps.pointers_to(rows, at, features), wanted & (features[None, :] < WIDTH), 0)
    return tiles.convert(loaded, ACCUMULATOR)


_SIZES = [
    "first_program",
    "num_ranges",
    "rows",
    "columns",
    "places_stride",
    "num_heads",
    "heads_per_key",
    "queries",
    "keys",
]


@triton.jit(do_not_specialize=_SIZES)
def attend_rows_kernel(
    first_program: tl.int64,
    q: Rows,
    k: Rows,
    v: Rows,
    out: Rows,
    statistics: tl.tensor,  # [batch, heads, queries, 2]: gets the top score, and 1 / the weights' total
    mask: Mask,  # or None
    ranges: tl.tensor,  # [num_ranges, 2]; down to `places_stride`, these are an `interface.Runs`
    num_ranges: tl.int64,
    rows: tl.int64,  # with `columns`, the pattern's shape
    columns: tl.int64,
    places: tl.tensor,
    places_stride: tl.int64,
    num_heads: tl.int64,
    heads_per_key: tl.int64,  # how many heads of q share one of k and v
    queries: tl.int64,
    keys: tl.int64,
    scale: tl.float64,
    WIDTH: tl.constexpr,  # of q and k
    V_WIDTH: tl.constexpr,
    PADDED: tl.constexpr,  # WIDTH, rounded up to a power of two
    V_PADDED: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program serves one query of one head, and visits CONFIG.rows keys at a time."""
    ACCUMULATOR: tl.constexpr = statistics.dtype.element_ty
    batch, head, i = tiles.grid_index(first_program, num_heads, queries)
    at = Place(batch, head, i + tl.arange(0, 1))
    key_head = (head.to(tl.int32) // heads_per_key.to(tl.int32)).to(tl.int64)
    place = places + batch * places_stride + _PLACE_FIELDS * i
    row, origin = tl.load(place), tl.load(place + 1)
    first = tl.maximum(tl.load(place + 2), 0)
    stop = tl.minimum(tl.load(place + 3), keys)
    has_row = (row >= 0) & (row < rows)
    tl.device_assert(has_row | (first >= stop), "mmvram: a sequence is longer than the pattern")
    row_start = tl.where(has_row, row, rows) * (columns + 1)
    query = tiles.convert(steps.load(q, at, queries, WIDTH, PADDED), ACCUMULATOR)
    top = tl.full((1, 1), EXCLUDED, ACCUMULATOR)
    total = tl.full((1, 1), 0, ACCUMULATOR)
    sums = tl.full((1, V_PADDED), 0, ACCUMULATOR)
    first_range = _first_range_past(ranges, num_ranges, row_start)
    for number in range(first_range, _first_range_past(ranges, num_ranges, row_start + columns)):
        low = tl.minimum(tl.maximum(tl.load(ranges + 2 * number) - row_start + origin, first), keys)
        high = tl.maximum(tl.minimum(tl.load(ranges + 2 * number + 1) - row_start + origin, stop), 0)
        for start in range(low, high, CONFIG.rows):
            key = start + tl.arange(0, CONFIG.rows)
            wanted = key[:, None] < high
            bias = tl.full((CONFIG.rows, 1), 0, ACCUMULATOR)
            if mask is not None:
                corner = mask.data + (
                    batch * mask.batch_stride + head * mask.head_stride + i * mask.own_stride
                )
                given = tl.load(corner + key[:, None] * mask.other_stride, wanted, 0)
                if mask.data.dtype.element_ty.is_floating():
                    bias = tiles.convert(given, ACCUMULATOR)
                    wanted &= bias != EXCLUDED
                else:
                    wanted &= given != 0
            features = _load_keys(k, Place(batch, key_head, key), wanted, WIDTH, PADDED, ACCUMULATOR)
            scores = tl.sum(query * features, 1, keep_dims=True) * tl.full((), scale, ACCUMULATOR)
            scores = tl.where(wanted, scores + bias, EXCLUDED)
            before = top
            top = tl.maximum(top, tl.max(scores, 0, keep_dims=True))
            shift = tl.where(top == EXCLUDED, 0, top)
            weights = tl.exp(scores - shift)
            shrink = tl.exp(before - shift)
            total = total * shrink + tl.sum(weights, 0, keep_dims=True)
            values = _load_keys(v, Place(batch, key_head, key), wanted, V_WIDTH, V_PADDED, ACCUMULATOR)
            sums = sums * shrink + tl.sum(weights * values, 0, keep_dims=True)
    inverse_total = tl.where(total == 0, 0, 1 / total)
    steps.store(out, at, queries, V_WIDTH, sums * inverse_total)
    saved = statistics + 2 * ((batch * num_heads + head) * queries + at.positions[:, None])
    tl.store(saved, tl.where(top == EXCLUDED, 0, top))
    tl.store(saved + 1, inverse_total)
