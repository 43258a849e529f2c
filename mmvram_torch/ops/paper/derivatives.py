"""Derivatives of the paper's steps and scans. They are linear, and their adjoints use the fused ops."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.rules import Linear, sum_of, widened
from mmvram_torch.ops.paper.support import PAPERS_S


class _Blockwise(Linear):
    def firsts(self, like: Tensor) -> Tensor:
        """Marks each block's first element."""
        return torch.arange(like.shape[0], device=like.device) % (self.s or PAPERS_S) == 0


def _upwards(grad: Tensor, flags: Tensor | None = None) -> Along:
    return Along({} if flags is None else {"flags": flags}, grad.shape, 0, grad.device, reverse=True)


def _only(marks: Tensor, grad: Tensor, otherwise: Any = 0) -> Tensor:
    return torch.where(_upwards(grad).broadcast(marks), grad, otherwise)


class WholeScan(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (_upwards(grad, self.arguments.get("flags")).scan(widened(grad, self.x.dtype)),)


class WholeDiff(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (grad - _upwards(grad).previous(grad, 0),)


class TileScan(_Blockwise):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (_upwards(grad, self.firsts(grad)).scan(widened(grad, self.x.dtype)),)


class TileDiff(_Blockwise):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (grad - _upwards(grad, self.firsts(grad)).previous(grad, 0),)


class CarryAdd(_Blockwise):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        firsts = self.firsts(grad)
        heads = firsts | self.flags.bool() if "flags" in self.arguments else firsts
        return (_only(firsts, _upwards(grad, heads).scan(widened(grad)), grad),)


class UpdateFirstSegment(CarryAdd):
    inputs = ("z",)


class Revspec(_Blockwise):
    inputs = ("x_bar",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        firsts = self.firsts(grad)
        rises = OPS.diff(self.f_bar) != 0
        reverted = _only(rises, _upwards(grad, firsts | rises).scan(widened(grad)))
        return (grad - _upwards(grad, firsts).previous(reverted, 0),)


class DiffFix(_Blockwise):
    inputs = ("differences", "x")

    def backward(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, -_upwards(grad).previous(_only(self.firsts(grad), grad), 0)

    def forward(self, differences: Tensor | None, x: Tensor | None) -> Tensor:  # type: ignore[override]
        zeros = None if x is None else x.new_zeros(x.shape, dtype=self.result.dtype)
        return sum_of(differences, None if x is None else self.again(differences=zeros, x=x)).clone()


class GatherSpmv(Linear):
    inputs = ("z_hat",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS.segmented_sum(grad, ids=self.crow[1:], num_segments=self.z_hat.shape[0] + 1)[1:],)


class Revert(Rule):
    inputs = ("x_hat", "w")

    def backward(self, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        if "w" not in self.needed:
            return grad, None
        earlier = self.f_hat.long() - (self.f_hat[:1].long() + 1)
        return grad, -OPS.segmented_sum(grad, index=earlier, num_segments=self.w.shape[0], dim=0)

    def forward(self, x_hat: Tensor | None, w: Tensor | None) -> Tensor:
        return sum_of(
            x_hat, None if w is None else self.again(x_hat=w.new_zeros(self.x_hat.shape), w=w)
        ).clone()
