"""Views N-D tensors as the real [outer, n, inner] data that kernels take."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class _Group(NamedTuple):
    """Adjacent dimensions that one stride walks; `last` is the innermost of them."""

    size: int
    last: int


_NO_GROUP = _Group(size=1, last=-1)


class Lanes:
    """One folding of the dimensions other than `dim`, shared by a call's tensors.

    Tensors are viewed in place if two strides walk those dimensions, as they do for any tensor of up to
    three. Otherwise the non-contiguous ones are copied, and `finish` copies the output back.
    """

    def __init__(self, dim: int, *tensors: Tensor | None) -> None:
        present = [tensor for tensor in tensors if tensor is not None]
        groups = _fold(dim, present[0].shape, [tensor.stride() for tensor in present])
        self._dim = dim
        self._copies = len(groups) > 2
        self._staged: list[tuple[Tensor, Tensor]] = []
        if self._copies:
            groups = _fold(dim, present[0].shape, [])
        if len(groups) == 1:
            groups = [_NO_GROUP, groups[0]] if groups[0].last > dim else [groups[0], _NO_GROUP]
        self._outer, self._inner = groups or (_NO_GROUP, _NO_GROUP)

    def read(self, tensor: Tensor) -> Tensor:
        return self._view(tensor.contiguous() if self._copies else tensor)

    def write(self, out: Tensor) -> Tensor:
        """`out` must have been given to the constructor, or be contiguous."""
        if self._copies and not out.is_contiguous():
            self._staged.append((out, out := out.new_empty(out.shape)))
        return self._view(out)

    def finish(self) -> None:
        for out, staged in self._staged:
            out.copy_(staged)

    def _view(self, tensor: Tensor) -> Tensor:
        strides = (*tensor.stride(), 0)  # _NO_GROUP takes the zero
        return tensor.as_strided(
            (self._outer.size, tensor.shape[self._dim], self._inner.size),
            (strides[self._outer.last], strides[self._dim], strides[self._inner.last]),
        )


def _fold(dim: int, shape: Sequence[int], strides: list[tuple[int, ...]]) -> list[_Group]:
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
