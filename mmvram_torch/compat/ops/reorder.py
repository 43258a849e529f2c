"""A permutation and its inverse. Each is the other's adjoint, so a backward pass adds nothing up."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.rules import Linear


@define("_reorder", "Tensor x, Tensor index, *, int dim, bool inverse")
def reorder(launch: bool, x: Tensor, index: Tensor, *, dim: int, inverse: bool) -> Tensor:
    if not launch:
        return x.new_empty(x.shape)
    if inverse:
        index = torch.empty_like(index).scatter_(0, index, torch.arange(len(index), device=index.device))
    return x.index_select(dim, index).contiguous()


class Reorder(Linear, of="_reorder"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, inverse=not self.inverse),)
