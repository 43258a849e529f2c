"""`segmented_softmax`, and its backward pass."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels import interface
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import BY_SEQUENCE
from mmvram_torch.ops.common.by_offsets import bounds_of_each, has_work
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, wrap_dim
from mmvram_torch.ops.common.groups import GROUPS, any_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    aligned_flags,
    choose,
    explain_per_element,
    flags_of_one_line,
    plan_boundaries,
    shape_per_element,
)
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.derivatives import Softmax

_ARGUMENTS = f"{SEGMENT_ARGUMENTS}, *, int dim=0, bool log=False, {GROUP_ARGUMENTS}"


def _check(call: Call) -> Spec:
    check_tensor("x", call.x, FLOATS)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    descriptor = choose(call, call.x, per_sequence=True)
    return Spec(call.x.dtype, ("x", descriptor.name, "order"), dim=dim, descriptor=descriptor)


def _plan_as_one_line(spec: Spec, name: str) -> Launch:
    """With flags for each sequence, the sequences are laid end to end, and each starts a segment."""

    def launch(shape: Shape, x: Tensor, flags: Tensor, _: None, *others: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel():
            lines = (tensor.movedim(spec.dim, -1).reshape(-1) for tensor in (x, *others))
            heads = flags_of_one_line(aligned_flags(flags, x.shape), spec.dim)
            by_sequence = result.movedim(spec.dim, -1)
            by_sequence.copy_(getattr(OPS, name)(*lines, flags=heads, log=spec.log).view(by_sequence.shape))
        return result

    return launch


def plan_few_offsets(spec: Spec, backend: Backend) -> tuple[torch.dtype, Callable[[Tensor, int], Tensor]]:
    """Each segment takes a row of temporaries, so empty ones must not outnumber the n elements."""
    index, offsets_of = plan_boundaries(backend, spec.descriptor)

    def few_offsets(segments: Tensor, n: int) -> Tensor:
        offsets = offsets_of(segments, None)
        if offsets.numel() <= n + 1:
            return offsets
        backend.plan("segments.indices.plan_check_order")(offsets)
        return bounds_of_each(offsets, n)

    return index, few_offsets


def _plan(spec: Spec, backend: Backend) -> Launch:
    """For the backward pass too, whose last operand is y."""
    y_type = [spec.y] if "y" in spec.operands else []
    if spec.descriptor.per_sequence:
        return _plan_as_one_line(spec, "_softmax_backward" if y_type else "segmented_softmax")
    index, offsets_of = plan_few_offsets(spec, backend)
    types = interface.Softmax(spec.x.dtype, spec.y.dtype if y_type else None, index, spec.log)
    softmax = backend.plan("reduce.softmax.plan_softmax", types)
    views = plan_views(spec.dim, spec.x, *y_type, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, *y: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if has_work(backend, spec.descriptor, segments, result, spec.dim, None):
            source, *outputs, target = [interface.through(view, order) for view in views(x, *y, result)]
            offsets = offsets_of(segments, target.n)
            if offsets.numel() == 1:  # every id is -1
                return result.zero_()
            softmax(target, offsets, source, outputs[0] if y else None)
        return result

    return launch


SEGMENTED_SOFTMAX = define(
    Op(
        schema=f"segmented_softmax(Tensor x, {_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=shape_per_element,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        derivative=Softmax,
        vmap=BY_SEQUENCE,
        bundle=GROUPS,
        jagged=("x", jagged.per_element),
    )
)


def _check_backward(call: Call) -> Spec:
    """x is the gradient of the result y."""
    spec = _check(call)
    check_tensor("y", call.y, FLOATS, call.x)
    return Spec(call.y.dtype, (*spec.operands, "y"), dim=spec.dim, descriptor=spec.descriptor)


def _backward_shape(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, y: Tensor) -> Shape:
    check_shape("y", y, x.shape)
    return shape_per_element(spec, x, segments, order)


define(
    Op(
        schema=f"_softmax_backward(Tensor x, Tensor y, {_ARGUMENTS}) -> Tensor",
        check=_check_backward,
        shape=_backward_shape,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        vmap=BY_SEQUENCE,
    )
)
