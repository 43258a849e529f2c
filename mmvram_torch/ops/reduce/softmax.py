"""`segmented_softmax`, and its backward in two passes."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import Prologue, accumulator, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import BY_SEQUENCE
from mmvram_torch.ops.common.by_offsets import bounds_of_each, has_work, plan_temporary_totals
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


def _plan_offsets(spec: Spec, backend: Backend) -> tuple[torch.dtype, Callable[[Tensor, int], Tensor]]:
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
    if spec.descriptor.per_sequence:
        return _plan_as_one_line(spec, "segmented_softmax")
    index, offsets_of = _plan_offsets(spec, backend)
    dtype = spec.dtype
    wide = accumulator(spec.dtype)
    peaks_of = plan_temporary_totals(backend, Prologue("x", dtype), index, "max")
    sums_of = plan_temporary_totals(backend, Prologue("exp(x - p)", dtype, p=wide), index)
    take_log = (
        backend.plan("reduce.finish.plan_finish", wide, wide, index, "log(total)") if spec.log else None
    )
    prologue = Prologue("x - p - q" if spec.log else "exp(x - p) / q", dtype, p=wide, q=wide)
    expand = backend.plan("reduce.expand.plan_expand", prologue, dtype, index)
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None) -> Tensor:
        result = spec.allocate(x, shape)
        if has_work(backend, spec.descriptor, segments, result, spec.dim, None):
            source, target = (through(view, order) for view in views(x, result))
            offsets = offsets_of(segments, target.n)
            if offsets.numel() == 1:  # every id is -1
                return result.zero_()
            peaks = peaks_of(offsets, source)
            sums = sums_of(offsets, source, None, peaks)
            if take_log:
                take_log(sums, sums, offsets, None, 0)
            expand(target, offsets, source, None, peaks, sums)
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


def _plan_backward(spec: Spec, backend: Backend) -> Launch:
    if spec.descriptor.per_sequence:
        return _plan_as_one_line(spec, "_softmax_backward")
    (index, offsets_of), x, y = _plan_offsets(spec, backend), spec.x.dtype, spec.y.dtype
    summed = Prologue("x", x) if spec.log else Prologue("x * y", x, y)
    sums_of = plan_temporary_totals(backend, summed, index)
    prologue = Prologue("x - exp(y) * p" if spec.log else "y * (x - p)", x, y, summed.dtype)
    expand = backend.plan("reduce.expand.plan_expand", prologue, y, index)
    views = plan_views(spec.dim, spec.x, spec.y, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, y: Tensor) -> Tensor:
        result = spec.allocate(y, shape)
        if has_work(backend, spec.descriptor, segments, result, spec.dim, None):
            grad, outputs, target = (through(view, order) for view in views(x, y, result))
            offsets = offsets_of(segments, target.n)
            if offsets.numel() == 1:
                return result.zero_()
            sums = sums_of(offsets, grad) if spec.log else sums_of(offsets, grad, outputs)
            expand(target, offsets, grad, outputs, sums, None)
        return result

    return launch


define(
    Op(
        schema=f"_softmax_backward(Tensor x, Tensor y, {_ARGUMENTS}) -> Tensor",
        check=_check_backward,
        shape=_backward_shape,
        planner=with_groups(_plan_backward, any_count),
        explain=explain_per_element,
        vmap=BY_SEQUENCE,
    )
)
