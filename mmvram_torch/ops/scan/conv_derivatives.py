"""Derivatives of the causal convolution."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import may_be_differentiated
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.rules import SegmentRule, sum_of, widened

Gradients = tuple[Tensor | None, Tensor | None, Tensor | None]


class Conv(SegmentRule):
    inputs = ("x", "weight", "bias")

    def keeps(self) -> tuple[str, ...]:
        return ("x", "weight") if "weight" in self.wanted else ("weight",)

    def backward(self, grad: Tensor) -> Gradients:
        along = self.along(grad.device)
        return (self._by_ops if may_be_differentiated() else self._in_one_step)(grad, along)

    def _in_one_step(self, grad: Tensor, along: Along) -> Gradients:
        x = self.x if "weight" in self.needed else None
        out_dtype = self.x.dtype if "x" in self.needed else None
        grad_x, sums = OPS._conv_gradients(
            grad, x, self.weight, **along.given, dim=along.dim, out_dtype=out_dtype
        )
        if self.bias is None or self.bias.dtype == self.weight.dtype:  # one conversion serves both
            sums = sums.to(self.weight.dtype)
        return grad_x, sums[:-1].T, sums[-1]

    def _by_ops(self, grad: Tensor, along: Along) -> Gradients:
        """Shifted sums, which can be differentiated again. A missing term is dropped, not multiplied by 0."""
        back, taps = along.backwards, widened(self.weight).unbind(1)
        later = upstream = along.covered(widened(grad))
        is_read = back.scan_of_true(exclusive=False)
        terms, grad_taps = [], []
        for lag, tap in enumerate(reversed(taps)):
            if lag:
                later, is_read = back.previous(later, 0), back.previous(is_read, False)
            if "x" in self.needed:
                terms.append(torch.where(is_read, tap * later, 0))
            if "weight" in self.needed:
                grad_taps.append(summed_to(torch.where(is_read, self.x, 0) * later, tap.shape))
        return (
            sum_of(*terms) if terms else None,
            torch.stack(grad_taps[::-1], 1) if grad_taps else None,
            upstream,
        )

    def forward(self, x: Tensor | None, weight: Tensor | None, bias: Tensor | None) -> Tensor:
        along = self.along(self.weight.device)
        return sum_of(
            None if x is None else self.again(x=x, weight=widened(self.weight), bias=None),
            None if weight is None else self.again(weight=widened(weight), bias=None),
            None if bias is None else along.covered(bias.expand(self.x.shape)).contiguous(),
        )
