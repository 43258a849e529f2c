"""The local ops' rules, across ranks. Which collectives a rule makes never depends on a shard's length."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.distributed.across import Across
from mmvram_torch.ops.common.checks import is_one, resized
from mmvram_torch.ops.common.rules import Linear, SegmentRule, widened
from mmvram_torch.ops.scan.derivatives import Recurrence as LocalRecurrence
from mmvram_torch.ops.scan.derivatives import Scan as LocalScan


class Sharded(SegmentRule):
    def along(self, device: torch.device, shape: Any = None) -> Across:
        local = super().along(device, shape)
        return Across(local.given, local.shape, local.dim, device, local.reverse, self.group)


class Scan(Sharded, LocalScan):
    pass


class Recurrence(Sharded, LocalRecurrence):
    def backward(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        """The local rule would take a one-element shard of `a` for a constant, and leave out the roll."""
        along = self.along(grad.device, grad.shape)
        a = self._factors(grad).conj()
        back, grad = along.backwards, widened(grad)
        later = back.roll(a.expand(resized(a, along.dim, grad.shape[along.dim])))
        adjoint = back.recur(later, grad).to(grad.dtype)
        grad_a = grad_initial = None
        if "a" in self.needed:
            grad_a = adjoint * self._states(along).conj()
            grad_a = torch.where(along.continues, grad_a, 0) if self.initial is None else grad_a
        if "initial" in self.needed:
            shape = self._initial_shape(along)
            firsts = torch.where(along.continues, 0, a * adjoint)
            firsts = firsts if is_one(shape[along.dim]) else along.sum(firsts, shape[along.dim])
            grad_initial = summed_to(firsts, shape).reshape(self.initial.shape)
        return grad_a, adjoint, grad_initial


class Sum(Rule):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._sharded_expand(grad, self.flags, group=self.group, dim=self.dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(x=tangent, num_segments=self.result.shape[self.dim])


class Expand(Linear):
    inputs = ("values",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        count = self.values.shape[self.dim]
        return (OPS._sharded_sum(grad, self.flags, group=self.group, num_segments=count, dim=self.dim),)


class Exchange(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, sent=self.received, received=self.sent),)
