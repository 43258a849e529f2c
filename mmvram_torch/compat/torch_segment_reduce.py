"""`torch.segment_reduce`."""

import operator

import torch
from torch import Tensor

from mmvram_torch.compat.batches import Batch, fold, folded_dim, split_index
from mmvram_torch.compat.groups import (
    Groups,
    from_offsets,
    in_order,
    joined_count,
    lengths_like,
    per_group,
    spread,
)
from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.ops.common.checks import FLOATS, check_choice, check_tensor, working_dtype, wrap_dim

_OPS = torch.ops.mmvram
_REDUCTIONS = ("sum", "prod", "mean", "max", "amax", "min", "amin")


def segment_reduce(
    data: Tensor,
    reduce: str,
    *,
    lengths: Tensor | None = None,
    indices: Tensor | None = None,
    offsets: Tensor | None = None,
    axis: int = 0,
    unsafe: bool = False,
    initial: float | None = None,
) -> Tensor:
    """`torch.segment_reduce`: reduces each segment along a dimension.

    Args:
        data: Floats.
        reduce: "sum", "prod", "mean", "max" or "min".
        lengths, offsets: The segments, along their last dimension. Those before it are batch dimensions.
        indices: Sorted 1-D segment ids, in place of those.
        axis: The dimension to reduce.
        unsafe: Whether the lengths may add up to less than the data.
        initial: A number that enters every segment.

    Returns:
        A tensor of the data's type, with an entry for each segment along `axis`.

    Raises:
        ValueError: The segments are not sorted, or do not fit the data.
        TypeError: The data is not a float tensor.

    >>> segment_reduce(torch.tensor([1.0, 5, 2]), "max", lengths=torch.tensor([2, 0, 1]), initial=3)
    tensor([5., 3., 3.])
    """
    if not isinstance(data, Tensor):
        raise TypeError(f"data must be a tensor, got {type(data).__name__}")
    if isinstance(initial, Tensor) and initial.dim():
        raise ValueError(f"initial must be a number, got a tensor of shape {tuple(initial.shape)}")
    axis = operator.index(axis) if isinstance(axis, Tensor) else axis
    initial = None if initial is None else checked("initial", initial, "Tensor", "Number")
    check_choice("reduce", reduce, _REDUCTIONS)
    reduce = reduce.removeprefix("a")
    axis = wrap_dim(data, axis, allow_scalar=False, name="data")
    check_tensor("data", data, FLOATS)
    groups = _groups(data, lengths, indices, offsets, axis, unsafe)
    x = fold(data, groups.batch)
    if reduce == "prod" and groups.gaps:  # an Inf in a gap would turn the gap's zero gradient into NaN
        in_group = (
            torch.arange(joined_count(groups.batch, groups.size + 1), device=x.device) % (groups.size + 1)
            < groups.size
        )
        x = torch.where(spread(in_group, groups, data.shape[axis]).view(-1, *[1] * (x.dim() - 1)), x, 1)
    result = _reduce(x, reduce, groups) if initial is None else _reduce_from(initial, x, reduce, groups)
    return per_group(result.to(data.dtype), groups)


def _groups(
    data: Tensor,
    lengths: Tensor | None,
    indices: Tensor | None,
    offsets: Tensor | None,
    axis: int,
    unsafe: bool,
) -> Groups:
    size = data.shape[axis]
    if indices is not None:
        if lengths is not None or offsets is not None:
            raise ValueError("indices must come without lengths and offsets")
        if not isinstance(indices, Tensor):
            raise TypeError(f"indices must be a tensor, got {type(indices).__name__}")
        if indices.shape != (size,):
            raise ValueError(f"indices must have shape {(size,)}, got {tuple(indices.shape)}")
        offsets = _OPS.to_offsets(ids=indices)
        return in_order(offsets, Batch(axis, [], []), offsets.shape[0] - 1, 0)
    name, given = ("lengths", lengths) if offsets is None else ("offsets", offsets)
    if given is None:
        raise ValueError("give one of lengths, offsets and indices, got none")
    if not isinstance(given, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(given).__name__}")
    if given.dim() != axis + 1:
        raise ValueError(f"axis must be the last dimension of {name}, {given.dim() - 1}, got {axis}")
    if offsets is None:
        _, batch = split_index(name, given, data, axis)
        distinct = tuple(slice(None if d in batch.dims else 1) for d in range(axis))
        offsets = _OPS._offsets_of_rows(given[distinct], size=size, exact=not unsafe)
    return from_offsets(name, offsets, data, size)


def _reduce(x: Tensor, reduce: str, groups: Groups) -> Tensor:
    return _OPS.segmented_reduce(x, reduce, offsets=groups.offsets, dim=folded_dim(groups.batch))


def _reduce_from(initial: float, x: Tensor, reduce: str, groups: Groups) -> Tensor:
    if reduce in ("max", "min"):
        extremes = _reduce(x, reduce, groups)
        return extremes.masked_fill(extremes < initial if reduce == "max" else extremes > initial, initial)
    wide = working_dtype(x.dtype)  # so that 16-bit results round once
    if reduce == "prod":
        return _reduce(x.to(wide), reduce, groups) * initial
    sums = (
        _OPS.segmented_sum(x, offsets=groups.offsets, dim=folded_dim(groups.batch), out_dtype=wide) + initial
    )
    return sums if reduce == "sum" else sums / lengths_like(x, groups).clamp(min=1)
