"""Derivatives of scaled deviations and of normalization. Each one's Jacobian in x is symmetric."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import may_be_differentiated
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import SegmentRule, sum_of, widened


class ScaledDeviations(SegmentRule):
    inputs = ("x", "scales")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        grad_scales = None
        if "scales" in self.needed:
            deviations = self.again(x=widened(self.x), scales=torch.ones_like(self.scales))
            grad_scales = self.along(grad.device).sum(deviations * grad, self.scales.shape[self.dim])
        return self.again(x=grad) if "x" in self.needed else None, grad_scales

    def forward(self, x: Tensor | None, scales: Tensor | None) -> Tensor:
        return sum_of(
            None if x is None else self.again(x=x), None if scales is None else self.again(scales=scales)
        )


class Normalize(SegmentRule):
    def keeps(self) -> tuple[str, ...]:
        return ("x",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        if may_be_differentiated():
            return (self.forward(grad),)
        along, numbers = self.along(grad.device), {"eps": self.eps, "correction": self.correction}
        return (OPS._normalize_backward(self.x, grad, **along.given, dim=along.dim, **numbers),)

    def forward(self, tangent: Tensor) -> Tensor:
        """In fp64, as in the kernels."""
        along = self.along(tangent.device)
        x, tangent = along.covered(self.x.double()), along.covered(tangent.double())
        counts = along.totals(along.broadcast(x.new_ones(x.shape[along.dim])))
        is_outside = counts == 0
        freedom = (counts - self.correction).where(counts > self.correction, torch.nan)
        counts, freedom = counts.masked_fill(is_outside, 1), freedom.masked_fill(is_outside, 1)
        deviations = x - along.totals(x) / counts
        padded = (along.totals(deviations.square()) / freedom + self.eps).masked_fill(is_outside, 1)
        slopes = along.totals(tangent * deviations) / freedom / padded
        return (tangent - along.totals(tangent) / counts - deviations * slopes) * padded.rsqrt()
