"""Walks segments in blocks of bounded work, and lists where segments end in each.

With offsets, work is elements plus segments (the merge path of Merrill and Garland), so that a million empty
segments are shared out like a million elements. The walk checks the offsets as it reads them.
"""

from typing import Any, NamedTuple

from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.segments.heads import WORD
from mmvram_kernels.cpu.segments.indices import (
    NO_INDICES,
    Indices,
    ends_of,
    index_at,
    indices_of,
    lower_bound,
)
from mmvram_kernels.cpu.segments.tally import Tally, list_flags
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.llvm import LANES, inlined, routine
from mmvram_kernels.cpu.simd.pointers import advance, pointer, prefetch_run
from mmvram_kernels.cpu.tile.streams import BLOCK

BAD = -1
_NO_TALLY = Tally()


class Cuts(NamedTuple):
    segments: int
    first: int
    """The first element in a segment."""
    last: int
    """One past the last such element."""
    work: int
    offsets: Indices = NO_INDICES
    tally: Tally = _NO_TALLY
    first_flag: int = 0
    """Every flag ends a segment, except one on element 0. The data's end closes the last."""


def cuts_of_flags(tally: Tally, total: int, flags: Tensor) -> Cuts:
    first_flag = pool.peek(flags.data_ptr(), flags.element_size()) != 0
    return Cuts(total - first_flag + 1, 0, tally.n, tally.n, NO_INDICES, tally, first_flag)


def cuts_of_offsets(offsets: Tensor, n: int) -> Cuts:
    first, last = ends_of(offsets, n)
    segments = offsets.shape[0] - 1
    return Cuts(segments, first, last, last - first + segments, indices_of(offsets))


@inlined
def _segments_within(cuts: Cuts, work: int, low: int, high: int) -> int:
    """How many segments have ended after `work` steps, given that it is in [low, high]."""
    low, high = max(low, work - (cuts.last - cuts.first)), min(high, work, cuts.segments)
    return lower_bound(cuts.offsets, low + 1, high + 1, cuts.first + work + 1, 1) - 1


@routine
def chunk_start(cuts: Cuts, chunk: int, span: int) -> tuple[int, int]:
    """The segment and the element at which a chunk of `span` steps begins."""
    work = min(chunk * span, cuts.work)
    if cuts.tally.n:
        flags = pointer(cuts.tally.counts, INT64)[chunk]
        return (flags - cuts.first_flag + (work == cuts.last) if chunk else 0), work
    segment = _segments_within(cuts, work, 0, cuts.segments)
    return segment, cuts.first + work - segment


@inlined
def _copy_ends(offsets: Any, count: int, position: int, ends: Any) -> bool:
    descents = 0
    for i in range(0, count, WORD):
        prefetch_run(advance(offsets, i), WORD)
    for i in range(count):
        ends[i] = offsets[i + 1] - position
        descents |= offsets[i + 1] < offsets[i]
    return descents == 0


@routine
def next_block(
    cuts: Cuts, segment: int, position: int, stop: tuple[int, int], most: int, ends: Any
) -> tuple[int, int]:
    """Returns the block's elements and the segments that end in it, or BAD twice.

    `ends` gets the position after each such segment, from the block's start. With offsets, a block is at
    `most` steps long; with flags, BLOCK.
    """
    if cuts.tally.n:
        length, skip = min(BLOCK, stop[1] - position), cuts.first_flag if position == 0 else 0
        count = max(list_flags(cuts.tally, position, length, position, ends) - skip, 0)
        for i in range(count if skip else 0):
            ends[i] = ends[i + 1]
        if position + length == cuts.last:
            ends[count] = length
            count += 1
        return (length, count) if length > 0 and segment + count <= stop[0] else (BAD, BAD)

    left = stop[0] - segment + stop[1] - position
    steps = min(most, left)
    if steps <= 0:
        return BAD, BAD
    work = position - cuts.first + segment + steps
    # A search among all the segments that might end would read far past those that have been prefetched.
    high = min(segment + steps, stop[0])
    likely = segment + max(stop[0] - segment, 0) * (steps + steps // 8) // max(left, 1)
    if likely + LANES < high and index_at(cuts.offsets, likely + LANES) + likely + LANES > cuts.first + work:
        high = likely + LANES
    count = _segments_within(cuts, work, segment, high) - segment
    length = steps - count
    if count < 0 or length < 0 or segment + count > stop[0] or position + length > stop[1]:
        return BAD, BAD
    if count:
        if cuts.offsets.wide:
            ordered = _copy_ends(
                advance(pointer(cuts.offsets.address, INT64), segment), count, position, ends
            )
        else:
            ordered = _copy_ends(
                advance(pointer(cuts.offsets.address, INT32), segment), count, position, ends
            )
        first_end, last_end = index_at(cuts.offsets, segment + 1), index_at(cuts.offsets, segment + count)
        if not ordered or first_end < position or last_end > position + length:
            return BAD, BAD
    return length, count
