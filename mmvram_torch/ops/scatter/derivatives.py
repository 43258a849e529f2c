"""Derivatives of the ops that move elements by index: compress, revert, and the private ones."""

from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.ops.common.rules import OPS, Linear, sum_of


class Compress(Linear, of="compress paper_compress paper_compress_gather"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        mask = self.mask if "mask" in self.arguments else OPS.diff(self.mask_hat) != 0
        return (OPS._uncompress(grad, mask, dim=self.arguments.get("dim", 0)),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(x=tangent, size=self.result.shape[self.arguments.get("dim", 0)])


class Uncompress(Linear, of="_uncompress"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS.compress(grad, self.mask, dim=self.dim, size=self.x.shape[self.dim]),)


class Revert(Rule, of="revert"):
    inputs = ("x_hat", "w")

    def backward(self, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        if "w" not in self.needed:
            return grad, None
        earlier = self.f_hat.long() - self.f_hat[:1].long()
        return grad, -OPS._scatter_sum(grad, earlier, size=self.w.shape[0] + 1, dim=0)[1:]

    def forward(self, x_hat: Tensor | None, w: Tensor | None) -> Tensor:
        return sum_of(
            x_hat, None if w is None else self.again(x_hat=w.new_zeros(self.x_hat.shape), w=w)
        ).clone()


class Roll(Linear, of="_roll"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, shift=-self.shift),)


class Gather(Linear, of="_gather"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._scatter_sum(grad, self.index, size=self.x.shape[self.dim], dim=self.dim),)


class ScatterSum(Linear, of="_scatter_sum"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._gather(grad, self.index, dim=self.dim),)
