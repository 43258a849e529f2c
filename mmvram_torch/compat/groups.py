"""Turns each kind of index into segments of folded data, and results back into the caller's shape."""

from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_torch.compat.batches import Batch, folded_dim, split_index, unfold


class Groups(NamedTuple):
    offsets: Tensor | None
    order: Tensor | None
    """As `mm.group` gives it, if the folded elements are not sorted."""
    batch: Batch
    size: int
    """The number of groups in a row."""
    gaps: int
    """The number of segments after each row's groups that belong to no result: 0 or 1."""
    ids: Tensor | None
    """Each folded element's group, if they are in any order."""
    positions: Tensor | None
    """In place of all the other tensors, an unchecked index of the data's own shape."""


def in_order(offsets: Tensor, batch: Batch, size: int, gaps: int) -> Groups:
    return Groups(offsets, None, batch, size, gaps, None, None)


def grouped(groups: Groups) -> Groups:
    """With an order and offsets beside its ids."""
    ids = groups.ids
    assert ids is not None
    order, offsets = torch.ops.mmvram.group(ids, joined_count(groups.batch, groups.size))
    return Groups(offsets, order, groups.batch, groups.size, 0, ids, None)


def from_offsets(name: str, offsets: Tensor, data: Tensor, length: int) -> Groups:
    """For offsets along their last dimension, into rows of `length` elements."""
    dim = indexed_dim(name, offsets, data)
    rows, batch = split_index(name, offsets, data, dim)
    if rows.size(-1) == 0:
        rows = torch.nn.functional.pad(rows, [0, 1])
    if len(batch.dims) == 0:
        return in_order(rows, batch, rows.size(-1) - 1, 0)
    joined = torch.ops.mmvram._join_offsets(rows, size=length, name=name)
    return in_order(joined, batch, rows.size(-1) - 1, 1)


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


def _ungrouped(groups: Groups) -> Tensor | None:
    return groups.ids if groups.offsets is None else None


def _count(groups: Groups) -> int | None:
    return joined_count(groups.batch, groups.size) if groups.offsets is None else None


def lengths_like(x: Tensor, groups: Groups) -> Tensor:
    """The segments' lengths, shaped to broadcast against folded x."""
    offsets, ids = groups.offsets, groups.ids
    shape = [-1 if d == folded_dim(groups.batch) else 1 for d in range(x.dim())]
    if offsets is not None:
        return torch.diff(offsets).view(shape)
    one = torch.ones([1], dtype=torch.int64, device=x.device)
    if ids is None:
        return totals(one.expand(x.shape), groups)
    return torch.ops.mmvram.segmented_sum(one.expand(ids.shape), index=ids, num_segments=_count(groups)).view(
        shape
    )


def totals(x: Tensor, groups: Groups) -> Tensor:
    """The sums of folded x."""
    dim, positions = folded_dim(groups.batch), groups.positions
    if positions is not None:
        return torch.ops.mmvram._put(x, positions, size=groups.size, dim=dim, repeats=True)
    return torch.ops.mmvram.segmented_sum(
        x,
        offsets=groups.offsets,
        order=groups.order,
        index=_ungrouped(groups),
        num_segments=_count(groups),
        dim=dim,
    )


def reduced(x: Tensor, groups: Groups, reduce: str, empty: int | None) -> Tensor:
    """For groups without `positions`."""
    return torch.ops.mmvram.segmented_reduce(
        x,
        reduce,
        offsets=groups.offsets,
        order=groups.order,
        index=_ungrouped(groups),
        num_segments=_count(groups),
        dim=folded_dim(groups.batch),
        empty=empty,
    )


def averages(x: Tensor, groups: Groups) -> Tensor:
    """Their means, with 0 for an empty group."""
    if groups.positions is None:
        return reduced(x, groups, "mean", 0)
    sums = totals(x.to(torch.promote_types(x.dtype, torch.float32)), groups)
    return sums / lengths_like(x, groups).clamp_(min=1)


def winning_values(x: Tensor, groups: Groups, reduce: str) -> Tensor:
    return torch.ops.mmvram._winners_values(
        x,
        groups.offsets,
        reduce=reduce,
        dim=folded_dim(groups.batch),
        index=_ungrouped(groups),
        order=groups.order,
        positions=groups.positions,
        num_segments=_count(groups),
    )


def winners(x: Tensor, groups: Groups, reduce: str) -> tuple[Tensor, Tensor]:
    """The winning values, and their positions."""
    return torch.ops.mmvram._winners(
        x,
        groups.offsets,
        reduce=reduce,
        dim=folded_dim(groups.batch),
        index=_ungrouped(groups),
        order=groups.order,
        positions=groups.positions,
        num_segments=_count(groups),
    )


def spread(values: Tensor, groups: Groups, length: int) -> Tensor:
    """Gives its segment's value to each folded element, in rows of `length`."""
    dim, positions = folded_dim(groups.batch), groups.positions
    if positions is not None:
        return torch.ops.mmvram._take(values, positions, dim=dim, repeats=True)
    if groups.ids is not None:
        return torch.ops.mmvram.segmented_expand(values, index=groups.ids, dim=dim)
    size = joined_count(groups.batch, length)
    return torch.ops.mmvram.segmented_expand(values, offsets=groups.offsets, dim=dim, size=size)
