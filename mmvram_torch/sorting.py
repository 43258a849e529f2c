"""Split, sort, top-k and top-p. All are stable, and order values as `torch.sort` does."""

from typing import NamedTuple

import torch  # noqa: F401  (for the examples)
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import let_programs_save
from mmvram_torch.groups import Groups
from mmvram_torch.ops.common.checks import default_dim
from mmvram_torch.ops.sort import ranking
from mmvram_torch.ops.sort import top_p as filtering
from mmvram_torch.ops.sort.compress import COMPRESS


class Chosen(NamedTuple):
    values: Tensor
    indices: Tensor
    """Their int64 positions in x, along `dim`."""


let_programs_save(Chosen)


def split(x: Tensor, mask: Tensor, dim: int = 0, *, unit: str = "auto", s: int | None = None) -> Chosen:
    """A stable partition: the slices of x at which the mask is set, and then the others.

    Args:
        x: Data, with n elements along `dim`.
        mask: [n] bool or integers.
        dim: The dimension to rearrange.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        The values, in x's shape, and the [n] indices of their slices.

    Raises:
        ValueError: The mask does not have n entries.

    >>> split(torch.tensor([5, 6, 7]), torch.tensor([0, 1, 1]))
    Chosen(values=tensor([6, 7, 5]), indices=tensor([1, 2, 0]))
    """
    return Chosen(*ranking.split(**COMPRESS.typed(x=x, mask=mask, dim=dim, unit=unit, s=s)))


def sort(
    x: Tensor,
    dim: int | None = None,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    descending: bool = False,
    unit: str = "auto",
    s: int | None = None,
) -> Chosen:
    """Sorts along `dim`, or within each segment. NaN is the largest value, and -0.0 ties with 0.0.

    Args:
        x: Real data, or a jagged nested tensor, whose components are then the segments.
        dim: The dimension to sort along. With segments, or for a 1-D x, it is 0 unless it is given.
        flags, offsets, lengths, ids, index: The segments, if any, as in `segmented_scan`.
        descending: Whether the largest comes first. Equal values keep their order either way.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        The values and their indices, both in x's shape. A segment's sorted values fill that segment's
        places, and an element in no segment stays where it is.

    Raises:
        TypeError: x is complex.
        ValueError: `dim` is needed, the segments are invalid, or x has 2³¹ elements or more along `dim`.

    >>> sort(torch.tensor([3, 1, 2, 0]), lengths=torch.tensor([3, 1]))
    Chosen(values=tensor([1, 2, 3, 0]), indices=tensor([1, 2, 0, 3]))
    """
    dim = default_dim("sort", x, flags, offsets, lengths, ids, index) if dim is None else dim
    return Chosen(*ranking.SORT(x, dim, flags, offsets, lengths, ids, index, None, descending, unit, s))


def topk(
    x: Tensor,
    k: int,
    dim: int | None = None,
    *,
    flags: Tensor | None = None,
    offsets: Tensor | None = None,
    lengths: Tensor | None = None,
    ids: Tensor | None = None,
    index: Tensor | Groups | None = None,
    num_segments: int | None = None,
    largest: bool = True,
    unit: str = "auto",
    s: int | None = None,
) -> Chosen:
    """The first k of what `sort` would give, along `dim` or in each segment, without sorting the rest.

    Args:
        x: Real data, or a jagged nested tensor, whose components are then the segments.
        k: How many to take. With no segments, it is at most x's length along `dim`.
        dim: The dimension to choose along, as in `sort`.
        flags, offsets, lengths, ids, index, num_segments: The m segments, if any, as in `segmented_sum`.
        largest: Whether to take the largest values, or the smallest.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        The values and their indices. `dim` becomes k, or with segments [m, k]. A short segment is padded
        with the index -1 and the identity of max or min, such as -inf.

    Raises:
        TypeError: x is complex.
        ValueError: `dim` is needed, k is out of range, or the segments are invalid.

    >>> topk(torch.tensor([3.0, 1, 4, 2]), 2, lengths=torch.tensor([3, 1])).indices
    tensor([[ 2,  0],
            [ 3, -1]])
    """
    dim = default_dim("topk", x, flags, offsets, lengths, ids, index) if dim is None else dim
    return Chosen(
        *ranking.TOPK(x, k, dim, flags, offsets, lengths, ids, index, None, num_segments, largest, unit, s)
    )


def top_p(logits: Tensor, p: float | Tensor, *, k: int | Tensor | None = None) -> Tensor:
    """Nucleus filtering along the last dimension: it keeps the fewest logits whose softmax mass reaches p.

    At least one is kept, and of equal logits the one with the lower index. Mass is added in fixed point, so a
    row gives the same answer wherever it stands in a batch. A row that holds a NaN comes back unchanged.

    Args:
        logits: [..., n] floats. Those that are -inf stay so.
        p: In [0, 1]: a number, or a tensor with a value for each row.
        k: If given, only the k largest take part, and share the whole mass. It is like p. 0 is no limit.

    Returns:
        The logits, with -inf for those that were dropped.

    Raises:
        ValueError: p or k is out of range. For a tensor on a GPU it is an assertion.

    >>> top_p(torch.tensor([0.1, 0.6, 0.3]).log(), 0.8).exp()
    tensor([0.0000, 0.6000, 0.3000])
    """
    k = None if k is None else checked("k", k, "Tensor", "SymInt")
    return filtering.top_p(checked("logits", logits, "Tensor"), checked("p", p, "Tensor", "Float"), k)
