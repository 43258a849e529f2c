"""What torch_scatter can export to ONNX, written with torch's `scatter_add`. Only an export runs it."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.compat.torch_scatter.utils import broadcast


def scatter_sum(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: Any = None
) -> Tensor:
    index = broadcast(index, src, dim).long()
    if out is None:
        shape: list[Any] = list(src.shape)
        if dim_size is None:
            dim_size = index.max() + 1
        # The tracing exporter follows a size that stays a tensor, and the other one a size that does not.
        shape[dim] = (
            dim_size.item() if isinstance(dim_size, Tensor) and not torch.jit.is_tracing() else dim_size
        )
        out = src.new_zeros(shape)
    return out.scatter_add_(dim, index, src)


def _counts(src: Tensor, index: Tensor, dim: int, size: Any) -> Tensor:
    return scatter_sum(torch.ones_like(src), index, dim, None, size)


def scatter_mean(
    src: Tensor, index: Tensor, dim: int = -1, out: Tensor | None = None, dim_size: Any = None
) -> Tensor:
    sums = scatter_sum(src, index, dim, out, dim_size)
    counts = _counts(src, index, dim, sums.shape[dim]).clamp(min=1)
    return sums.div_(counts, rounding_mode=None if src.is_floating_point() else "floor")


def scatter_std(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: Any = None,
    unbiased: bool = True,
) -> Tensor:
    means = scatter_mean(src, index, dim, None, dim_size if out is None else out.shape[dim])
    deviations = src - means.gather(dim, broadcast(index, src, dim).long())
    squares = scatter_sum(deviations * deviations, index, dim, out, means.shape[dim])
    counts = (_counts(src, index, dim, means.shape[dim]) - int(unbiased)).clamp(min=1)
    return (squares / (counts + 1e-6)).sqrt()


def scatter(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: Any = None,
    reduce: str = "sum",
) -> Tensor:
    if reduce not in ("sum", "add", "mean"):
        raise ValueError(f"only a scatter by 'sum', 'add' or 'mean' can be exported to ONNX, got '{reduce}'")
    return (scatter_mean if reduce == "mean" else scatter_sum)(src, index, dim, out, dim_size)
