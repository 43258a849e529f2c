"""Steps through segments in tiles of bounded work, and lists where segments end in each tile.

With offsets, work is elements plus segments (the merge path of Merrill and Garland), so that a million empty
segments are shared among threads like a million elements. The offsets are checked as they are read.
"""

from typing import Any, NamedTuple

from mmvram_kernels.cpu.segments.counts import FLAG_COUNTS, list_flags
from mmvram_kernels.cpu.segments.indices import (
    NO_INDICES,
    Indices,
    ends_of,
    index_at,
    lower_bound,
)
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import (
    Address,
    advance,
    call_address,
    pointer,
    prefetch_onward,
    read_struct,
)
from mmvram_kernels.cpu.tile.views import TILE, WORD

BAD = -1


class MergePath(NamedTuple):
    """Segments as one sequence of `work` steps. A step takes an element, or ends a segment."""

    num_segments: int
    first: int
    """The first element in a segment."""
    last: int
    """One past the last such element."""
    work: int
    offsets: Indices
    flag_counts: Address
    """Of a `FlagCounts`, if flags describe the segments."""
    first_flag: int
    """Every flag ends a segment, except one on element 0. The data's end closes the last."""
    lister: int
    """The helper that `next_tile` calls: `next_by_flags` or `next_by_offsets`."""


@routine
def path_of_flags(address: int, num_segments: int, lister: int) -> MergePath:
    flag_counts = read_struct(address, FLAG_COUNTS)
    first_flag = pointer(flag_counts.counts, INT64)[flag_counts.num_chunks] + 1 - num_segments
    return MergePath(num_segments, 0, flag_counts.n, flag_counts.n, NO_INDICES, address, first_flag, lister)


@routine
def path_of_offsets(call: Any, offsets: Indices, n: int, lister: int) -> MergePath:
    first, last = ends_of(call, offsets, n)
    return MergePath(
        offsets.length - 1, first, last, last - first + offsets.length - 1, offsets, 0, 0, lister
    )


@inlined
def _segments_within(path: MergePath, work: int, low: int, high: int) -> int:
    """How many segments have ended after `work` steps, given that it is in [low, high]."""
    low = max(low, work - (path.last - path.first))
    high = min(high, work, path.num_segments)
    return lower_bound(path.offsets, low + 1, high + 1, path.first + work + 1, 1) - 1


@routine
def chunk_start(path: MergePath, chunk: int, chunk_size: int) -> tuple[int, int]:
    """The segment and the element at which a chunk of `chunk_size` steps begins."""
    work = min(chunk * chunk_size, path.work)
    if path.flag_counts:
        flags = pointer(read_struct(path.flag_counts, FLAG_COUNTS).counts, INT64)[chunk]
        return (flags - path.first_flag + (work == path.last) if chunk else 0), work
    segment = _segments_within(path, work, 0, path.num_segments)
    return segment, path.first + work - segment


@inlined
def _copy_ends(offsets: Any, count: int, position: int, ends: Any) -> bool:
    """Lists `count` ends, counted from `position`. It returns whether they are in order."""
    descents = 0
    for i in range(0, count, WORD):
        prefetch_onward(advance(offsets, i), WORD)
    for i in range(count):
        ends[i] = offsets[i + 1] - position
        descents |= offsets[i + 1] < offsets[i]
    return descents == 0


@inlined
def next_tile(
    path: MergePath, segment: int, position: int, stop: tuple[int, int], most: int, bounds: Any
) -> int:
    """Returns how many segments end in the next tile, or BAD.

    After its first entry, `bounds` gets the position after each such segment, from the tile's start, and
    then the tile's length. With offsets, a tile is at `most` steps long; with flags, TILE.
    """
    return call_address(path.lister, (path, segment, position, stop, most, advance(bounds, 1)))


@routine
def next_by_flags(
    path: MergePath, segment: int, position: int, stop_segment: int, stop: int, _: int, ends_at: int
) -> int:
    """`next_tile`'s helper for flags."""
    ends = pointer(ends_at, INT32)
    length = min(TILE, stop - position)
    skip = path.first_flag if position == 0 else 0
    count = max(
        list_flags(read_struct(path.flag_counts, FLAG_COUNTS), position, length, position, ends) - skip, 0
    )
    for i in range(count if skip else 0):
        ends[i] = ends[i + 1]
    if position + length == path.last:
        ends[count] = length
        count += 1
    ends[count] = length
    return count if length > 0 and segment + count <= stop_segment else BAD


@routine
def next_by_offsets(
    path: MergePath, segment: int, position: int, stop_segment: int, stop: int, most: int, ends_at: int
) -> int:
    """`next_tile`'s helper for offsets."""
    ends = pointer(ends_at, INT32)
    left = stop_segment - segment + stop - position
    steps = min(most, left)
    if steps <= 0:
        return BAD
    work = position - path.first + segment + steps
    # A search among all the segments that might end would read far past those that have been prefetched.
    high = min(segment + steps, stop_segment)
    likely = segment + max(stop_segment - segment, 0) * (steps + steps // 8) // max(left, 1)
    if likely + LANES < high and index_at(path.offsets, likely + LANES) + likely + LANES > path.first + work:
        high = likely + LANES
    count = _segments_within(path, work, segment, high) - segment
    length = steps - count
    if count < 0 or length < 0 or segment + count > stop_segment or position + length > stop:
        return BAD
    if count:
        if path.offsets.wide:
            ordered = _copy_ends(
                advance(pointer(path.offsets.address, INT64), segment), count, position, ends
            )
        else:
            ordered = _copy_ends(
                advance(pointer(path.offsets.address, INT32), segment), count, position, ends
            )
        first_end = index_at(path.offsets, segment + 1)
        last_end = index_at(path.offsets, segment + count)
        if not ordered or first_end < position or last_end > position + length:
            return BAD
    ends[count] = length
    return count
