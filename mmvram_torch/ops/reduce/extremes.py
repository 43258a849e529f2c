"""The backward of max and min, in two passes: each segment's gradient is shared among its ties."""

import torch
from torch import Tensor

from mmvram_kernels.interface import Prologue, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import has_work, plan_temporary_totals
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, wrap_dim
from mmvram_torch.ops.common.groups import with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    explain_per_segment,
    plan_offsets,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import plan_views, result_type


def _check(call: Call) -> Spec:
    for name in ("x", "extremes", "grad"):
        check_tensor(name, getattr(call, name), FLOATS, call.x)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    descriptor = choose(call, call.x)
    wrap_dim(call.grad, dim, allow_scalar=False, name="grad")
    return Spec(
        call.x.dtype, ("x", descriptor.name, "order", "extremes", "grad"), dim=dim, descriptor=descriptor
    )


def _shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, extremes: Tensor, grad: Tensor
) -> Shape:
    check_shape("extremes", extremes, shape_per_segment(spec, x, segments, order, grad.shape[spec.dim]))
    check_shape("grad", grad, extremes.shape)
    return x.shape


def _explain(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, extremes: Tensor, grad: Tensor
) -> None:
    explain_per_segment(spec, x, segments, order, grad.shape[spec.dim])


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, (index, offsets_of) = spec.dim, plan_offsets(backend, spec.descriptor)
    ties = Prologue("1 if tie", spec.x.dtype, p=spec.extremes.dtype)
    count_ties = plan_temporary_totals(backend, ties, index)
    shares = ties._replace(formula="q if tie", q=ties.dtype)
    share_out = backend.plan("reduce.expand.plan_expand", shares, spec.dtype, index)
    views = plan_views(dim, spec.x, spec.extremes, spec.grad, result_type(spec, spec.x.rank))

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, extremes: Tensor, grad: Tensor
    ) -> Tensor:
        result, count = spec.allocate(x, shape), grad.shape[dim]
        if has_work(backend, spec.descriptor, segments, result, dim, count):
            (source, p, gradient, target) = views(x, extremes, grad, result)
            offsets = offsets_of(segments, count)
            source = through(source, order)
            target = through(target, order)
            q = count_ties(offsets, source, None, p)
            torch.div(gradient.strided(), counts := q.strided(), out=counts)
            share_out(target, offsets, source, None, p, q)
        return result

    return launch


define(
    Op(
        schema=f"_extreme_backward(Tensor x, Tensor extremes, Tensor grad, {SEGMENT_ARGUMENTS}, *, "
        f"int dim=0, {GROUP_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, lambda spec, *operands: operands[-1].shape[spec.dim]),
        explain=_explain,
        vmap=ALONG_DIM,
    )
)
