"""`segment_csr`, its named forms and `gather_csr`, for row pointers along the last dimension of `indptr`."""

import torch
from torch import Tensor

from mmvram_torch.compat.batches import fold
from mmvram_torch.compat.groups import from_offsets, indexed_dim, per_element, spread
from mmvram_torch.compat.torch_scatter.calling import public
from mmvram_torch.compat.torch_scatter.indexing import check_out, csr_groups
from mmvram_torch.compat.torch_scatter.reductions import extreme_values, extremes, means, sums, written


@public
def segment_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None, reduce: str = "sum") -> Tensor:
    """result[i] = reduce(src[indptr[i] : indptr[i + 1]]).

    Args:
        src: The data.
        indptr: Row pointers along its last dimension, which is the one to reduce. Those before it broadcast.
        out: If given, it is overwritten with the result.
        reduce: "sum", "add", "mean", "min" or "max".

    Returns:
        A tensor of src's type, with an entry for each segment. An empty segment gives 0.

    Raises:
        ValueError, IndexError: An index is out of range or out of order, or the shapes do not fit.

    >>> segment_csr(torch.tensor([1.0, 2, 3, 4]), torch.tensor([0, 3, 3, 4]), reduce="mean")
    tensor([2., 0., 4.])
    """
    if reduce == "sum" or reduce == "add":
        return segment_sum_csr(src, indptr, out)
    if reduce == "mean":
        return segment_mean_csr(src, indptr, out)
    if reduce == "min" or reduce == "max":
        return written(extreme_values(src, csr_groups(src, indptr, out), None, reduce), out)
    raise ValueError(f"reduce must be 'sum', 'add', 'mean', 'min' or 'max', got '{reduce}'")


@public
def segment_sum_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """`segment_csr` by sum."""
    return written(sums(src, csr_groups(src, indptr, out), None), out)


@public
def segment_add_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """Another name for `segment_sum_csr`."""
    return segment_sum_csr(src, indptr, out)


@public
def segment_mean_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """`segment_csr` by mean. Integers round toward zero."""
    return written(means(src, csr_groups(src, indptr, out), None, "trunc"), out)


@public
def segment_min_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each segment's minimum and its first position, or 0 and src's length. NaN is skipped."""
    values, positions = extremes(src, csr_groups(src, indptr, out), None, "min")
    return written(values, out), positions


@public
def segment_max_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each segment's maximum and its first position, or 0 and src's length. NaN is skipped."""
    values, positions = extremes(src, csr_groups(src, indptr, out), None, "max")
    return written(values, out), positions


@public
def gather_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """result[indptr[i] : indptr[i + 1]] = src[i]. Elsewhere `out` stays as it is, and a new result is 0.

    >>> gather_csr(torch.tensor([7, 8, 9]), torch.tensor([0, 2, 2, 3]))
    tensor([7, 7, 9])
    """
    dim = indexed_dim("indptr", indptr, src)
    check_out(out, src, dim, None)
    if src.size(dim) == 0:
        return src.clone() if out is None else out
    if indptr.size(dim) != src.size(dim) + 1:
        raise ValueError(
            f"indptr must have {src.size(dim) + 1} entries a row, one more than src, got {indptr.size(dim)}"
        )
    if out is not None:
        length = out.size(dim)
    elif indptr.numel() == indptr.size(dim):  # the op finds the length itself
        return torch.ops.mmvram.segmented_expand(src, offsets=indptr.reshape(-1), dim=dim)
    else:
        if bool((indptr[..., 1:] < indptr[..., :-1]).any()):  # before its last entry sizes the result
            raise ValueError("indptr must be sorted")
        length = 0 if indptr.numel() == 0 else int(indptr[..., -1].max().clamp(min=0))
    groups = from_offsets("indptr", indptr, src, length)
    if groups.gaps > 0:
        src = torch.cat([src, torch.zeros_like(src.narrow(dim, 0, 1))], dim)
    result = per_element(spread(fold(src, groups.batch), groups, length), groups, length)
    if out is None:
        return result
    positions = torch.arange(length, device=src.device)
    covered = (indptr[..., :1] <= positions) & (positions < indptr[..., -1:])
    covered = covered.view(list(covered.shape) + [1] * (src.dim() - indptr.dim()))
    return out.copy_(torch.where(covered, result, out))
