"""A permutation and its inverse. Each is the other's adjoint, so a backward pass adds nothing up."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Op, Shape, Spec, Tags, nothing_to_explain
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import check_along_dim, with_spec
from mmvram_torch.ops.common.checks import same_shape
from mmvram_torch.ops.common.rules import Linear


def _reorder(spec: Spec, _: Backend, __: Shape, x: Tensor, index: Tensor) -> Tensor:
    if spec.inverse:
        index = torch.empty_like(index).scatter_(0, index, torch.arange(len(index), device=index.device))
    return x.index_select(spec.dim, index).contiguous()


class Reorder(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, inverse=not self.inverse),)


_SCHEMA = "_reorder(Tensor x, Tensor index, *, int dim, bool inverse) -> Tensor"
define(
    Op(
        _SCHEMA,
        Tags.NONE,
        check_along_dim("index"),
        same_shape,
        with_spec(_reorder),
        nothing_to_explain,
        Reorder,
        ALONG_DIM,
    )
)
