"""What the ways share: shapes of indices, and the forms of the segments that a peer may hold."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.samples import Call, Segments

Ways = dict[str, Callable[[], Any]]

DEFINITION = "definition"
"""The name of a way that is only an oracle, since nobody would choose it for its speed."""


def segments_of(call: Call) -> Segments:
    assert call.segments is not None
    return call.segments


def upright(vector: Tensor, rank: int, dim: int) -> Tensor:
    """A 1-D tensor is laid along `dim`. Any other has the leading dimensions."""
    trailing = rank - dim - 1 if vector.dim() == 1 else rank - vector.dim()
    return vector.view(*vector.shape, *[1] * trailing)


def expanded_index(call: Call) -> Tensor:
    """Each number's segment, as a view."""
    sample = call.sample
    return upright(segments_of(call).index, len(sample.shape), sample.dim).expand(sample.shape)


def spread(values: Tensor, call: Call) -> Tensor:
    """Each element's segment's value."""
    index, dim = segments_of(call).index, call.sample.dim
    return values.index_select(dim, index) if index.dim() == 1 else values.gather(dim, index)


def grouping(by: Segments) -> tuple[Tensor | None, Tensor]:
    """The order that sorts the elements, if they need one, and the offsets. A bare index is sorted here."""
    if by.kind != "index":
        return None if by.is_sorted else by.order, by.offsets
    lengths = by.index.bincount(minlength=by.count)
    return by.index.argsort(stable=True), torch.nn.functional.pad(lengths.cumsum(0), (1, 0))


def in_order(x: Tensor, order: Tensor | None, dim: int) -> Tensor:
    return x if order is None else x.index_select(dim, order)


def in_place(x: Tensor, order: Tensor | None, dim: int) -> Tensor:
    """It undoes `in_order`."""
    return x if order is None else torch.empty_like(x).index_copy_(dim, order, x)


def has_equal_rows(call: Call) -> bool:
    """Whether the segments are the rows of a dense view."""
    return call.sample.spread == "equal" and segments_of(call).is_sorted


def as_rows(x: Tensor, call: Call) -> Tensor:
    """With `has_equal_rows`, each segment then lies along `dim + 1`."""
    return x.unflatten(call.sample.dim, (segments_of(call).count, -1))


def extreme(dtype: torch.dtype, lowest: bool) -> float:
    if dtype.is_floating_point:
        return -torch.inf if lowest else torch.inf
    return torch.iinfo(dtype).min if lowest else torch.iinfo(dtype).max
