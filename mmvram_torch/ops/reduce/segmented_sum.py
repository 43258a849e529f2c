"""`segmented_sum`."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Segments, Step, Totals, View, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    check_out,
    check_shape,
    check_tensor,
    kernel_choice,
    needs_exact_kernel,
    resized,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.gather import (
    check_gather,
    elements_shape,
    explain_totals,
    gathered,
    has_elements,
    without_skips,
)
from mmvram_torch.ops.common.groups import GROUPS, plan_by_index, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    plan_offsets,
    plan_segments,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import counted, plan_views, result_type
from mmvram_torch.ops.common.weights import by_parts, check_weights, weighted_dtype, weighted_views
from mmvram_torch.ops.reduce.row_derivatives import Sum

_ROW_OPERANDS = "gather", "weights"


def check_sum(call: Call) -> Spec:
    x = call.x
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, call.dim, allow_scalar=False)
    descriptor = choose(call, x)
    choice = kernel_choice(call.unit, call.s)
    check_gather(call)
    dtype = sum_dtype(weighted_dtype(call, x), call.out_dtype, call.out)
    check_out(call.out, x)
    if getattr(call, "weights", None) is not None and call.exact:
        raise ValueError("exact must be False with weights, since each product is rounded; multiply first")
    if getattr(call, "sparse_grad", False) and (call.gather is None or dim != 0):
        found = "no gather" if call.gather is None else f"dim={call.dim}"
        raise ValueError(f"sparse_grad needs a gather along dim 0, got {found}")
    # A call without them keeps to the few functions that a small call can afford.
    has_rows = any(getattr(call, name, None) is not None for name in _ROW_OPERANDS)
    operands = "x", descriptor.name, "order", "num_segments", *_ROW_OPERANDS * has_rows, "out"
    exact = needs_exact_kernel(call, dtype)
    shape = _shape_of_rows if has_rows else None
    return Spec(dtype, operands, dim=dim, descriptor=descriptor, choice=choice, exact=exact, shape=shape)


def _shape_of_rows(
    spec: Spec, x: Tensor, segments: Tensor, order: Any, num_segments: Any, gather: Any, weights: Any, _: Any
) -> Shape:
    elements = elements_shape(spec, x, segments, order, gather)
    if weights is not None:
        check_weights(weights, elements, spec.dim)
    elements[spec.dim] = spec.descriptor.count_or(segments, num_segments)
    return elements


def _explain(spec: Spec, x: Tensor, segments: Tensor, order: Any, num_segments: Any, *others: Any) -> None:
    explain_totals(spec, x, segments, order, num_segments, None if spec.gather is None else others[0])


def _plan(spec: Spec, backend: Backend) -> Launch:
    has_rows = spec.gather is not None or spec.weights is not None
    if spec.descriptor.name == "index" and (spec.exact or has_rows):
        return plan_by_index(spec, backend, _plan, stated_count)
    return (_plan_rows if has_rows else _plan_plain)(spec, backend)


def _result(spec: Spec, backend: Backend, shape: Shape, x: Tensor, segments: Tensor, out: Any) -> Tensor:
    if shape[spec.dim] is None:
        shape = resized(x, spec.dim, spec.descriptor.segment_count(backend, segments))
        if out is not None:
            check_shape("out", out, shape)
    return spec.allocate(x, shape) if out is None else out


def _plan_exact(spec: Spec, backend: Backend, offsets: torch.dtype) -> Step:
    types = spec.x.dtype.to_real(), spec.dtype.to_real()
    return backend.plan("reduce.exact.plan_exact_sum", *types, offsets, spec.choice)


def _plan_step(spec: Spec, backend: Backend) -> tuple[Segments, Callable[[Tensor], Tensor], Step]:
    """How the step takes its segments, the function that gives them that form, and the step."""
    descriptor = spec.descriptor
    types = (spec.x.dtype.to_real(), spec.dtype.to_real())
    if descriptor.name == "index":  # which need not be grouped at all
        totals = Totals("sum", types[0], None, types[1], descriptor.dtype)
        scatter = backend.plan("scatter.totals.plan_scatter_totals", totals, spec.choice)

        def by_index(out: View, index: Tensor, x: View) -> None:
            if out.n:
                scatter(out, index, x, None, None)
            else:
                descriptor.check_without_segments(backend, index, x.n)

        return Segments("ids", descriptor.dtype), Tensor.contiguous, by_index
    kind, prepare = plan_segments(backend, descriptor)
    if not spec.exact:
        return kind, prepare, backend.plan("reduce.reduce.plan_sum", *types, kind, spec.choice)
    index, offsets_of = plan_offsets(backend, descriptor._replace(name=kind.kind, dtype=kind.dtype))
    add_up = _plan_exact(spec, backend, index)
    return kind, prepare, lambda out, segments, x: add_up(out, offsets_of(segments, out.n), x)


def _plan_plain(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor, dtype = spec.dim, spec.descriptor, spec.dtype
    kind, prepare, add_up = _plan_step(spec, backend)
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))
    by_offsets = kind.kind == "offsets"
    step_counts = descriptor.name == "flags" and spec.out is None and not spec.exact

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Any, num_segments: Any, out: Any) -> Tensor:
        if step_counts and num_segments is None and x.numel():
            return counted(views, x, dim, spec.allocate, add_up, prepare(segments))
        result = _result(spec, backend, shape, x, segments, out)
        if x.numel() == 0:
            descriptor.check_without_data(backend, segments, x.shape[dim], result.shape[dim])
            return result.zero_()
        source, target = views(x, result)
        if num_segments and by_offsets and (count := descriptor.static_count(segments)) < num_segments:
            result.narrow(dim, count, num_segments - count).zero_()
            target = target._replace(n=count)
        add_up(target, prepare(segments), source if order is None else through(source, order))
        return result

    is_line = spec.x.is_packed_line and result_type(spec, 1).is_packed_line and not dtype.is_complex
    if spec.exact or descriptor.is_ordered or not (is_line and by_offsets):
        return launch
    add_up_line = backend.plan("reduce.reduce.plan_sum_of_line", spec.x.dtype, dtype, kind.dtype, spec.choice)
    allocate = spec.allocate

    def launch_line(
        shape: Shape, x: Tensor, segments: Tensor, _: None, num_segments: Any, out: Any
    ) -> Tensor:
        """The commonest call of all needs no views."""
        n, count = x.numel(), shape[0]
        if n == 0 or (num_segments is not None and descriptor.static_count(segments) < count):
            return launch(shape, x, segments, None, num_segments, out)
        result = allocate(x, shape) if out is None else out
        add_up_line(result, count, prepare(segments), x, n)
        return result

    return launch_line


def _plan_rows(spec: Spec, backend: Backend) -> Launch:
    """For gathered or weighted elements."""
    dim, descriptor = spec.dim, spec.descriptor
    index, offsets_of = plan_offsets(backend, descriptor)
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))
    weights_type = spec.weights and spec.weights.dtype
    types = spec.x.dtype.to_real(), weights_type, spec.dtype.to_real(), index, spec.gather is not None
    add_up = functools.cache(
        lambda: backend.plan("reduce.totals.plan_totals", Totals("sum", *types), spec.choice)
    )

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Any, _: Any, gather: Any, weights: Any, out: Any
    ) -> Tensor:
        result = _result(spec, backend, shape, x, segments, out)
        if not has_elements(spec, backend, x, segments, gather, count := result.shape[dim]):
            return result.zero_()
        offsets = offsets_of(segments, count)
        if spec.exact:
            order, offsets = without_skips(gather, count, offsets=offsets, order=order)
            picks = torch.where(gather == -1, 0, gather).index_select(0, order)
            backend.plan("segments.indices.plan_check_positions", picks.dtype, False)(picks, x.shape[dim])
            source, target = views(x, result)
            _plan_exact(spec, backend, offsets.dtype)(target, offsets, through(source, picks))
        elif weights is None:
            source, target = views(x, result)
            add_up()(target, offsets, gathered(source, gather, order), None, None)
        elif weights.is_complex():
            given = {"offsets": offsets, "order": order, "gather": gather, "dim": dim}
            result.copy_(by_parts(lambda x, w: OPS.segmented_sum(x, weights=w, **given), x, weights))
        else:
            for source, target, w in weighted_views(views, dim, x, result, weights):
                add_up()(target, offsets, gathered(source, gather, order), through(w, order), None)
        return result

    return launch


SEGMENTED_SUM = define(
    Op(
        schema=f"segmented_sum(Tensor x, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, int dim=0, "
        f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}, {GROUP_ARGUMENTS}, bool exact=False, "
        "Index? gather=None, Tensor? weights=None, bool sparse_grad=False) -> Tensor",
        tags=Tags.OUT | Tags.SYNCS,
        check=check_sum,
        shape=shape_per_segment,
        planner=with_groups(_plan, None),
        explain=_explain,
        derivative=Sum,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", jagged.per_segment),
    )
)
