"""`segment_coo`, its named forms and `gather_coo`, for indices sorted along their last dimension."""

import torch
from torch import Tensor

from mmvram_torch.compat.batches import fold, split_index
from mmvram_torch.compat.groups import in_order, indexed_dim, per_element, spread
from mmvram_torch.compat.torch_scatter.calling import public
from mmvram_torch.compat.torch_scatter.indexing import check_out, coo_groups
from mmvram_torch.compat.torch_scatter.reductions import extreme_values, extremes, means, sums, written


@public
def segment_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None, reduce: str = "sum"
) -> Tensor:
    """result[i] = reduce(src[j]), over the j with index[j] = i.

    Args:
        src: The data.
        index: Numbers of segments, sorted along its last dimension, which is the one to reduce. Those before
            it broadcast.
        out: If given, it takes part in the reduction, and receives the result.
        dim_size: The number of results along that dimension. Giving it saves a wait for the GPU.
        reduce: "sum", "add", "mean", "min" or "max".

    Returns:
        A tensor of src's type, with `dim_size` along that dimension. An empty segment gives 0.

    Raises:
        ValueError, IndexError: An index is out of range or out of order, or the shapes do not fit.

    >>> segment_coo(torch.tensor([1, 2, 3, 4]), torch.tensor([0, 0, 2, 2]), reduce="max")
    tensor([2, 0, 4])
    """
    if reduce == "sum" or reduce == "add":
        return segment_sum_coo(src, index, out, dim_size)
    if reduce == "mean":
        return segment_mean_coo(src, index, out, dim_size)
    if reduce == "min" or reduce == "max":
        return extreme_values(src, coo_groups(src, index, out, dim_size), out, reduce)
    raise ValueError(f"reduce must be 'sum', 'add', 'mean', 'min' or 'max', got '{reduce}'")


@public
def segment_sum_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """`segment_coo` by sum."""
    return sums(src, coo_groups(src, index, out, dim_size), out)


@public
def segment_add_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """Another name for `segment_sum_coo`."""
    return segment_sum_coo(src, index, out, dim_size)


@public
def segment_mean_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """`segment_coo` by mean. Integers round toward zero."""
    return means(src, coo_groups(src, index, out, dim_size), out, "trunc")


@public
def segment_min_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each segment's minimum and its first position, or 0 and src's length. NaN is skipped."""
    return extremes(src, coo_groups(src, index, out, dim_size), out, "min")


@public
def segment_max_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each segment's maximum and its first position, or 0 and src's length. NaN is skipped."""
    return extremes(src, coo_groups(src, index, out, dim_size), out, "max")


@public
def gather_coo(src: Tensor, index: Tensor, out: Tensor | None = None) -> Tensor:
    """result[j] = src[index[j]], along the last dimension of `index`.

    >>> gather_coo(torch.tensor([7, 8, 9]), torch.tensor([0, 0, 2]))
    tensor([7, 7, 9])
    """
    dim = indexed_dim("index", index, src)
    rows, batch = split_index("index", index, src, dim)
    size, length = src.size(dim), index.size(dim)
    check_out(out, src, dim, length)
    groups = in_order(torch.ops.mmvram._join_sorted_index(rows, size=size), batch, size, 0)
    return written(per_element(spread(fold(src, batch), groups, length), groups, length), out)
