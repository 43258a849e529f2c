"""`segmented_expand`."""

import functools
from typing import Any

from torch import Tensor

from mmvram_kernels.interface import Prologue, Step, View, accumulator, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import has_work
from mmvram_torch.ops.common.checks import DATA_TYPES, LARGEST_COUNT, check_tensor, sum_dtype, wrap_dim
from mmvram_torch.ops.common.groups import GROUPS, with_groups
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, LONGEST, choose, plan_offsets
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.common.weights import by_parts, check_weights, weighted_dtype, weighted_views
from mmvram_torch.ops.reduce.row_derivatives import Expand


def _check(call: Call) -> Spec:
    values = call.values
    check_tensor("values", values, DATA_TYPES)
    dim = wrap_dim(values, call.dim, allow_scalar=False, name="values")
    descriptor = choose(call, values)._replace(room=f"the length of values along dim {dim}")
    dtype = weighted_dtype(call, values)
    dtype = dtype if call.out_dtype in (None, dtype) else sum_dtype(dtype, call.out_dtype, None)
    return Spec(
        dtype, ("values", descriptor.name, "order", "size", "weights"), dim=dim, descriptor=descriptor
    )


def _size_of_weights(spec: Spec, weights: Tensor | None) -> Any:
    """They tell the number of elements, so that no value need be read."""
    at = 0 if weights is not None and weights.dim() == 1 else spec.dim
    return weights.shape[at] if weights is not None and at < weights.dim() else None


def _shape(spec: Spec, values: Tensor, segments: Tensor, order: Any, size: Any, weights: Any) -> Shape:
    shape, descriptor = list(values.shape), spec.descriptor
    described = descriptor.static_count(segments)
    if described is None or order is not None or (type(size) is int and not 0 <= size <= LARGEST_COUNT):
        size = descriptor.size_or(segments, order, size)
    if type(described) is type(shape[spec.dim]) is int and shape[spec.dim] < described:
        descriptor.check_room(shape[spec.dim], described)
    shape[spec.dim] = size
    if weights is not None:
        check_weights(weights, shape, spec.dim)
        shape[spec.dim] = _size_of_weights(spec, weights) if size is None else size
    return shape


def _explain(spec: Spec, values: Tensor, segments: Tensor, order: Any, size: Any, weights: Any) -> None:
    size = _size_of_weights(spec, weights) if size is None else size
    spec.descriptor.check_values(segments, LONGEST if size is None else size, values.shape[spec.dim], order)


def _plan_step(spec: Spec, backend: Backend) -> Step:
    """`step(out, segments, order, values, w)`."""
    descriptor, values, out = spec.descriptor, spec.values.dtype.to_real(), spec.dtype.to_real()
    weights = spec.weights and spec.weights.dtype
    if descriptor.name == "index":  # it names each element's value, so it need not be grouped
        by_index = backend.plan("scatter.gather.plan_expand_by_index", values, weights, out, descriptor.dtype)
        return lambda out, index, _, values, w: by_index(out, index.contiguous(), values, w)
    index, offsets_of = plan_offsets(backend, descriptor)
    wide = accumulator(out, values, weights or values)
    prologue = Prologue("p" if weights is None else "x * p", weights, p=values, wide=wide)
    expand = backend.plan("reduce.expand.plan_expand", prologue, out, index)

    def by_offsets(out: View, segments: Tensor, order: Tensor | None, values: View, w: View | None) -> None:
        expand(
            through(out, order), offsets_of(segments, values.n), w and through(w, order), None, values, None
        )

    return by_offsets


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    expand = functools.cache(lambda: _plan_step(spec, backend))
    views = plan_views(dim, spec.values, result_type(spec, spec.values.rank))

    def launch(shape: Shape, values: Tensor, segments: Tensor, order: Any, _: Any, weights: Any) -> Tensor:
        if shape[dim] is None:
            shape[dim] = descriptor.extent(backend, segments)
        result = spec.allocate(values, shape)
        count = values.shape[dim]
        if not ((count and result.numel()) or has_work(backend, descriptor, segments, result, dim, count)):
            return result
        if weights is None:
            source, target = views(values, result)
            expand()(target, segments, order, source, None)
        elif weights.is_complex():
            given = descriptor.keywords(segments, order) | {"dim": dim}
            result.copy_(by_parts(lambda v, w: OPS.segmented_expand(v, weights=w, **given), values, weights))
        else:
            for source, target, w in weighted_views(views, dim, values, result, weights):
                expand()(target, segments, order, source, w)
        return result

    return launch


SEGMENTED_EXPAND = define(
    Op(
        schema=f"segmented_expand(Tensor values, {SEGMENT_ARGUMENTS}, *, int dim=0, SymInt? size=None, "
        f"{GROUP_ARGUMENTS}, Tensor? weights=None, ScalarType? out_dtype=None) -> Tensor",
        tags=Tags.SYNCS,
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, None),
        explain=_explain,
        derivative=Expand,
        vmap=ALONG_DIM,
        bundle=GROUPS,
    )
)
