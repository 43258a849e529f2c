"""`torch_scatter.composite`. Each function groups the index at most once, for all of its steps."""

import torch
from torch import Tensor

from mmvram_torch.compat.batches import fold, folded_dim
from mmvram_torch.compat.groups import (
    Groups,
    averages,
    grouped,
    lengths_like,
    per_element,
    per_group,
    spread,
    totals,
    winning_values,
)
from mmvram_torch.compat.torch_scatter import onnx_forms
from mmvram_torch.compat.torch_scatter.calling import exported_as, public
from mmvram_torch.compat.torch_scatter.indexing import reused_groups, scatter_groups
from mmvram_torch.compat.torch_scatter.reductions import written


@public
def scatter_softmax(src: Tensor, index: Tensor, dim: int = -1, dim_size: int | None = None) -> Tensor:
    """exp(src[j]) / Σ exp(src[k]), over the k that share j's index.

    >>> scatter_softmax(torch.tensor([3.0, 9, 3]), torch.tensor([1, 0, 1]))
    tensor([0.5000, 1.0000, 0.5000])
    """
    _check_floats(src)
    groups = grouped(scatter_groups(src, index, dim, None, dim_size, True))
    result = torch.ops.mmvram.segmented_softmax(
        fold(src, groups.batch), offsets=groups.offsets, order=groups.order, dim=folded_dim(groups.batch)
    )
    return per_element(result, groups, src.size(dim))


@public
def scatter_log_softmax(
    src: Tensor, index: Tensor, dim: int = -1, eps: float = 1e-12, dim_size: int | None = None
) -> Tensor:
    """src[j] - max - log(Σ exp(src[k] - max) + eps), over the k that share j's index."""
    _check_floats(src)
    groups = reused_groups(src, index, dim, None, dim_size)
    length = src.size(dim)
    # The fused op has no eps, and so gives NaN for a group that is all -inf, where this gives -inf.
    x = _widened(fold(src, groups.batch))
    centred = x - spread(_peaks(x, groups, eps), groups, length)
    result = centred - spread((totals(centred.exp(), groups) + eps).log(), groups, length)
    return per_element(result.to(src.dtype), groups, length)


@public
def scatter_logsumexp(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    eps: float = 1e-12,
) -> Tensor:
    """Each group's max + log(Σ exp(src[j] - max) + eps), or 0 if it is empty. `out` gives one more term.

    NaN and -inf are skipped, and +inf counts as the largest finite number.
    """
    _check_floats(src)
    groups = reused_groups(src, index, dim, out, dim_size)
    x = _widened(fold(src, groups.batch).nan_to_num(nan=float("-inf"), neginf=float("-inf")))
    peaks = _peaks(x, groups, eps)
    sums = totals((x - spread(peaks, groups, src.size(dim))).exp(), groups)
    result = per_group(peaks + (sums + eps).masked_fill(sums == 0, 1).log(), groups)
    if out is not None:
        result = torch.where(per_group(sums == 0, groups), out, torch.logaddexp(result, out.clone()))
    return written(result.to(src.dtype), out)


@exported_as(onnx_forms.scatter_std)
def scatter_std(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    unbiased: bool = True,
) -> Tensor:
    """Each group's standard deviation. A given `out` accumulates the squared deviations, and is not returned.

    >>> scatter_std(torch.tensor([1.0, 7, 5]), torch.tensor([0, 1, 0]), unbiased=False)
    tensor([2.0000, 0.0000])
    """
    groups = grouped(scatter_groups(src, index, dim, out, dim_size, True))
    x = _widened(fold(src, groups.batch))
    counts = per_group(lengths_like(x, groups), groups)
    # The 1e-6 is torch_scatter's guard, which shows in its results.
    divisors = (counts - int(unbiased)).clamp(min=1).to(x.dtype) + 1e-6
    if out is None and not x.is_complex():
        result = per_group(_uncorrected(x, groups, "std"), groups) * (counts / divisors).sqrt()
    else:
        squares = per_group(_mean_squares(x, groups, src.size(dim)), groups) * counts
        variances = (squares if out is None else out.add_(squares)) / divisors
        # The root's slope at 0 is infinite, and would give a constant group NaN gradients.
        is_flat = variances == 0
        result = variances.masked_fill(is_flat, 1).sqrt().masked_fill(is_flat, 0)
    return result.to(src.dtype) if src.is_floating_point() else result


def _uncorrected(x: Tensor, groups: Groups, reduce: str) -> Tensor:
    dim = folded_dim(groups.batch)
    return torch.ops.mmvram.segmented_reduce(
        x, reduce, offsets=groups.offsets, order=groups.order, dim=dim, empty=0, correction=0
    )


def _mean_squares(x: Tensor, groups: Groups, length: int) -> Tensor:
    """Of the deviations. torch_scatter squares complex ones as they are, and not their sizes."""
    if x.is_complex():
        return averages((x - spread(averages(x, groups), groups, length)).square(), groups)
    return _uncorrected(x, groups, "var")


def _check_floats(src: Tensor) -> None:
    if not src.is_floating_point():
        raise ValueError(f"src must be a float tensor, got {src.dtype}")


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _peaks(x: Tensor, groups: Groups, eps: float) -> Tensor:
    """A shift by the peak cancels out but for eps, so with the default its derivative is not worth a pass."""
    return winning_values(x if eps > 1e-12 else x.detach(), groups, "max")
