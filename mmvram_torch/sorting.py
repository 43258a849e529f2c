"""Split, sort, top-k, top-p and sampling. All are stable, and order values as `torch.sort` does."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import let_programs_save
from mmvram_torch.groups import Groups
from mmvram_torch.ops.common.checks import default_dim
from mmvram_torch.ops.sort import ranking
from mmvram_torch.ops.sort import sample as sampling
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


def sample(
    logits: Tensor,
    *,
    temperature: float | Tensor = 1.0,
    top_k: int | Tensor | None = None,
    top_p: float | Tensor | None = None,
    min_p: float | Tensor | None = None,
    uniform: float | Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draws a token from each row of logits, along the last dimension.

    It divides by the temperature, and filters by top-k, top-p and min-p in that order. Of the kept tokens, in
    the order of their ids, it takes the first whose running mass exceeds `uniform` times the whole. So a
    token depends only on its own row and settings. Each setting is a number, or a tensor with one for each
    row.

    Args:
        logits: [..., n] floats. A logit of -inf is never drawn, and those of +inf share all the mass.
        temperature: Finite and not negative. 0 is greedy: it takes the first of the largest logits.
        top_k, top_p: As k and p in `top_p`. A `top_k` of 0 is no limit.
        min_p: In [0, 1]. A token that is less likely than this times the best one is dropped.
        uniform: In [0, 1). If it is not given, one is drawn for each row.
        generator: What draws `uniform`. By default it is that of the logits' device.

    Returns:
        [...] int64 token ids. A row that holds a NaN, or nothing but -inf, has no token and gives -1.

    Raises:
        ValueError: n is 0, or a setting is out of range. For a tensor on a GPU that is an assertion.

    >>> logits = torch.tensor([0.1, 0.6, 0.3]).log().expand(3, 3)
    >>> sample(logits, top_p=0.8, uniform=torch.tensor([0.0, 0.6, 0.7]))
    tensor([1, 1, 2])
    """
    logits = checked("logits", logits, "Tensor")
    if not (generator is None or isinstance(generator, torch.Generator)):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
    uniform = sampling.uniform_for(logits, generator) if uniform is None else uniform
    return sampling.sample(logits, temperature, top_k, top_p, min_p, uniform)
