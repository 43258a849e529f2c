"""A permutation and its inverse. Each is the other's adjoint, so a backward pass adds nothing up.

Only saved programs call it.
"""

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import check_along_dim, require_within, with_spec
from mmvram_torch.ops.common.checks import check_vector
from mmvram_torch.ops.common.rules import Linear


def _shape(spec: Spec, x: Tensor, index: Tensor) -> Shape:
    check_vector("index", index, x.shape[spec.dim], f"x along dim {spec.dim}")
    return x.shape


def _reorder(spec: Spec, backend: Backend, _: Shape, x: Tensor, index: Tensor) -> Tensor:
    require_within(backend, "index", index, n := x.shape[spec.dim])
    if spec.inverse:
        index = index.new_full((n,), n).scatter_(
            0, index, torch.arange(n, dtype=index.dtype, device=index.device)
        )
        require_within(backend, "the inverse of index", index, n)
    return x.index_select(spec.dim, index).contiguous()


class Reorder(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, inverse=not self.inverse),)


_SCHEMA = "_reorder(Tensor x, Index index, *, int dim, bool inverse) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=check_along_dim("index"),
        shape=_shape,
        planner=with_spec(_reorder),
        derivative=Reorder,
        vmap=ALONG_DIM,
    )
)
