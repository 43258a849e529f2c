"""Private ops that move elements, for derivatives.

The adjoint of torch's gather adds floats atomically on a GPU, and its roll cannot be compiled for a length
that depends on data.
"""

from typing import Any

from torch import Tensor

from mmvram_kernels.interface import KernelChoice
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM, ALONG_FIRST
from mmvram_torch.ops.common.by_torch import check_along_dim, require_within, with_spec
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_count,
    check_tensor,
    check_vector,
    resized,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.index_values import entry, first_where
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.scatter.derivatives import Gather, GatherGrouped, Roll, ScatterSum

define(
    Op(
        schema="_roll(Tensor x, *, int shift, int dim) -> Tensor",
        check=check_along_dim(),
        planner=lambda spec, _: lambda _, x: x.roll(spec.shift, spec.dim).contiguous(),
        derivative=Roll,
        vmap=ALONG_DIM,
    )
)


def _gather(spec: Spec, backend: Backend, _: Shape, x: Tensor, index: Tensor) -> Tensor:
    require_within(backend, "index", index, x.shape[spec.dim])
    return x.index_select(spec.dim, index).contiguous()


define(
    Op(
        schema="_gather(Tensor x, Index index, *, int dim) -> Tensor",
        check=check_along_dim("index"),
        shape=lambda spec, x, index: resized(x, spec.dim, index.shape[0]),
        planner=with_spec(_gather),
        derivative=Gather,
        vmap=ALONG_DIM,
    )
)


def _check(call: Call) -> Spec:
    check_tensor("x", call.x, DATA_TYPES)
    check_tensor("index", call.index, INDEX_TYPES, call.x)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    return Spec(sum_dtype(call.x.dtype, None, None), ("x", "index", "size"), dim=dim)


def _shape(spec: Spec, x: Tensor, index: Tensor, size: Any) -> Shape:
    check_vector("index", index, x.shape[spec.dim], f"x along dim {spec.dim}")
    check_count("size", size)
    return resized(x, spec.dim, size)


def _explain(spec: Spec, x: Tensor, index: Tensor, size: int) -> None:
    if x.numel() and (i := first_where((index < 0) | (index >= size))) is not None:
        raise IndexError(f"index must be in [0, {size}), got {entry('index', index, i)}")


def _plan(spec: Spec, backend: Backend) -> Launch:
    types = spec.x.dtype.to_real(), spec.dtype.to_real(), spec.index.dtype
    scatter_sum = backend.plan("scatter.scatter_sum.plan_scatter_sum", *types, KernelChoice(), False)
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, index: Tensor, size: int) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel() == 0:
            return result.zero_()
        scatter_sum(*views(x, result), index)
        return result

    return launch


_SCHEMA = "_scatter_sum(Tensor x, Index index, *, SymInt size, int dim) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        derivative=ScatterSum,
        vmap=ALONG_DIM,
    )
)


def _check_grouped(call: Call) -> Spec:
    return check_along_dim("index")(Call(x=call.x, index=call.index, dim=0))


def _plan_grouped(spec: Spec, _: Backend) -> Launch:
    return lambda _, x, index: OPS.segmented_expand(x, index=index)


# A gather whose adjoint need not group the index: it has its groups, or with no offsets its inverse.
_SCHEMA = "_gather_grouped(Tensor x, Index index, Index order, Index? offsets=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check_grouped,
        shape=lambda _, x, index: resized(x, 0, index.shape[0]),
        planner=_plan_grouped,
        derivative=GatherGrouped,
        vmap=ALONG_FIRST,
    )
)
