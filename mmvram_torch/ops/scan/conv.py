"""`segmented_conv`, and `_conv_gradients`, which is its backward pass in one step and has no derivative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, ScanMode, view_of
from mmvram_kernels.memory import empty, repeated
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import (
    FLOATS,
    check_shape,
    check_tensor,
    check_vector,
    differ,
    working_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.groups import GROUPS, any_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    explain_per_element,
    plan_segments,
    shape_per_element,
)
from mmvram_torch.ops.common.views import plan_views
from mmvram_torch.ops.scan.conv_derivatives import Conv


def _check_data(name: str, data: Tensor, call: Call) -> dict[str, Any]:
    """Checks what the two ops share, and gives the facts of their `Spec`."""
    check_tensor(name, data, FLOATS)
    check_tensor("weight", call.weight, FLOATS, data)
    if data.dim() < 2:
        raise ValueError(f"{name} must be [n, ..., channels], got shape {tuple(data.shape)}")
    if (dim := wrap_dim(data, call.dim, name=name)) == data.dim() - 1:
        raise ValueError(f"dim must not be the last dimension, which holds the channels, got {call.dim}")
    if call.weight.dim() != 2:
        raise ValueError(
            f"weight must be [channels, width], got shape {tuple(call.weight.shape)}; "
            "for that of a depthwise nn.Conv1d, give weight.squeeze(1)"
        )
    return {"dim": dim, "descriptor": choose(call, data)}


def _check(call: Call) -> Spec:
    facts = _check_data("x", call.x, call)
    dtype = torch.promote_types(call.x.dtype, call.weight.dtype)
    if call.bias is not None:
        check_tensor("bias", call.bias, FLOATS, call.x)
        dtype = torch.promote_types(dtype, call.bias.dtype)
    return Spec(dtype, ("x", facts["descriptor"].name, "order", "weight", "bias"), **facts)


def _shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, weight: Tensor, bias: Tensor | None
) -> Shape:
    channels, width = weight.shape
    if differ(channels, x.shape[-1]):
        raise ValueError(
            f"weight must be [channels, width], with the {x.shape[-1]} channels of x's last dimension, "
            f"got shape {tuple(weight.shape)}"
        )
    if isinstance(width, int) and width == 0:
        raise ValueError(f"weight must have a width of at least 1, got shape {tuple(weight.shape)}")
    if bias is not None:
        check_vector("bias", bias, channels, "the channels")
    return shape_per_element(spec, x, segments, order)


def _plan_counts(spec: Spec, backend: Backend) -> Callable[[Tensor, int], Tensor]:
    """`counts_of(segments, n)` gives each element's place in its segment, from 1, or 0 if it is in none.

    That is all that the kernels need to know of the segments, which are checked on the way.
    """
    kind, prepare = plan_segments(backend, spec.descriptor)
    fill: Any = backend.plan("scan.conv.plan_counts") if kind.kind == "offsets" else None
    if fill is None:
        scan = backend.plan("scan.scan.plan_scan", torch.int8, torch.int64, kind, ScanMode(), VECTOR)

        def fill(counts: Tensor, segments: Tensor) -> None:
            scan(repeated(counts, 1, torch.int8, counts.numel()), view_of(counts), segments)

    def counts_of(segments: Tensor, n: int) -> Tensor:
        fill(counts := empty(segments, (n,), torch.int64), prepare(segments))
        return counts

    return counts_of


def _arranged(data: Tensor, order: Tensor | None, dim: int) -> Tensor:
    """With each segment's elements together, and in a layout whose views have the channels innermost."""
    if order is not None:
        return data.index_select(dim, order)
    # A view leaves out a lone channel, and might put two of the dimensions before `dim` in its place.
    return data.contiguous() if data.dim() > 3 and data.shape[-1] == 1 else data


def _put_back(result: Tensor, order: Tensor | None, dim: int) -> Tensor:
    if order is None:
        return result
    places = torch.arange(order.numel(), dtype=order.dtype, device=order.device)
    return result.index_select(dim, torch.zeros_like(order).scatter_(0, order.long(), places))


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, counts_of = spec.dim, _plan_counts(spec, backend)
    conv = backend.plan("scan.conv.plan_conv", spec.x.dtype, spec.dtype)
    views = plan_views(dim, spec.x)

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, weight: Tensor, bias: Tensor | None
    ) -> Tensor:
        result = spec.allocate(x, shape)
        if result.numel() == 0:
            spec.descriptor.check_without_data(backend, segments, shape[dim])
            return result
        conv(*views(_arranged(x, order, dim), result), counts_of(segments, shape[dim]), weight, bias)
        return _put_back(result, order, dim)

    return launch


