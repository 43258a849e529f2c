"""Derivatives of the reductions, of softmax and of expansion."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import may_be_differentiated
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.rules import PRODUCT, Linear, SegmentRule, widened


class Sum(Linear):
    dim = 0
    """The paper's sum has no such argument."""

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.along(grad.device).expand(grad),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.along(tangent.device).sum(
            tangent, self.result.shape[self.dim], out_dtype=self.result.dtype, **self.exactness
        )


class Expand(SegmentRule):
    inputs = ("values",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.along(grad.device, grad.shape).sum(grad, self.values.shape[self.dim]),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.along(tangent.device, self.result.shape).expand(tangent)


class Reduce(SegmentRule):
    """Elements that tie for the max or min share its derivative equally, as in `torch.amax`."""

    def keeps(self) -> tuple[str, ...]:
        return {"prod": ("x",), "logsumexp": ("x",), "max": ("x", "result"), "min": ("x", "result")}.get(
            self.reduce, ()
        )

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        along = self.along(grad.device)
        if self.reduce == "sum":
            return (along.expand(grad),)
        if self.reduce == "mean":
            return (along.expand((widened(grad) / self._lengths(along)).to(grad.dtype)),)
        if self.reduce in ("prod", "logsumexp"):
            return (along.expand(grad) * self._slopes(along).conj(),)
        if not may_be_differentiated():
            return (OPS._extreme_backward(self.x, self.result, grad, **along.given, dim=along.dim),)
        ties, counts = self._ties(along)
        return (torch.where(ties, along.expand(widened(grad) / counts), 0),)

    def forward(self, tangent: Tensor) -> Tensor:
        along = self.along(tangent.device)
        tangent = widened(tangent)
        count = self.result.shape[self.dim]
        if self.reduce == "sum":
            return along.sum(tangent, count)
        if self.reduce == "mean":
            return along.sum(tangent, count) / self._lengths(along)
        if self.reduce in ("prod", "logsumexp"):
            return along.sum(tangent * self._slopes(along), count)
        ties, counts = self._ties(along)
        return along.sum(torch.where(ties, tangent, 0), count) / counts

    def _lengths(self, along: Along) -> Tensor:
        lengths = OPS.to_lengths(**along.given, num_segments=self.result.shape[self.dim])
        return along.broadcast(lengths.clamp(min=1))

    def _slopes(self, along: Along) -> Tensor:
        """The derivative of each segment's result by each of its elements."""
        if self.reduce == "logsumexp":
            # A segment that is all -inf has no softmax. It is masked out, so its slopes are 0.
            x = widened(self.x)
            counts = along.sum(x != -torch.inf, self.result.shape[self.dim], out_dtype=torch.float32)
            is_masked = along.expand(counts == 0)
            softmax = OPS.segmented_softmax(x.masked_fill(is_masked, 0), **along.given, dim=along.dim)
            return softmax.masked_fill(is_masked, 0)
        x = widened(self.x, PRODUCT)
        return along.scan(x, op="prod", exclusive=True) * along.backwards.scan(x, op="prod", exclusive=True)

    def _ties(self, along: Along) -> tuple[Tensor, Tensor]:
        x = self.x.detach()
        ties = (x == along.expand(self.result.detach())) | x.isnan()
        return ties, along.sum(ties, self.result.shape[self.dim]).clamp(min=1)


class Softmax(SegmentRule):
    def keeps(self) -> tuple[str, ...]:
        return ("result",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        along = self.along(grad.device)
        if not may_be_differentiated():
            return (OPS._softmax_backward(grad, self.result, **along.given, dim=along.dim, log=self.log),)
        if not self.log:  # its Jacobian is symmetric
            return (self.forward(grad),)
        grad = widened(grad)
        return (along.covered(grad - widened(self.result).exp() * along.totals(grad)),)

    def forward(self, tangent: Tensor) -> Tensor:
        along = self.along(tangent.device)
        tangent = widened(tangent)
        y = widened(self.result)
        centred = along.covered(tangent - along.totals(tangent * (y.exp() if self.log else y)))
        return centred if self.log else y * centred
