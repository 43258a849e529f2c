"""Derivatives of `compress`, of its adjoint, of `sort` and `topk`, and of `top_p`."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import Linear


class Compress(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        mask = self.mask if "mask" in self.arguments else OPS.diff(self.mask_hat) != 0
        return (OPS._uncompress(grad, mask, dim=self.arguments.get("dim", 0)),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(x=tangent, size=self.result.shape[self.arguments.get("dim", 0)])


class Uncompress(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS.compress(grad, self.mask, dim=self.dim, size=self.x.shape[self.dim]),)


class Choice(Rule):
    """Each value passes its gradient to the element at its position."""

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        if not self.x.shape:
            return (grad,)
        dim = self.dim % len(self.x.shape)
        return (OPS._put(self._flat(grad), self._flat(self.result_1), size=self.x.shape[dim], dim=dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        if not self.x.shape:
            return tangent
        return OPS._take(tangent, self._flat(self.result_1), dim=self.dim).view(self.result.shape)

    def _flat(self, chosen: Tensor) -> Tensor:
        """With x's rank: each segment's k follow one another."""
        rank = len(self.x.shape)
        return chosen.flatten(self.dim % rank, self.dim % rank + chosen.dim() - rank)


class TopP(Rule):
    inputs = ("logits",)

    def keeps(self) -> tuple[str, ...]:
        return ("result",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.forward(grad),)

    def forward(self, tangent: Tensor) -> Tensor:
        return torch.where(self.result == -torch.inf, 0, tangent)
