"""Sorted ids, and their *padding*: the ids of -1 before and after the others."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import Step

_AT_ONCE = tl.constexpr(512)


def plan_covered(gpu: Gpu) -> Step:
    """`step(ids, first, stop)` stores where the padding before ends, and where that after begins."""
    launch, config = launcher(gpu, find_covered), Config(_AT_ONCE.value, 1, tiles=1, s=0)
    return lambda ids, first, stop: launch(config, 1, ids, ids.numel(), first, stop)


@triton.jit
def _next(ids: tl.tensor, start: tl.tensor, n: tl.tensor, IS_PADDING: tl.constexpr) -> tl.tensor:
    """The first position from `start` that is padding, or that is not; or else n."""
    rows, found = tl.arange(0, _AT_ONCE), n
    while start < found:
        inside = rows < tiles.rows_before(n, start, _AT_ONCE)
        matches = inside & ((tl.load(ids + start + rows, inside, 0) < 0) == IS_PADDING)
        first = tl.min(tl.where(matches, rows, _AT_ONCE))
        found = tl.where(first < _AT_ONCE, start + first, found)
        start += _AT_ONCE
    return found


@triton.jit(do_not_specialize=["first_program", "n"])
def find_covered(
    first_program: tl.int64,
    ids: tl.tensor,
    n: tl.int64,
    first: tl.tensor,
    stop: tl.tensor,
    CONFIG: tl.constexpr,
) -> None:
    low = _next(ids, n * 0, n, False)
    tl.store(first, low)
    if stop is not None:
        high = n
        while low < high:
            middle = (low + high) >> 1
            is_padding = tl.load(ids + middle) < 0
            low, high = tl.where(is_padding, low, middle + 1), tl.where(is_padding, middle, high)
        tl.store(stop, high)


@triton.jit
def check(
    ids: tl.tensor, before: tl.tensor, own: tl.tensor, start: tl.tensor, rows: tl.tensor, n: tl.tensor
) -> None:
    """For the ids at start + rows, and those just before them. Past either end there are zeros."""
    ROWS: tl.constexpr = rows.shape[0]
    past = rows >= tiles.rows_before(n, start, ROWS)
    if tl.max(((before < 0) | (~past & (before > own))).to(tl.int32)) != 0:
        # Neighbours cannot tell padding from a hole, unless there is padding at one end alone.
        starts_padded = tl.load(ids) < 0
        closes = ~past & (before >= 0) & (own == -1) & ((rows > 0) | (start > 0))
        is_valid = past | (own == -1) | ((before <= own) & ((before >= 0) | starts_padded))
        first_closing = tl.min(tl.where(closes, rows, ROWS))
        if starts_padded & (first_closing < ROWS):
            is_valid &= _next(ids, start + first_closing, n, False) == n
        tl.device_assert(is_valid & (before >= -1), "mmvram: ids must be sorted, with -1 only at their ends")
