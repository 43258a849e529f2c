"""The variances of `segmented_reduce`, and `_scaled_deviations`, in which their derivatives are written."""

import math
from typing import Any

from torch import Tensor

from mmvram_kernels.interface import Moments, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import has_work
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, resized, working_dtype, wrap_dim
from mmvram_torch.ops.common.gather import gathered, has_elements
from mmvram_torch.ops.common.groups import plan_by_index, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    explain_per_segment,
    plan_offsets,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.variance_derivatives import ScaledDeviations


def check_not_negative(name: str, number: Any) -> None:
    """It may be symbolic."""
    if isinstance(number, complex):
        raise TypeError(f"{name} must be real, got {number}")
    if isinstance(number, int | float) and not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {number}")


def plan_variance(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    if descriptor.name == "index":
        return plan_by_index(spec, backend, plan_variance, stated_count)
    index, offsets_of = plan_offsets(backend, descriptor)
    moments = Moments(spec.reduce, spec.dtype, None, index, spec.gather is not None)
    reduce = backend.plan("reduce.moments.plan_moments", moments)
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Any, _: Any, gather: Any, *numbers: Any
    ) -> Tensor:
        (filler, correction), count = numbers, shape[dim]
        filler = math.nan if filler is None else float(filler)
        if not has_elements(spec, backend, x, segments, gather, count):
            count = descriptor.segment_count(backend, segments) if count is None else count
            return x.new_full(resized(x, dim, count), filler)
        offsets = offsets_of(segments, count)
        result = spec.allocate(x, resized(x, dim, offsets.numel() - 1))
        if result.numel():
            source, target = views(x, result)
            reduce(target, offsets, gathered(source, gather, order), None, float(correction), filler)
        return result

    return launch


def _check(call: Call) -> Spec:
    check_tensor("x", call.x, FLOATS)
    check_tensor("scales", call.scales, FLOATS, call.x)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    wrap_dim(call.scales, dim, allow_scalar=False, name="scales")
    descriptor = choose(call, call.x)
    return Spec(call.x.dtype, ("x", descriptor.name, "order", "scales"), dim=dim, descriptor=descriptor)


def _shape(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, scales: Tensor) -> Shape:
    check_shape("scales", scales, shape_per_segment(spec, x, segments, order, scales.shape[spec.dim]))
    return x.shape


def _explain(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, scales: Tensor) -> None:
    explain_per_segment(spec, x, segments, order, scales.shape[spec.dim])


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, (index, offsets_of), wide = (
        spec.dim,
        plan_offsets(backend, spec.descriptor),
        working_dtype(spec.dtype),
    )
    scale = backend.plan("reduce.moments.plan_moments", Moments("scaled deviations", spec.dtype, wide, index))
    views = plan_views(dim, spec.x, spec.scales, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, scales: Tensor) -> Tensor:
        result, count = spec.allocate(x, shape), scales.shape[dim]
        if has_work(backend, spec.descriptor, segments, result, dim, count):
            source, factors, target = views(x, scales.to(wide).contiguous(), result)
            scale(through(target, order), offsets_of(segments, count), through(source, order), factors, 0, 0)
        return result

    return launch


# Each element's distance from its segment's mean, times that segment's scale.
define(
    Op(
        schema=f"_scaled_deviations(Tensor x, Tensor scales, {SEGMENT_ARGUMENTS}, *, int dim=0, "
        f"{GROUP_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, lambda spec, *operands: operands[-1].shape[spec.dim]),
        explain=_explain,
        derivative=ScaledDeviations,
        vmap=ALONG_DIM,
    )
)
