"""`weights`, which have the leading dimensions of the elements. A 1-D one lies along `dim`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import View
from mmvram_torch.dispatch.op import Call
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, differ, is_one, working_dtype
from mmvram_torch.ops.common.views import Views, as_real, fold, folds_in_place, real_target


def weighted_dtype(call: Call, data: Tensor) -> torch.dtype:
    """Checks the call's weights, if it has any, and gives the type of their products with the data."""
    if (weights := getattr(call, "weights", None)) is None:
        return data.dtype
    check_tensor("weights", weights, DATA_TYPES, data)
    return torch.promote_types(data.dtype, weights.dtype)


def aligned_shape(given: Sequence[int], rank: int, dim: int) -> tuple[Any, ...]:
    """The weights' shape, with the elements' rank."""
    leading = (*[1] * dim, *given) if len(given) == 1 else tuple(given)
    return (*leading, *[1] * (rank - len(leading)))


def check_weights(weights: Tensor, elements: Sequence[Any], dim: int) -> None:
    """A size of 1 broadcasts, but not along `dim`. There the elements' may be None, if values decide it."""
    given = weights.shape
    if len(given) == 1 and not differ(given[0], elements[dim]):
        return
    if max(dim, 1) < len(given) <= len(elements) and not differ(given[dim], elements[dim]):
        pairs = zip(given, elements, strict=False)
        if not any(differ(own, size) and not is_one(own) for own, size in pairs):
            return
    shape = str(tuple(elements)).replace("None", "n")
    raise ValueError(
        f"weights must lie along dim {dim} of the elements, {shape}, or have their leading dimensions, "
        f"got shape {tuple(given)}"
    )


def weighted_views(
    views: Views, dim: int, data: Tensor, result: Tensor, weights: Tensor
) -> Iterable[Sequence[View]]:
    """Those of the data, the result and real weights. Where two strides cannot walk them, there are more."""
    if weights.dim() == 1:
        source, target = views(data, result)
        along = weights, 0, weights.stride(0), 0, source.outer, weights.numel(), source.inner
        return [(source, target, tuple.__new__(View, along))]
    return _folded(dim, as_real(data), real_target(result, data.is_complex()), weights)


def _folded(dim: int, data: Tensor, result: Tensor, weights: Tensor) -> Iterator[Sequence[View]]:
    sizes = [-1 if axis == dim else size for axis, size in enumerate(data.shape)]
    weights = weights.view(aligned_shape(weights.shape, data.dim(), dim)).expand(sizes)
    if folds_in_place(dim, data, result, weights):
        yield fold(dim, data, result, weights)
        return
    axis = min((axis for axis, size in enumerate(sizes) if size > 1), key=sizes.__getitem__)
    for slices in zip(*(tensor.split(1, axis) for tensor in (data, result, weights)), strict=True):
        yield from _folded(dim, *slices)


def by_parts(product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """A bilinear `product` of real tensors, for two of which one or both are complex."""

    def parts(tensor: Tensor) -> list[Tensor]:
        found = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
        return [part.to(working_dtype(part.dtype)) for part in found]

    terms = [product(left, right) for left in parts(a) for right in parts(b)]
    return (
        torch.complex(*terms) if len(terms) == 2 else torch.complex(terms[0] - terms[3], terms[1] + terms[2])
    )
