"""What the ops that work from offsets share: reductions, softmax and expansion."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, Prologue, View, operator_for
from mmvram_kernels.memory import new_totals
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.ops.common.segments import Descriptor


def plan_temporary_totals(
    backend: Backend, prologue: Prologue, offsets: torch.dtype, operator_name: str = "sum"
) -> Callable[..., View]:
    """`totals(offsets, x, y, p)` is a temporary, in the type that the terms are computed in."""
    assert prologue.x is not None
    dtype = prologue.dtype
    operator = operator_for(operator_name, prologue.x)
    reduce = backend.plan("reduce.reduce.plan_reduce", prologue, dtype, offsets, operator, VECTOR)

    def totals(offsets: Tensor, x: View, *others: View | None) -> View:
        reduce(result := new_totals(x, offsets, dtype), offsets, x, *others)
        return result

    return totals


def has_work(
    backend: Backend, descriptor: Descriptor, segments: Tensor, out: Tensor, dim: int, count: int | None
) -> bool:
    """For a result with one value an element. If there is none, it checks the segments and fills `out`."""
    if out.numel() == 0:
        descriptor.check_without_data(backend, segments, out.shape[dim], count)
    elif count == 0 or (count is None and descriptor.static_count(segments) == 0):
        descriptor.check_without_segments(backend, segments, out.shape[dim])
        out.zero_()
    else:
        return True
    return False


def bounds_of_each(offsets: Tensor, n: int) -> Tensor:
    """The same segments as n + 1 offsets, with other empty ones. The offsets must be in order."""
    following = torch.searchsorted(offsets, torch.arange(n, dtype=offsets.dtype, device=offsets.device))
    return torch.cat([offsets[following.clamp_(max=offsets.numel() - 1)], offsets[-1:]])
