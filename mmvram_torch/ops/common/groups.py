"""Segments whose elements lie anywhere: an `index`, or the `order` and `offsets` that grouping it gives.

Released schemas never change, so an op takes these through a second overload, which `define_with_groups`
makes from its record. Once the segments are offsets, the op's own launch runs, and reads through the order.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import Route, define, extend
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import index_values
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor, check_vector
from mmvram_torch.ops.common.segments import Descriptor

GROUP_ARGUMENTS = "Tensor? index=None, Tensor? order=None"
ANY_COUNT = -1
"""The number of segments, for an op that ignores their numbers and the empty ones."""

CountOf = Callable[..., int | None]
"""`count_of(spec, shape, *operands)` gives the number of segments, `ANY_COUNT`, or None to find it."""


def any_count(*_: Any) -> int:
    return ANY_COUNT


def count_in_result(spec: Spec, shape: Shape, *_: Any) -> int | None:
    return shape[spec.dim]


def plan_grouping(
    backend: Backend, dtype: torch.dtype, choice: KernelChoice
) -> Callable[[Tensor, int | None], tuple[Tensor, Tensor]]:
    """`group(index, count)` gives the order and the offsets. A count of None waits for a GPU."""
    descriptor = Descriptor("index", dtype)

    def group(index: Tensor, count: int | None) -> tuple[Tensor, Tensor]:
        n = index.numel()
        if count == ANY_COUNT and n:
            return backend.plan("sort.group.plan_arrange", dtype)(index.contiguous())
        count = descriptor.segment_count(backend, index) if count is None else max(count, 0)
        check_count("the number of segments", count)
        if n and count:
            return backend.plan("sort.group.plan_group", dtype, choice)(index.contiguous(), count)
        if n:
            descriptor.check_without_segments(backend, index, n)
        return torch.arange(n, device=index.device), index.new_zeros(count + 1, dtype=torch.int64)

    return group


def with_groups(op: Op, count_of: CountOf | None, elements: Literal["x", "result", None]) -> Op:
    """The record of an op whose schema has the `GROUP_ARGUMENTS`, and whose launch can take an `order`.

    `elements` is what has the order's length. With no `count_of`, the op's own planner takes an index.
    """

    def check(call: Call) -> Spec:
        spec = op.check(call)
        spec.order_at = None
        if call.order is not None:
            if call.offsets is None:
                raise ValueError("order must come with offsets, which say where each segment lies in it")
            check_tensor("order", call.order, INDEX_TYPES, call.offsets)
            check_vector("order", call.order)
            at = spec.order_at = spec.operands.index("offsets") + 1
            spec.operands = (*spec.operands[:at], "order", *spec.operands[at:])
        return spec

    def apart(spec: Spec, operands: tuple) -> tuple[Any, list[Any]]:
        """The order, and the op's own operands."""
        own = list(operands)
        if spec.order_at is None:
            return None, own
        order = own.pop(spec.order_at)
        if "size" in spec.operands and own[-1] is None:
            own[-1] = order.shape[0]
        return order, own

    def shape(spec: Spec, *operands: Any) -> Shape:
        order, own = apart(spec, operands)
        result = op.shape(spec, *own)
        if order is not None and elements is not None:
            dim = getattr(spec, "dim", 0)
            sizes = result if elements == "result" else own[0].shape
            check_vector("order", order, sizes[dim] if len(sizes) else 1, f"the data along dim {dim}")
        return result

    def explain(spec: Spec, *operands: Any) -> None:
        order, own = apart(spec, operands)
        op.explain(spec, *own)
        if order is not None:
            index_values.check_permutation("order", order)

    def planner(spec: Spec, backend: Backend) -> Launch:
        if spec.order_at is not None:
            return _plan_by_order(spec, backend, op.planner(spec, backend), apart)
        if count_of is None or spec.descriptor is None or spec.descriptor.name != "index":
            return op.planner(spec, backend)
        return plan_by_index(spec, backend, op.planner, count_of)

    return dataclasses.replace(op, check=check, shape=shape, planner=planner, explain=explain)


def _plan_by_order(spec: Spec, backend: Backend, launch: Launch, apart: Callable[..., Any]) -> Launch:
    check_order = backend.plan("segments.indices.plan_check_positions", spec.order.dtype, True)

    def by_order(shape: Shape, *operands: Any) -> Any:
        order, own = apart(spec, operands)
        check_order(order := order.contiguous(), order.numel())
        return launch(shape, *own, order=order)

    return by_order


def plan_by_index(
    spec: Spec, backend: Backend, planner: Callable[[Spec, Backend], Launch], count_of: CountOf
) -> Launch:
    """It groups the index on each call, and launches what `planner` gives for offsets."""
    group = plan_grouping(backend, spec.descriptor.dtype, getattr(spec, "choice", KernelChoice()))
    grouped = Spec(**vars(spec))
    at = spec.operands.index("index")
    grouped.descriptor = spec.descriptor._replace(name="offsets", dtype=torch.int64)
    launch = planner(grouped, backend)

    def by_index(shape: Shape, *operands: Any) -> Any:
        order, offsets = group(operands[at], count_of(spec, shape, *operands))
        own = *operands[:at], offsets, *operands[at + 1 :]
        return launch([offsets.numel() - 1 if size is None else size for size in shape], *own, order=order)

    return by_index


def define_with_groups(
    op: Op, count_of: CountOf | None, elements: Literal["x", "result", None], further: str = ""
) -> Route:
    """Registers the op, and its overload that also takes groups and any `further` keywords."""
    return extend(define(op), with_groups(op, count_of, elements), GROUP_ARGUMENTS + further)
