"""`segmented_dot`."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import View, through
from mmvram_kernels.memory import by_rows
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, Route, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import DATA_TYPES, check_shape, check_tensor, differ, sum_dtype
from mmvram_torch.ops.common.gather import (
    check_gather,
    elements_shape,
    explain_totals,
    gathered,
    has_elements,
)
from mmvram_torch.ops.common.groups import GROUPS, with_groups
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, choose, plan_offsets
from mmvram_torch.ops.common.weights import by_parts
from mmvram_torch.ops.reduce.row_derivatives import Dot


def _check(call: Call) -> Spec:
    x, q = call.x, call.q
    check_tensor("x", x, DATA_TYPES)
    check_tensor("q", q, DATA_TYPES, x)
    if x.dim() < 2 or q.dim() != x.dim():
        shapes = f"{tuple(x.shape)} and {tuple(q.shape)}"
        raise ValueError(f"x and q must have shapes (n, ..., d) and (m, ..., d), got {shapes}")
    descriptor = choose(call, x)._replace(room="the length of q")
    check_gather(call)
    dtype = sum_dtype(torch.promote_types(x.dtype, q.dtype), None, None)
    return Spec(dtype, ("x", descriptor.name, "order", "q", "gather"), descriptor=descriptor)


def _shape(spec: Spec, x: Tensor, segments: Tensor, order: Any, q: Tensor, gather: Any) -> Shape:
    count, *row = q.shape
    if any(map(differ, row, x.shape[1:])):
        check_shape("q", q, (count, *x.shape[1:]))
    spec.descriptor.count_or(segments, count)
    return elements_shape(spec, x, segments, order, gather)[:-1]


def _explain(spec: Spec, x: Tensor, segments: Tensor, order: Any, q: Tensor, gather: Any) -> None:
    explain_totals(spec, x, segments, order, len(q), gather)


def _rows(tensor: Tensor) -> View:
    """[n, ..., d] as contiguous rows, with the middle dimensions as the outer one."""
    rows = by_rows(tensor if tensor.dim() < 4 else tensor.flatten(1, -2))
    (n, *heads, width), (stride, *steps) = rows.shape, rows.stride()
    outer = heads[0] if heads else 1
    return View(rows, steps[0] * (outer > 1), stride, int(width > 1), outer, n, width)


def _plan(spec: Spec, backend: Backend) -> Launch:
    descriptor = spec.descriptor
    dot = functools.cache(lambda: backend.plan("reduce.dot.plan_dot", spec.x.dtype, spec.q.dtype, spec.dtype))
    is_scattered = descriptor.name == "index" or descriptor.is_ordered
    offsets_of = None if is_scattered else plan_offsets(backend, descriptor)[1]

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Any, q: Tensor, gather: Any) -> Tensor:
        result = spec.allocate(x, shape)
        if not has_elements(spec, backend, x, segments, gather, count := q.shape[0]):
            return result.zero_()
        if spec.dtype.is_complex:
            given = descriptor.keywords(segments, order) | {"gather": gather}
            return result.copy_(by_parts(functools.partial(OPS.segmented_dot, **given), x, q))
        source = gathered(_rows(x), gather, None)
        target = View(result, int(source.outer > 1), source.outer, 0, source.outer, source.n, 1)
        if offsets_of is not None:
            dot()(target, offsets_of(segments, count), source, _rows(q))
        else:  # x and the result then keep their own order
            index = segments if order is None else OPS.to_ids(offsets=segments, order=order)
            dot()(target, None, source, through(_rows(q), index.contiguous(), pads=True))
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    batch.call_sample()
    return batch.call(**{name: batch.whole(name).movedim(0, 1) for name in batch.data}).movedim(1, 0)


def _dot_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    x = jagged.unwrap("x", arguments["x"])
    if x.dim != 0:
        raise ValueError(f"x must be ragged in dimension 1, got dimension {x.dim + 1}")
    arguments = x.as_segments(x.with_values(arguments))
    del arguments["dim"]
    return x.rewrap(route(**arguments))


SEGMENTED_DOT = define(
    Op(
        schema=f"segmented_dot(Tensor x, Tensor q, {SEGMENT_ARGUMENTS}, *, {GROUP_ARGUMENTS}, "
        "Index? gather=None) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, None),
        explain=_explain,
        derivative=Dot,
        vmap=vmap_by(_batched),
        bundle=GROUPS,
        jagged=("x", _dot_jagged),
    )
)
