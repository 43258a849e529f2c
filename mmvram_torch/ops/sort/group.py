"""`group`, and its form for ops that need no count of the segments."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import index_values
from mmvram_torch.ops.common.batching import ONE_BY_ONE
from mmvram_torch.ops.common.by_offsets import bounds_of_each
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_count, check_tensor, check_vector, kernel_choice
from mmvram_torch.ops.common.groups import ANY_COUNT, plan_grouping


def _check(call: Call) -> Spec:
    check_tensor("index", call.index, INDEX_TYPES)
    check_vector("index", call.index)
    choice = kernel_choice(call.unit, call.s) if hasattr(call, "unit") else KernelChoice()
    return Spec((torch.int64, torch.int64), ("index", "num_segments"), choice=choice)


def _shape(_: Spec, index: Tensor, num_segments: Any) -> Shape:
    check_count("num_segments", num_segments)
    return index.shape, (None if num_segments is None else num_segments + 1,)


def _explain(_: Spec, index: Tensor, num_segments: int | None) -> None:
    index_values.check_index(index, num_segments)


def _plan(spec: Spec, backend: Backend) -> Launch:
    group = plan_grouping(backend, spec.index.dtype, spec.choice)
    return lambda _, index, num_segments: group(index, num_segments)


_SCHEMA = f"group(Index index, SymInt? num_segments=None, *, {KERNEL_ARGUMENTS}) -> (Tensor, Tensor)"
GROUP = define(
    Op(
        schema=_SCHEMA,
        tags=Tags.SYNCS,
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        vmap=ONE_BY_ONE,
    )
)


def _arranged_shape(_: Spec, index: Tensor, __: None) -> Shape:
    return index.shape, (index.shape[0] + 1,)


def _plan_arrange(spec: Spec, backend: Backend) -> Launch:
    """The segments lose their numbers, and empty ones bring their count up to that of the elements."""
    group = plan_grouping(backend, spec.index.dtype, spec.choice)

    def launch(_: Shape, index: Tensor, __: None) -> tuple[Tensor, Tensor]:
        order, offsets = group(index, ANY_COUNT)
        return order, bounds_of_each(offsets, index.numel())

    return launch


_SCHEMA = "_arrange(Index index) -> (Tensor, Tensor)"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_arranged_shape,
        planner=_plan_arrange,
        explain=_explain,
        vmap=ONE_BY_ONE,
    )
)
