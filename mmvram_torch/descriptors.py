"""Conversions among the ways to describe segments."""

import torch  # noqa: F401  (for the examples)
from torch import Tensor

from mmvram_torch.groups import Groups
from mmvram_torch.ops.reduce.conversions import SEGMENT_POSITIONS, TO_FLAGS, TO_IDS, TO_LENGTHS, TO_OFFSETS
from mmvram_torch.ops.sort.group import GROUP


def group(
    index: Tensor, num_segments: int | None = None, *, unit: str = "auto", s: int | None = None
) -> Groups:
    """Groups the elements by their segment numbers, once, for any number of ops that take `index`.

    It is a stable counting sort, whose time is linear in the elements and the segments.

    Args:
        index: [n] int32 or int64 segment numbers, in any order. An element with -1 is in no segment.
        num_segments: By default one more than the largest number, which makes a GPU wait.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        A `Groups`, in which segment k's elements are `order[offsets[k]:offsets[k + 1]]`, ascending.

    Raises:
        IndexError: A number is below -1, or is not below `num_segments`. On a GPU it is an assertion.

    >>> group(torch.tensor([2, 0, -1, 2]))
    Groups(order=tensor([1, 0, 3, 2]), offsets=tensor([0, 1, 1, 3]))
    """
    return Groups(*GROUP(index, num_segments, unit, s))


def to_offsets(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    num_segments: int | None = None,
) -> Tensor:
    """Where each segment starts, and then where the last one ends.

    For an `index`, these are places among the elements once they are sorted by segment.

    Args:
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        num_segments: m, the number of segments. Any spare ones are empty. With `flags`, `ids` or `index`,
            giving it saves a wait for the GPU.

    Returns:
        [m + 1] int64.

    Raises:
        ValueError: The segments are not sorted, or do not fit the given size.
        IndexError: A value of `index` is out of range.

    >>> to_offsets(ids=torch.tensor([0, 0, 2]))
    tensor([0, 2, 2, 3])
    """
    return TO_OFFSETS(flags, offsets, lengths, ids, num_segments, index)


def to_lengths(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    num_segments: int | None = None,
) -> Tensor:
    """Each segment's number of elements.

    Args:
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        num_segments: m, the number of segments. Any spare ones are empty. With `flags`, `ids` or `index`,
            giving it saves a wait for the GPU.

    Returns:
        [m] int64.

    Raises:
        ValueError: The segments are not sorted, or do not fit the given size.
        IndexError: A value of `index` is out of range.

    >>> to_lengths(flags=torch.tensor([1, 0, 1]), num_segments=3)
    tensor([2, 1, 0])
    """
    return TO_LENGTHS(flags, offsets, lengths, ids, num_segments, index)


def to_flags(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    size: int | None = None,
) -> Tensor:
    """True at each segment's first element.

    Flags cannot show an empty segment, or an element that is in none.

    Args:
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        size: n, the number of elements. By default it is the last segment's end, and with `offsets` or
            `lengths` finding that makes a GPU wait.

    Returns:
        [n] bool.

    Raises:
        ValueError: The segments are not sorted, or do not fit the given size.
        IndexError: A value of `index` is out of range.

    >>> to_flags(lengths=torch.tensor([2, 0, 1]))
    tensor([ True, False,  True])
    """
    return TO_FLAGS(flags, offsets, lengths, ids, size, index)


def to_ids(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    size: int | None = None,
) -> Tensor:
    """The number of each element's segment, or -1 if it is in none.

    Args:
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        size: n, the number of elements. By default it is the last segment's end, and with `offsets` or
            `lengths` finding that makes a GPU wait.

    Returns:
        [n] int64.

    Raises:
        ValueError: The segments are not sorted, or do not fit the given size.
        IndexError: A value of `index` is out of range.

    >>> to_ids(offsets=torch.tensor([0, 2, 2, 3]), size=4)
    tensor([ 0,  0,  2, -1])
    """
    return TO_IDS(flags, offsets, lengths, ids, size, index)


def segment_positions(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    size: int | None = None,
) -> Tensor:
    """Each element's position in its segment, or 0 if it is in none.

    Args:
        flags, offsets, lengths, ids, index: Exactly one of these describes the segments, as in
            `segmented_scan`. Flags must be 1-D.
        size: n, the number of elements. By default it is the last segment's end, and with `offsets` or
            `lengths` finding that makes a GPU wait.

    Returns:
        [n] int64.

    Raises:
        ValueError: The segments are not sorted, or do not fit the given size.
        IndexError: A value of `index` is out of range.

    >>> segment_positions(lengths=torch.tensor([3, 2]))
    tensor([0, 1, 2, 0, 1])
    """
    return SEGMENT_POSITIONS(flags, offsets, lengths, ids, size, index)
