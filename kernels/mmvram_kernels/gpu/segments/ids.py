"""Sorted ids, and their *padding*: the ids of -1 before and after the others."""

import triton
import triton.language as tl

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import Step

_AT_ONCE = tl.constexpr(512)


def plan_covered(gpu: Gpu) -> Step:
    """`step(ids, first, stop)` stores the bounds of the ids that are not padding. `stop` may be None."""
    launch = launcher(gpu, find_covered_kernel)
    config = Config(_AT_ONCE.value, 1, tiles=1, s=0)
    return lambda ids, first, stop: launch(config, 1, ids, ids.numel(), first, stop)


@triton.jit
def _next(ids: tl.tensor, start: tl.tensor, n: tl.tensor, IS_PADDING: tl.constexpr) -> tl.tensor:
    """The first position from `start` that is padding (without IS_PADDING, that is not), or else n."""
    rows = tl.arange(0, _AT_ONCE)
    found = n
    while start < found:
        inside = rows < tiles.rows_before(n, start, _AT_ONCE)
        matches = inside & ((tl.load(ids + start + rows, inside, 0) < 0) == IS_PADDING)
        first = tl.min(tl.where(matches, rows, _AT_ONCE))
        found = tl.where(first < _AT_ONCE, start + first, found)
        start += _AT_ONCE
    return found


@triton.jit(do_not_specialize=["first_program", "n"])
def find_covered_kernel(
    first_program: tl.int64,
    ids: tl.tensor,
    n: tl.int64,
    first: tl.tensor,  # [1]: gets the first position that is not padding
    stop: tl.tensor,  # [1]: gets the position where the trailing padding begins; may be None
    CONFIG: tl.constexpr,
) -> None:
    """A lone program reads through the leading padding, and then bisects for the trailing padding."""
    low = _next(ids, n * 0, n, False)
    tl.store(first, low)
    if stop is not None:
        high = n
        while low < high:
            middle = (low + high) >> 1
            is_padding = tl.load(ids + middle) < 0
            low = tl.where(is_padding, low, middle + 1)
            high = tl.where(is_padding, middle, high)
        tl.store(stop, high)


@triton.jit
def check(
    ids: tl.tensor, before: tl.tensor, own: tl.tensor, start: tl.tensor, rows: tl.tensor, n: tl.tensor
) -> None:
    """Asserts that the ids at start + rows, `own`, may follow those just `before` them.

    Both tiles hold zeros past either end of the ids.
    """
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
