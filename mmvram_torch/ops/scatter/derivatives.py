"""Derivatives of the private ops that move elements by index."""

from torch import Tensor

from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import Linear


class Roll(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, shift=-self.shift),)


class Gather(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._scatter_sum(grad, self.index, size=self.x.shape[self.dim], dim=self.dim),)


class ScatterSum(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._gather(grad, self.index, dim=self.dim),)


class GatherGrouped(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        if self.offsets is None:
            return (OPS._gather_grouped(grad, self.order, self.index),)
        return (OPS.segmented_sum(grad, order=self.order, offsets=self.offsets),)
