"""Segments whose elements lie anywhere: an `index`, or the `order` and `offsets` that grouping it gives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Launch, Shape, Spec
from mmvram_torch.groups import Groups
from mmvram_torch.ops.common.checks import check_count
from mmvram_torch.ops.common.derived import derived
from mmvram_torch.ops.common.segments import Descriptor

GROUPS = "index", Groups
"""The `bundle` of an op that has the `GROUP_ARGUMENTS`."""
ANY_COUNT = -1
"""The number of segments, for an op that ignores their numbers and the empty ones."""

Planner = Callable[[Spec, Backend], Launch]
CountOf = Callable[..., int | None]
"""`count_of(spec, shape, *operands)` gives the number of segments, `ANY_COUNT`, or None to find it."""


def any_count(*_: Any) -> int:
    return ANY_COUNT


def stated_count(spec: Spec, _: Shape, *operands: Any) -> int | None:
    return operands[spec.operands.index("num_segments")]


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


def with_groups(planner: Planner, count_of: CountOf | None) -> Planner:
    """`planner`, whose launch then gets only valid orders, and an index as an order and offsets.

    With no `count_of`, it takes an index itself.
    """

    def plan(spec: Spec, backend: Backend) -> Launch:
        if spec.descriptor is not None and spec.descriptor.is_ordered:
            return _plan_by_order(spec, backend, planner(spec, backend))
        if count_of is None or spec.descriptor is None or spec.descriptor.name != "index":
            return planner(spec, backend)
        return plan_by_index(spec, backend, planner, count_of)

    return plan


def _plan_by_order(spec: Spec, backend: Backend, launch: Launch) -> Launch:
    check_order = backend.plan("segments.indices.plan_check_positions", spec.order.dtype, True)
    at = spec.operands.index("order")

    def by_order(shape: Shape, *operands: Any) -> Any:
        order = operands[at].contiguous()
        if backend.reads_values:
            check_order(order, order.numel())
        else:  # where it takes launches of its own
            derived(
                order,
                (order.storage_offset(), order.numel(), order.dtype),
                lambda: check_order(order, order.numel()),
            )
        return launch(shape, *operands[:at], order, *operands[at + 1 :])

    return by_order


def plan_by_index(spec: Spec, backend: Backend, planner: Planner, count_of: CountOf) -> Launch:
    """It groups the index on each call, and launches what `planner` gives for offsets."""
    group = plan_grouping(backend, spec.descriptor.dtype, spec.choice)
    grouped = Spec(**vars(spec))
    at = spec.operands.index("index")
    grouped.descriptor = spec.descriptor._replace(name="offsets", dtype=torch.int64, is_ordered=True)
    launch = planner(grouped, backend)

    def by_index(shape: Shape, *operands: Any) -> Any:
        order, offsets = group(operands[at], count_of(spec, shape, *operands))
        return launch(shape, *operands[:at], offsets, order, *operands[at + 2 :])

    return by_index
