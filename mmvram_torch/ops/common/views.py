"""Views N-D tensors as the real [outer, n, inner] data that kernels take."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import Step, View, packed_view
from mmvram_torch.dispatch.op import Spec, TensorType
from mmvram_torch.ops.common.checks import resized


class _Group(NamedTuple):
    """Adjacent dimensions that one stride walks; `last` is the innermost of them."""

    size: int
    last: int


_NO_GROUP = _Group(size=1, last=-1)


Views = Callable[..., Sequence[View]]
_new = tuple.__new__  # a named tuple's own constructor takes twice as long


def plan_views(dim: int, *types: TensorType) -> Views:
    """A function of a tensor of each type, which all have one shape but along `dim`. The last is the result.

    Tensors are viewed in place if two strides walk their other dimensions, as they do for any tensor of up to
    three. Otherwise the inputs are copied, and the result must be contiguous.
    """
    if types[-1].dtype.is_complex and not types[0].dtype.is_complex:
        return lambda x, result: fold(dim, x, real_target(result, False))
    if any(each.dtype.is_complex or each.rank not in (1, 2) for each in types):
        return functools.partial(fold, dim)
    if types[0].rank == 2:
        return _columns if dim == 0 else _rows
    return _two_packed_lines if len(types) == 2 and all(each.is_packed_line for each in types) else _lines


def result_type(spec: Spec, rank: int) -> TensorType:
    """Of `out`, or else of a new result."""
    return spec.out or TensorType(spec.dtype, rank, rank == 1)


def counted(
    views: Views, x: Tensor, dim: int, allocate: Callable[..., Tensor], step: Step, *others: Any
) -> Tensor:
    """The result of `step(destination, *others, source)`, which counts its length along `dim`."""
    source, results = views(x, x)[0], []

    def destination(length: int) -> View:
        results.append(allocate(x, resized(x, dim, length)))
        return views(source.tensor, results[0])[1]

    step(destination, *others, source)
    return results[0]


def _two_packed_lines(x: Tensor, out: Tensor) -> tuple[View, View]:
    return _new(View, (x, 0, 1, 0, 1, x.numel(), 1)), _new(View, (out, 0, 1, 0, 1, out.numel(), 1))


def _lines(*tensors: Tensor) -> list[View]:
    return [_new(View, (tensor, 0, tensor.stride(0), 0, 1, tensor.numel(), 1)) for tensor in tensors]


def _columns(*tensors: Tensor) -> list[View]:
    views = []
    for tensor in tensors:
        (n, inner), (stride, inner_stride) = tensor.shape, tensor.stride()
        views.append(_new(View, (tensor, 0, stride, inner_stride if inner > 1 else 0, 1, n, inner)))
    return views


def _rows(*tensors: Tensor) -> list[View]:
    views = []
    for tensor in tensors:
        (outer, n), (outer_stride, stride) = tensor.shape, tensor.stride()
        views.append(_new(View, (tensor, outer_stride if outer > 1 else 0, stride, 0, outer, n, 1)))
    return views


def fold(dim: int, *given: Tensor) -> list[View]:
    """`plan_views` for tensors of any rank, real or complex."""
    tensors = list(map(as_real, given))
    shape = tensors[0].shape
    if all(map(Tensor.is_contiguous, tensors)):
        outer = math.prod(shape[:dim])
        inner = math.prod(shape[dim + 1 :])
        return [packed_view(tensor, outer, tensor.shape[dim], inner) for tensor in tensors]
    groups = _groups(dim, shape, [tensor.stride() for tensor in tensors])
    if len(groups) > 2:
        groups = _groups(dim, shape, [])
        tensors = [tensor if _is_in_order(tensor) else tensor.contiguous() for tensor in tensors]
    if len(groups) == 1:
        groups = [_NO_GROUP, groups[0]] if groups[0].last > dim else [groups[0], _NO_GROUP]
    return [_view(tensor, dim, *groups or (_NO_GROUP, _NO_GROUP)) for tensor in tensors]


def folds_in_place(dim: int, *tensors: Tensor) -> bool:
    """Whether `fold` would copy none of these real tensors."""
    return len(_groups(dim, tensors[0].shape, [tensor.stride() for tensor in tensors])) <= 2


def _is_in_order(tensor: Tensor) -> bool:
    """Whether one stride walks all of it, as in a new result, or in the real part of a complex one."""
    return len(_groups(-1, tensor.shape, [tensor.stride()])) <= 1


def _view(tensor: Tensor, dim: int, outer: _Group, inner: _Group) -> View:
    strides = (*tensor.stride(), 0)  # _NO_GROUP takes the zero
    return View(
        tensor,
        strides[outer.last],
        strides[dim],
        strides[inner.last],
        outer.size,
        tensor.shape[dim],
        inner.size,
    )


def _groups(dim: int, shape: Sequence[int], strides: list[tuple[int, ...]]) -> list[_Group]:
    groups: list[_Group] = []
    for axis, size in enumerate(shape):
        if axis == dim or size == 1:
            continue
        same_side = groups and (groups[-1].last < dim) == (axis < dim)
        if same_side and all(stride[groups[-1].last] == stride[axis] * size for stride in strides):
            size *= groups.pop().size
        groups.append(_Group(size, axis))
    return groups


def as_real(tensor: Tensor) -> Tensor:
    """At least 1-D, with a complex number's two parts as a last dimension."""
    if tensor.dim() == 0:
        tensor = tensor.unsqueeze(0)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def real_target(out: Tensor, source_is_complex: bool) -> Tensor:
    """The part of `out` that a kernel writes. Real sums leave a complex result's imaginary part zero."""
    if out.is_complex() and not source_is_complex:
        out.imag.zero_()
        out = out.real
    return as_real(out)
