"""`segmented_normalize`, and its backward pass."""

from typing import Any

from torch import Tensor

from mmvram_kernels.interface import Moments, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import has_work
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, wrap_dim
from mmvram_torch.ops.common.groups import GROUPS, any_count, with_groups
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, choose, explain_per_element, shape_per_element
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.softmax import plan_few_offsets
from mmvram_torch.ops.reduce.variance import check_not_negative
from mmvram_torch.ops.reduce.variance_derivatives import Normalize

_ARGUMENTS = f"{SEGMENT_ARGUMENTS}, *, int dim=0, float eps=1e-05, Scalar correction=0, {GROUP_ARGUMENTS}"


def _check(call: Call) -> Spec:
    """Only the backward pass has `grad`."""
    check_tensor("x", call.x, FLOATS)
    if hasattr(call, "grad"):
        check_tensor("grad", call.grad, FLOATS, call.x)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    descriptor = choose(call, call.x)
    operands = "x", descriptor.name, "order", "eps", "correction", *("grad",) * hasattr(call, "grad")
    return Spec(call.x.dtype, operands, dim=dim, descriptor=descriptor)


def _shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Any, eps: Any, correction: Any, *grad: Tensor
) -> Shape:
    check_not_negative("eps", eps)
    check_not_negative("correction", correction)
    if grad:
        check_shape("grad", grad[0], x.shape)
    return shape_per_element(spec, x, segments, order)


def _plan(spec: Spec, backend: Backend) -> Launch:
    grad_type = [spec.grad] if "grad" in spec.operands else []
    index, offsets_of = plan_few_offsets(spec, backend)
    moments = Moments(
        "gradient" if grad_type else "normalized", spec.dtype, spec.dtype if grad_type else None, index
    )
    normalize = backend.plan("reduce.moments.plan_moments", moments)
    views = plan_views(spec.dim, spec.x, *grad_type, result_type(spec, spec.x.rank))

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Any, eps: float, correction: float, *grad: Tensor
    ) -> Tensor:
        result = spec.allocate(x, shape)
        if has_work(backend, spec.descriptor, segments, result, spec.dim, None):
            offsets = offsets_of(segments, shape[spec.dim])
            if offsets.numel() == 1:  # every id is -1
                return result.zero_()
            # The gradient of a sum is an expanded number, and kernels are quickest on contiguous rows.
            tensors = x, *(each.to(x.dtype).contiguous() for each in grad), result
            source, *gradient, target = [through(view, order) for view in views(*tensors)]
            normalize(target, offsets, source, gradient[0] if grad else None, float(correction), float(eps))
        return result

    return launch


SEGMENTED_NORMALIZE = define(
    Op(
        schema=f"segmented_normalize(Tensor x, {_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        derivative=Normalize,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", jagged.per_element),
    )
)

define(
    Op(
        schema=f"_normalize_backward(Tensor x, Tensor grad, {_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        vmap=ALONG_DIM,
    )
)
