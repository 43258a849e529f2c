"""PyG's aggregations and global pooling, on our ops."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.graphs import Cache, Targets
from mmvram_torch.compat.torch_geometric.running import given_edges, is_noted, note
from mmvram_torch.dispatch.backends import is_known
from mmvram_torch.dispatch.internals import is_plain_tensor, is_recorded
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import FLOATS, INDEX_TYPES

REDUCTIONS = ("sum", "mean", "max", "min")


def is_ordinary(x: Any, index: Any) -> bool:
    """Whether our ops give what PyG would. Anything else is left to PyG, with its errors."""
    return (
        isinstance(x, Tensor)
        and x.dtype in FLOATS
        and x.layout == torch.strided
        and isinstance(index, Tensor)
        and index.dtype in INDEX_TYPES
        and index.layout == torch.strided
        and index.device == x.device
        and x.device.type in ("cpu", "cuda")
        and not (torch.jit.is_tracing() or torch.onnx.is_in_onnx_export())
        and not _is_batched(index)
    )


def is_along(x: Any, index: Any, dim: int) -> bool:
    """Whether they are ordinary, and the index has one value for each of x's elements along `dim`."""
    return is_ordinary(x, index) and -x.dim() <= dim < x.dim() and index.shape == (x.shape[dim],)


def _is_batched(index: Tensor) -> bool:
    """Under `vmap`, its values could not be checked."""
    return (
        not (torch.compiler.is_compiling() or is_plain_tensor(index))
        and debug_unwrap(index).dim() > index.dim()
    )


def plain(index: Tensor) -> Tensor:
    """Without what PyG's `Index` and `EdgeIndex` add."""
    return index.as_tensor() if hasattr(index, "as_tensor") else index


def reduced(cache: Cache, x: Tensor, index: Tensor, size: int, dim: int, reduce: str) -> Tensor:
    targets = cache.targets(plain(index), size)
    is_pooling = not is_recorded() and given_edges() is None
    return _reduced(x, targets.plainest_segments if is_pooling else targets.segments, dim, reduce)


def _reduced(x: Tensor, segments: dict[str, Tensor], dim: int, reduce: str) -> Tensor:
    result = OPS.segmented_reduce(x, reduce, **segments, dim=dim, empty=0)
    if reduce not in ("max", "min") or not result.requires_grad:
        return result
    # PyG reduces into zeros, which take a share of the gradient if they tie with the extreme.
    extremes = result.detach()
    if is_known(extremes, extremes.all):
        return result
    ties = OPS.segmented_expand(extremes, **segments, dim=dim, size=x.shape[dim]) == x
    counts = OPS.segmented_sum(ties, **segments, dim=dim, out_dtype=torch.float32)
    return result * torch.where(extremes == 0, counts / (counts + 1), 1).to(x.dtype)


class Reducer:
    """It stands in for one `Aggregation`'s method `reduce`."""

    def __init__(self, aggregation: nn.Aggregation, cache: Cache) -> None:
        self.aggregation, self.cache = aggregation, cache

    def __call__(
        self,
        x: Tensor,
        index: Tensor | None = None,
        ptr: Tensor | None = None,
        dim_size: int | None = None,
        dim: int = -2,
        reduce: str = "sum",
    ) -> Tensor:
        takes_ptr = ptr is not None and self.aggregation._deterministic
        if index is None or dim_size is None or takes_ptr or reduce not in REDUCTIONS:
            pass
        elif not is_noted("too small") and is_along(x, index, dim):
            note("reduced")
            return reduced(self.cache, x, index, dim_size, dim, reduce)
        return nn.Aggregation.reduce(self.aggregation, x, index, ptr, dim_size, dim, reduce)


class _Accelerated:
    def __init__(self) -> None:
        super().__init__()
        self.reduce = Reducer(self, Cache())


class SumAggregation(_Accelerated, nn.SumAggregation):
    """PyG's, on our ops."""


class MeanAggregation(_Accelerated, nn.MeanAggregation):
    """PyG's, on our ops."""


class MaxAggregation(_Accelerated, nn.MaxAggregation):
    """PyG's, on our ops."""


class MinAggregation(_Accelerated, nn.MinAggregation):
    """PyG's, on our ops."""


def _pooled(x: Tensor, batch: Any, size: int | None, reduce: str, original: Any) -> Tensor:
    dim = -1 if isinstance(x, Tensor) and x.dim() == 1 else -2
    if not (is_along(x, batch, dim) and batch.numel()):
        return original(x, batch, size)
    batch, size = plain(batch), int(batch.max()) + 1 if size is None else size
    if is_known(batch, lambda: int(batch[0]) >= 0 and int(batch[-1]) >= 0):
        # A batch vector is nearly always sorted, and the op checks that.
        with contextlib.suppress(ValueError):
            return _reduced(x, {"offsets": OPS.to_offsets(ids=batch, num_segments=size)}, dim, reduce)
    return _reduced(x, Targets(batch, size).segments, dim, reduce)


def global_add_pool(x: Tensor, batch: Tensor | None, size: int | None = None) -> Tensor:
    """Each graph's sum of its nodes' features, as PyG's function of this name gives it."""
    return _pooled(x, batch, size, "sum", nn.global_add_pool)


def global_mean_pool(x: Tensor, batch: Tensor | None, size: int | None = None) -> Tensor:
    """The same for the mean."""
    return _pooled(x, batch, size, "mean", nn.global_mean_pool)


def global_max_pool(x: Tensor, batch: Tensor | None, size: int | None = None) -> Tensor:
    """The same for the maximum."""
    return _pooled(x, batch, size, "max", nn.global_max_pool)
