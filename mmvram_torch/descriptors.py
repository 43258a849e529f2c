"""Conversions among the four ways to describe segments. Each takes exactly one of them, in 1-D.

`num_segments` is as in `segmented_sum`, and `size` as in `segmented_expand`. Results are int64, or bool.
"""

import torch  # noqa: F401  (for the examples)
from torch import Tensor

from mmvram_torch import ops  # noqa: F401  (registers the ops)
from mmvram_torch.arguments import typed
from mmvram_torch.dispatch.library import OPS


def to_offsets(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    num_segments: int | None = None,
) -> Tensor:
    """Where each segment starts, and then where the last one ends.

    >>> to_offsets(ids=torch.tensor([0, 0, 2]))
    tensor([0, 2, 2, 3])
    """
    return OPS.to_offsets(
        **typed(flags=flags, offsets=offsets, lengths=lengths, ids=ids, num_segments=num_segments)
    )


def to_lengths(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    num_segments: int | None = None,
) -> Tensor:
    """Each segment's number of elements.

    >>> to_lengths(flags=torch.tensor([1, 0, 1]), num_segments=3)
    tensor([2, 1, 0])
    """
    return OPS.to_lengths(
        **typed(flags=flags, offsets=offsets, lengths=lengths, ids=ids, num_segments=num_segments)
    )


def to_flags(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    size: int | None = None,
) -> Tensor:
    """True at each segment's first element. Flags cannot show empty segments, nor elements outside all.

    >>> to_flags(lengths=torch.tensor([2, 0, 1]))
    tensor([ True, False,  True])
    """
    return OPS.to_flags(**typed(flags=flags, offsets=offsets, lengths=lengths, ids=ids, size=size))


def to_ids(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    size: int | None = None,
) -> Tensor:
    """Each element's segment, or -1 outside every segment.

    >>> to_ids(offsets=torch.tensor([0, 2, 2, 3]), size=4)
    tensor([ 0,  0,  2, -1])
    """
    return OPS.to_ids(**typed(flags=flags, offsets=offsets, lengths=lengths, ids=ids, size=size))


def segment_positions(
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    size: int | None = None,
) -> Tensor:
    """Each element's position in its segment, or 0 outside every segment.

    >>> segment_positions(lengths=torch.tensor([3, 2]))
    tensor([0, 1, 2, 0, 1])
    """
    return OPS.segment_positions(**typed(flags=flags, offsets=offsets, lengths=lengths, ids=ids, size=size))
