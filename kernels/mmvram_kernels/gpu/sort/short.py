"""Orders short rows and segments in one launch. It counts the keys that come before each element."""

from collections.abc import Callable

import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.keys import elements_of, extent_of, rows_and_positions, segment_count

LONGEST_SHORT_ROW = 256
"""Comparing with this many keys takes about as many instructions as the passes of a radix sort."""
LONGEST_SHORT_SEGMENT = tl.constexpr(64)
"""In a selection. A table of counts would outweigh a shorter segment."""

_RANKING = Config(256, 1, tiles=1, s=0)


def plan_rank_short(gpu: Gpu) -> Callable[..., None]:
    """`step(keys, owners, offsets, origins, out)` fills the short segments' parts of [rows, segments, k]."""
    launch = launcher(gpu, rank_short_kernel)

    def rank_short(
        keys: Tensor, owners: Tensor | None, offsets: Tensor | None, origins: Tensor | None, out: Tensor
    ) -> None:
        sizes = keys.numel(), keys.shape[1], segment_count(offsets), out.shape[-1]
        launch(_RANKING, _RANKING.num_chunks(keys.numel()), keys, owners, offsets, origins, out, *sizes)

    return rank_short


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments", "k"])
def rank_short_kernel(
    first_program: tl.int64,
    keys: tl.tensor,  # [rows, n]
    owners: tl.tensor,  # [n], or None if each row is one short segment
    offsets: tl.tensor,  # None if `owners` is
    origins: tl.tensor,  # like keys: what to store for each element, or None for its position
    out: tl.tensor,  # [rows, num_segments, k]
    count: tl.int64,  # rows * n
    n: tl.int64,
    num_segments: tl.int64,
    k: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program ranks one tile of elements within their segments, and stores those that rank below k."""
    elements, inside = elements_of(first_program, count, CONFIG.rows)
    rows, positions = rows_and_positions(first_program, n, CONFIG.rows)
    if owners is None:
        segments, places, lengths = rows, positions, tl.where(inside, n.to(tl.int32), 0)
    else:
        own = tl.load(owners + positions, inside, 0)
        first, lengths = extent_of(own, offsets)
        lengths = tl.where(lengths <= LONGEST_SHORT_SEGMENT, lengths, 0)
        segments, places = rows * num_segments + own - 1, positions - first
    own_keys = tl.load(keys + elements, lengths > 0, 0)
    heads = keys + (elements - places)
    ranks = tl.full((CONFIG.rows,), 0, tl.int32)
    for place in range(tl.max(lengths)):
        others = tl.load(heads + place, place < lengths, 0)
        comes_before = (others < own_keys) | ((others == own_keys) & (place < places))
        ranks += (comes_before & (place < lengths)).to(tl.int32)
    if origins is not None:
        positions = tl.load(origins + elements, inside, 0)
    tl.store(out + segments * k + ranks, positions, (lengths > 0) & (ranks < k))
