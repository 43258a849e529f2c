"""Derivatives of the paper's steps and scans. They are linear, and their adjoints use the fused ops."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.rules import OPS, Linear, sum_of, widened
from mmvram_torch.ops.paper.support import PAPERS_S


class _Blockwise(Linear):
    def firsts(self, like: Tensor) -> Tensor:
        """Marks each block's first element."""
        return torch.arange(like.shape[0], device=like.device) % (self.s or PAPERS_S) == 0


def _upwards(grad: Tensor, flags: Tensor | None = None) -> Along:
    return Along({} if flags is None else {"flags": flags}, grad.shape, 0, grad.device, reverse=True)


def _only(marks: Tensor, grad: Tensor, otherwise: Any = 0) -> Tensor:
    return torch.where(_upwards(grad).broadcast(marks), grad, otherwise)


class Scan(Linear, of="paper_scan paper_sscr paper_block_segmented_scan"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (_upwards(grad, self.arguments.get("flags")).scan(widened(grad, self.x.dtype)),)


class Diff(Linear, of="paper_diff"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (grad - _upwards(grad).previous(grad, 0),)


class TileScan(_Blockwise, of="paper_tile_scan"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (_upwards(grad, self.firsts(grad)).scan(widened(grad, self.x.dtype)),)


class TileDiff(_Blockwise, of="paper_tile_diff"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (grad - _upwards(grad, self.firsts(grad)).previous(grad, 0),)


class CarryAdd(_Blockwise, of="paper_carry_add"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        firsts = self.firsts(grad)
        heads = firsts | self.flags.bool() if "flags" in self.arguments else firsts
        return (_only(firsts, _upwards(grad, heads).scan(widened(grad)), grad),)


class UpdateFirstSegment(CarryAdd, of="paper_update_first_segment"):
    inputs = ("z",)


class Revspec(_Blockwise, of="paper_revspec"):
    inputs = ("x_bar",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        firsts, rises = self.firsts(grad), OPS.diff(self.f_bar) != 0
        reverted = _only(rises, _upwards(grad, firsts | rises).scan(widened(grad)))
        return (grad - _upwards(grad, firsts).previous(reverted, 0),)


class DiffFix(_Blockwise, of="paper_diff_fix"):
    inputs = ("differences", "x")

    def backward(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, -_upwards(grad).previous(_only(self.firsts(grad), grad), 0)

    def forward(self, differences: Tensor | None, x: Tensor | None) -> Tensor:  # type: ignore[override]
        zeros = None if x is None else x.new_zeros(x.shape, dtype=self.result.dtype)
        return sum_of(differences, None if x is None else self.again(differences=zeros, x=x)).clone()


class GatherSpmv(Linear, of="paper_gather_spmv"):
    inputs = ("z_hat",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS.segmented_sum(grad, ids=self.crow[1:], num_segments=self.z_hat.shape[0] + 1)[1:],)
