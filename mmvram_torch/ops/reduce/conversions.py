"""Conversions among the ways to describe segments, and each element's position in its segment."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    VECTOR,
    Prologue,
    ScanMode,
    Step,
    operator_for,
    packed_view,
    through,
    view_of,
)
from mmvram_kernels.memory import empty, repeated
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import Route, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ONE_BY_ONE
from mmvram_torch.ops.common.groups import GROUPS, any_count, stated_count, with_groups
from mmvram_torch.ops.common.index_values import check_index
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    LONGEST,
    Descriptor,
    choose,
    plan_offsets,
    plan_segments,
)


def _check(call: Call, dtype: torch.dtype, length: str) -> Spec:
    descriptor = choose(call)
    return Spec(dtype, (descriptor.name, "order", length), descriptor=descriptor)


def _define_per_segment(name: str, extra: int, planner: Callable[[Spec, Backend], Launch]) -> Route:
    """The result has `extra` more entries than there are segments."""

    def shape(spec: Spec, segments: Tensor, order: Tensor | None, num_segments: Any) -> Shape:
        count = spec.descriptor.count_or(segments, num_segments)
        return (None if count is None else count + extra,)

    def explain(spec: Spec, segments: Tensor, order: Tensor | None, num_segments: int | None) -> None:
        spec.descriptor.check_values(segments, LONGEST, num_segments, order)

    return define(
        Op(
            schema=f"{name}({SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, {GROUP_ARGUMENTS}) -> Tensor",
            tags=Tags.SYNCS,
            check=functools.partial(_check, dtype=torch.int64, length="num_segments"),
            shape=shape,
            planner=with_groups(planner, stated_count),
            explain=explain,
            vmap=ONE_BY_ONE,
            bundle=GROUPS,
        )
    )


def _plan_offsets(spec: Spec, backend: Backend, copies: bool = True) -> Launch:
    name, (_, offsets_of) = spec.descriptor.name, plan_offsets(backend, spec.descriptor)
    # No kernel checks offsets that are given, nor those made from lengths.
    check_order = (
        backend.plan("segments.indices.plan_check_order") if name in ("offsets", "lengths") else None
    )

    def launch(_: Shape, segments: Tensor, order: Tensor | None, num_segments: int | None) -> Tensor:
        if segments.numel() == 0:
            return segments.new_zeros((num_segments or 0) + 1, dtype=torch.int64)
        offsets = offsets_of(segments, num_segments)
        if check_order:
            check_order(offsets)
        return offsets.to(torch.int64, copy=True) if copies and name == "offsets" else offsets

    return launch


def _plan_lengths(spec: Spec, backend: Backend) -> Launch:
    offsets_for = _plan_offsets(spec, backend, copies=False)
    index = spec.descriptor.dtype if spec.descriptor.name == "offsets" else torch.int64
    finish = backend.plan("reduce.finish.plan_finish", index, torch.int64, index, "length")

    def launch(shape: Shape, segments: Tensor, order: Tensor | None, num_segments: int | None) -> Tensor:
        offsets = offsets_for(shape, segments, order, num_segments)
        result = empty(offsets, (count := offsets.numel() - 1,), torch.int64)
        if count:  # this epilogue ignores the totals
            finish(packed_view(offsets, 1, count, 1), view_of(result), offsets, None, 0)
        return result

    return launch


def _define_per_element(
    name: str, dtype: torch.dtype, plan_fill: Callable[[Descriptor, Backend], Step]
) -> Route:
    """`plan_fill` gives `fill(out, segments, order)`, for an `out` that is not empty."""

    def shape(spec: Spec, segments: Tensor, order: Tensor | None, size: Any) -> Shape:
        return (spec.descriptor.size_or(segments, order, size),)

    def explain(spec: Spec, segments: Tensor, order: Tensor | None, size: int | None) -> None:
        spec.descriptor.check_values(segments, LONGEST if size is None else size, None, order)

    def planner(spec: Spec, backend: Backend) -> Launch:
        descriptor = spec.descriptor
        fill = plan_fill(spec.descriptor, backend)

        def launch(shape: Shape, segments: Tensor, order: Tensor | None, _: int | None) -> Tensor:
            result = spec.allocate(
                segments, (descriptor.extent(backend, segments),) if shape[0] is None else shape
            )
            if result.numel():
                fill(result, segments, order)
            else:
                descriptor.check_without_data(backend, segments, 0)
            return result

        return launch

    return define(
        Op(
            schema=f"{name}({SEGMENT_ARGUMENTS}, *, SymInt? size=None, {GROUP_ARGUMENTS}) -> Tensor",
            tags=Tags.SYNCS,
            check=functools.partial(_check, dtype=dtype, length="size"),
            shape=shape,
            planner=with_groups(planner, None if name == "to_ids" else any_count),
            explain=explain,
            vmap=ONE_BY_ONE,
            bundle=GROUPS,
        )
    )


def _plan_scan_of(
    value: int, dtype: torch.dtype, out: torch.dtype, name: str, descriptor: Descriptor, backend: Backend
) -> Step:
    """An exclusive scan of one repeated value."""
    (kind, prepare) = plan_segments(backend, descriptor)
    mode = ScanMode(operator_for(name, dtype), exclusive=True)
    scan = backend.plan("scan.scan.plan_scan", dtype, out, kind, mode, VECTOR)
    return lambda out, segments, order: scan(
        repeated(out, value, dtype, out.numel()), through(view_of(out), order), prepare(segments)
    )


def _plan_ids(descriptor: Descriptor, backend: Backend) -> Step:
    if descriptor.name == "index":

        def copy(out: Tensor, index: Tensor, _: None) -> None:
            backend.require(
                lambda: index.min() >= -1, "index must be at least -1", lambda: check_index(index, None)
            )
            out.copy_(index)

        return copy
    kind, prepare = plan_segments(backend, descriptor)
    if descriptor.name == "ids":  # a scan checks them
        mode = ScanMode(operator_for("max", kind.dtype))
        scan = backend.plan("scan.scan.plan_scan", kind.dtype, torch.int64, kind, mode, VECTOR)

        def check_and_copy(out: Tensor, ids: Tensor, _: None) -> None:
            scan(view_of(ids), view_of(out), prepare(ids))
            out.copy_(ids)

        return check_and_copy
    if descriptor.name == "flags":
        count = backend.plan("scan.scan.plan_scan", torch.bool, torch.int64, None, ScanMode(), VECTOR)

        def count_flags(out: Tensor, flags: Tensor, _: None) -> None:
            out[:1].zero_()
            if out.numel() > 1:
                count(view_of(flags[1:].bool()), view_of(out[1:]), None)

        return count_flags
    expand = backend.plan(
        "reduce.expand.plan_expand", Prologue("p", p=torch.int64), torch.int64, kind.dtype, -1
    )

    def number_segments(out: Tensor, segments: Tensor, order: Tensor | None) -> None:
        if count := descriptor.static_count(segments):
            expand(
                through(view_of(out), order),
                prepare(segments),
                None,
                None,
                view_of(torch.arange(count, device=out.device)),
                None,
            )
        else:
            descriptor.check_without_segments(backend, segments, out.numel())
            out.fill_(-1)

    return number_segments


TO_OFFSETS = _define_per_segment("to_offsets", 1, _plan_offsets)
TO_LENGTHS = _define_per_segment("to_lengths", 0, _plan_lengths)
# An exclusive minimum is True, the identity, until it meets a False.
TO_FLAGS = _define_per_element(
    "to_flags", torch.bool, functools.partial(_plan_scan_of, False, torch.bool, torch.bool, "min")
)
TO_IDS = _define_per_element("to_ids", torch.int64, _plan_ids)
SEGMENT_POSITIONS = _define_per_element(
    "segment_positions", torch.int64, functools.partial(_plan_scan_of, 1, torch.int8, torch.int64, "sum")
)