def _batched(batch: Batch) -> Tensor:
    """A batch of filters makes more channels."""
    sample = batch.call_sample()
    dim = wrap_dim(sample, batch.arguments["dim"])
    if batch.batched == {"x"}:
        return batch.call(dim=dim + 1)
    data = {name: batch.whole(name).flatten(0, 1) for name in batch.data if name != "x"}
    result = batch.call(x=batch.whole("x").movedim(0, -2).flatten(-2), **data, dim=dim)
    return result.unflatten(-1, (batch.size, sample.shape[-1])).movedim(-2, 0)


SEGMENTED_CONV = define(
    Op(
        schema=f"segmented_conv(Tensor x, Tensor weight, {SEGMENT_ARGUMENTS}, Tensor? bias=None, *, "
        f"int dim=0, {GROUP_ARGUMENTS}) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, any_count),
        explain=explain_per_element,
        derivative=Conv,
        vmap=vmap_by(_batched),
        bundle=GROUPS,
        jagged=("x", jagged.per_element),
    )
)


def _check_gradients(call: Call) -> Spec:
    """`out_dtype` is that of x's gradient, or None if that is not wanted."""
    facts = _check_data("grad", call.grad, call)
    if call.x is not None:
        check_tensor("x", call.x, FLOATS, call.grad)
    x_dtype = (call.out_dtype or call.grad.dtype) if call.x is None else call.x.dtype
    if x_dtype not in FLOATS or call.out_dtype not in (None, x_dtype):
        raise TypeError(f"out_dtype must be a float, and x's own type, got {call.out_dtype}")
    operands = "grad", facts["descriptor"].name, "order", "weight", "x"
    facts["gives_grad_x"] = call.out_dtype is not None
    return Spec((x_dtype, working_dtype(call.grad.dtype)), operands, **facts)


def _gradients_shapes(
    spec: Spec, grad: Tensor, segments: Tensor, order: Tensor | None, weight: Tensor, x: Tensor | None
) -> Shape:
    """The second result has a row for each tap, which is 0 without x, and then one for the bias."""
    if x is not None:
        check_shape("x", x, grad.shape)
    shape = _shape(spec, grad, segments, order, weight, None)
    return shape if spec.gives_grad_x else (0,), (weight.shape[1] + 1, weight.shape[0])


def _plan_gradients(spec: Spec, backend: Backend) -> Launch:
    dim, counts_of, (x_dtype, wide) = spec.dim, _plan_counts(spec, backend), spec.dtype
    gradients = backend.plan("scan.conv.plan_conv_gradients", spec.grad.dtype, x_dtype)
    views = plan_views(dim, spec.grad)

    def add_up(partial_sums: Tensor, rows: int, channels: int) -> Tensor:
        """On a GPU, torch's sum is one launch, and its bits repeat."""
        terms = partial_sums.unflatten(2, (-1, channels))
        if backend.runs_triton:
            return terms.sum((0, 2))
        return summed_to(terms, (rows, 1, channels)).squeeze(1).contiguous()

    def launch(
        shapes: Shape, grad: Tensor, segments: Tensor, order: Tensor | None, weight: Tensor, x: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        grad_x = empty(grad, shapes[0], x_dtype)
        if grad.numel() == 0:
            return grad_x, grad.new_zeros(shapes[1], dtype=wide)
        inputs = [_arranged(tensor, order, dim) for tensor in (grad, x) if tensor is not None]
        upstream, *others = views(*inputs, grad_x) if spec.gives_grad_x else views(*inputs)
        source, target = None if x is None else others[0], others[-1] if spec.gives_grad_x else None
        partial_sums = gradients(upstream, source, target, counts_of(segments, grad.shape[dim]), weight)
        return _put_back(grad_x, order, dim) if target else grad_x, add_up(partial_sums, *shapes[1])

    return launch


define(
    Op(
        schema=f"_conv_gradients(Tensor grad, Tensor? x, Tensor weight, {SEGMENT_ARGUMENTS}, *, int dim, "
        f"ScalarType? out_dtype, {GROUP_ARGUMENTS}) -> (Tensor, Tensor)",
        check=_check_gradients,
        shape=_gradients_shapes,
        planner=with_groups(_plan_gradients, any_count),
        explain=explain_per_element,
    )
)
