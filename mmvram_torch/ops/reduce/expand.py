"""`segmented_expand`."""

from typing import Any

from torch import Tensor

from mmvram_kernels.interface import Prologue, View, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import has_work
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, wrap_dim
from mmvram_torch.ops.common.groups import GROUPS, with_groups
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, LONGEST, choose, plan_offsets
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.derivatives import Expand


def _check(call: Call) -> Spec:
    values = call.values
    check_tensor("values", values, DATA_TYPES)
    dim = wrap_dim(values, call.dim, allow_scalar=False, name="values")
    descriptor = choose(call, values)._replace(room=f"the length of values along dim {dim}")
    return Spec(values.dtype, ("values", descriptor.name, "order", "size"), dim=dim, descriptor=descriptor)


def _shape(spec: Spec, values: Tensor, segments: Tensor, order: Tensor | None, size: Any) -> Shape:
    shape, descriptor = list(values.shape), spec.descriptor
    described = descriptor.static_count(segments)
    if described is None or order is not None or (type(size) is int and size < 0):
        size = descriptor.size_or(segments, order, size)
    if type(described) is type(shape[spec.dim]) is int and shape[spec.dim] < described:
        descriptor.check_room(shape[spec.dim], described)
    shape[spec.dim] = size
    return shape


def _explain(spec: Spec, values: Tensor, segments: Tensor, order: Tensor | None, size: int | None) -> None:
    spec.descriptor.check_values(segments, LONGEST if size is None else size, values.shape[spec.dim], order)


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim = spec.dim
    descriptor = spec.descriptor
    real = spec.dtype.to_real()
    if descriptor.name == "index":
        return _plan_gather(spec, backend)
    index, offsets_of = plan_offsets(backend, descriptor)
    expand = backend.plan("reduce.expand.plan_expand", Prologue("p", p=real), real, index)
    views = plan_views(dim, spec.values, result_type(spec, spec.values.rank))

    def launch(
        shape: Shape, values: Tensor, segments: Tensor, order: Tensor | None, size: int | None
    ) -> Tensor:
        if shape[dim] is None:
            shape[dim] = descriptor.extent(backend, segments)
        result = spec.allocate(values, shape)
        count = values.shape[dim]
        if (count and result.numel()) or has_work(backend, descriptor, segments, result, dim, count):
            source, target = views(values, result)
            expand(through(target, order), offsets_of(segments, count), None, None, source, None)
        return result

    return launch


def _plan_gather(spec: Spec, backend: Backend) -> Launch:
    """An index names each element's value, so it need not be grouped."""
    gather = backend.plan("scatter.gather.plan_gather", spec.dtype.to_real(), spec.descriptor.dtype)
    dim = spec.dim
    views = plan_views(spec.dim, spec.values, result_type(spec, spec.values.rank))

    def launch(shape: Shape, values: Tensor, index: Tensor, *_: Any) -> Tensor:
        result = spec.allocate(values, shape)
        count = values.shape[dim]
        if (count and result.numel()) or has_work(backend, spec.descriptor, index, result, dim, count):
            source, target = views(values, result)
            gather(source, target, View(index, 0, index.stride(0), 0, *target[4:]), 0)
        return result

    return launch


SEGMENTED_EXPAND = define(
    Op(
        schema=f"segmented_expand(Tensor values, {SEGMENT_ARGUMENTS}, *, int dim=0, SymInt? size=None, "
        f"{GROUP_ARGUMENTS}) -> Tensor",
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
