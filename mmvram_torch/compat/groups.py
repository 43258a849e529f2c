"""Turns each kind of index into plain offsets over folded data, and results back into the caller's shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_torch.compat.batches import Batch, folded_dim, split_index, unfold


class Groups(NamedTuple):
    offsets: Tensor
    order: Tensor | None
    """As `mm.group` gives it, if the folded elements are not sorted."""
    batch: Batch
    size: int
    """The number of groups in a row."""
    gaps: int
    """The number of segments after each row's groups that belong to no result: 0 or 1."""


def from_ids(ids: Tensor, batch: Batch, size: int) -> Groups:
    """For ids that `_join_index` has made."""
    order, offsets = torch.ops.mmvram.group(ids, joined_count(batch, size))
    return Groups(offsets, order, batch, size, 0)


def from_offsets(name: str, offsets: Tensor, data: Tensor, length: int) -> Groups:
    """For offsets along their last dimension, into rows of `length` elements."""
    dim = indexed_dim(name, offsets, data)
    rows, batch = split_index(name, offsets, data, dim)
    if rows.size(-1) == 0:
        rows = torch.nn.functional.pad(rows, [0, 1])
    if len(batch.dims) == 0:
        return Groups(rows, None, batch, rows.size(-1) - 1, 0)
    joined = torch.ops.mmvram._join_offsets(rows, size=length, name=name)
    return Groups(joined, None, batch, rows.size(-1) - 1, 1)


def indexed_dim(name: str, index: Tensor, data: Tensor) -> int:
    if index.dim() == 0 or index.dim() > data.dim():
        raise ValueError(f"{name} must have 1 to the data's {data.dim()} dimensions, got {index.dim()}")
    return index.dim() - 1


def joined_count(batch: Batch, size: int) -> int:
    for rows in batch.shape:
        size = size * rows
    return size


def per_element(x: Tensor, groups: Groups, length: int) -> Tensor:
    """One value an element, in the caller's shape, for rows of `length`."""
    return unfold(x, groups.batch, length).contiguous()


def per_group(x: Tensor, groups: Groups) -> Tensor:
    """One value a segment, in the caller's shape."""
    x = unfold(x, groups.batch, groups.size + groups.gaps)
    if groups.gaps > 0:
        x = x.narrow(groups.batch.dim, 0, groups.size)
    return x.contiguous()


def lengths_like(x: Tensor, groups: Groups) -> Tensor:
    """The segments' lengths, shaped to broadcast against folded x."""
    shape = [-1 if d == folded_dim(groups.batch) else 1 for d in range(x.dim())]
    return torch.diff(groups.offsets).view(shape)


def totals(x: Tensor, groups: Groups) -> Tensor:
    """The sums of folded x."""
    dim = folded_dim(groups.batch)
    return torch.ops.mmvram.segmented_sum(x, offsets=groups.offsets, order=groups.order, dim=dim)


def averages(x: Tensor, groups: Groups) -> Tensor:
    """Their means, with 0 for an empty group."""
    dim = folded_dim(groups.batch)
    return torch.ops.mmvram.segmented_reduce(
        x, "mean", offsets=groups.offsets, order=groups.order, dim=dim, empty=0
    )


def winning_values(x: Tensor, groups: Groups, reduce: str) -> Tensor:
    dim = folded_dim(groups.batch)
    return torch.ops.mmvram._winning_values(x, groups.offsets, reduce=reduce, dim=dim, order=groups.order)


def winners(x: Tensor, groups: Groups, reduce: str) -> tuple[Tensor, Tensor]:
    """The winning values, and their positions."""
    dim = folded_dim(groups.batch)
    return torch.ops.mmvram._winners(x, groups.offsets, reduce=reduce, dim=dim, order=groups.order)


def spread(values: Tensor, groups: Groups, length: int) -> Tensor:
    """Gives its segment's value to each folded element, in rows of `length`."""
    dim, size = folded_dim(groups.batch), joined_count(groups.batch, length)
    return torch.ops.mmvram.segmented_expand(
        values, offsets=groups.offsets, order=groups.order, dim=dim, size=size
    )
