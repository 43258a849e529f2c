"""`split`, `sort` and `topk`. Each finds positions, and then gathers the values differentiably."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import LONGEST_SORTED
from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define, define_composite
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ALONG_DIM, BY_SEQUENCE
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    FLAG_TYPES,
    REAL_TYPES,
    check_count,
    check_tensor,
    check_vector,
    kernel_choice,
    wrap_dim,
)
from mmvram_torch.ops.common.groups import GROUP_ARGUMENTS, any_count, count_in_result, with_groups
from mmvram_torch.ops.common.segments import (
    aligned_flags,
    as_flags,
    choose,
    explain_per_element,
    flags_of_one_line,
    given_descriptors,
    plan_boundaries,
    plan_offsets,
    shape_per_element,
    shape_per_segment,
)

_SEGMENTS = f"{SEGMENT_ARGUMENTS}, {GROUP_ARGUMENTS}"
_SORT = f"Tensor x, int dim=0, *, {_SEGMENTS}, bool descending=False, {KERNEL_ARGUMENTS}"
_TOPK = (
    f"Tensor x, SymInt k, int dim=0, *, {_SEGMENTS}, SymInt? num_segments=None, "
    f"bool largest=True, {KERNEL_ARGUMENTS}"
)


def _check(call: Call, further: tuple[str, ...]) -> Spec:
    check_tensor("x", call.x, REAL_TYPES)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    descriptor = choose(call, call.x, per_sequence=not further) if given_descriptors(call) else None
    operands = "x", descriptor and descriptor.name, *further
    return Spec(
        torch.int64, operands, dim=dim, descriptor=descriptor, choice=kernel_choice(call.unit, call.s)
    )


def check_sortable(name: str, n: Any) -> None:
    if isinstance(n, int) and n > LONGEST_SORTED:
        raise ValueError(f"{name} must have at most {LONGEST_SORTED} elements to sort among, got {n}")


def _as_rows(x: Tensor, dim: int, order: Tensor | None) -> Tensor:
    """Contiguous, with a row for each sequence."""
    rows = x.movedim(dim, -1)
    return (rows if order is None else rows.index_select(-1, order)).contiguous().view(-1, x.shape[dim])


def _from_rows(positions: Tensor, x: Tensor, dim: int) -> Tensor:
    """The dimensions after the first take the place of `dim`."""
    own = positions.dim() - 1
    sequences = (*x.shape[:dim], *x.shape[dim + 1 :])
    positions = positions.view(*sequences, *positions.shape[1:])
    if dim == len(sequences):
        return positions
    return positions.movedim(tuple(range(-own, 0)), tuple(range(dim, dim + own))).contiguous()


def _sorted_shape(spec: Spec, x: Tensor, segments: Tensor) -> Shape:
    is_joined = spec.descriptor is not None and spec.descriptor.per_sequence
    check_sortable("x", x.numel() if is_joined else x.shape[spec.dim])
    return shape_per_element(spec, x, segments)


def _plan_sort(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    offsets_of = descriptor and plan_boundaries(backend, descriptor._replace(per_sequence=False))[1]
    sort = backend.plan("sort.sort.plan_sort", spec.x.dtype, spec.descending, spec.choice)

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None = None) -> Tensor:
        n = shape[dim]
        if x.numel() == 0:
            if descriptor:
                descriptor.check_without_data(backend, segments, n)
            return spec.allocate(x, shape)
        rows = _as_rows(x, dim, order)
        if descriptor and descriptor.per_sequence:
            offsets = offsets_of(
                flags_of_one_line(aligned_flags(segments, shape), dim).to(descriptor.dtype), None
            )
            return _from_rows(sort(rows.view(1, -1), offsets).view(-1, n).remainder_(n), x, dim)
        positions = sort(rows, offsets_of(segments, None) if descriptor else None)
        if order is not None:  # each segment's results go to that segment's places
            positions.index_copy_(1, order.long(), order.long()[positions])
        return _from_rows(positions, x, dim)

    return launch


def _top_shape(spec: Spec, x: Tensor, segments: Tensor, num_segments: Any, k: Any) -> Shape:
    dim, n = spec.dim, x.shape[spec.dim]
    check_sortable("x", n)
    if isinstance(k, int) and k < 1:
        raise ValueError(f"k must be at least 1, got {k}")
    check_count("k", k)
    if spec.descriptor is not None:
        shape = shape_per_segment(spec, x, segments, num_segments)
        return (*shape[: dim + 1], k, *shape[dim + 1 :])
    if num_segments is not None:
        raise ValueError(f"num_segments must be None when there are no segments, got {num_segments}")
    if isinstance(k, int) and isinstance(n, int) and k > n:
        raise ValueError(f"k must be at most x's {n} elements along dim {dim}, got {k}")
    return (*x.shape[:dim], k, *x.shape[dim + 1 :])


def _explain_top(spec: Spec, x: Tensor, segments: Tensor, num_segments: int | None, _: int) -> None:
    if spec.descriptor is not None:
        spec.descriptor.check_values(segments, x.shape[spec.dim], num_segments)


def _plan_top(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    offsets_of = descriptor and plan_offsets(backend, descriptor)[1]
    topk = backend.plan("sort.topk.plan_topk", spec.x.dtype, spec.largest, spec.choice)

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, _: int | None, k: int, order: Tensor | None = None
    ) -> Tensor:
        if descriptor is None:
            return (
                _from_rows(topk(_as_rows(x, dim, None), None, k)[:, 0], x, dim)
                if x.numel()
                else spec.allocate(x, shape)
            )
        count = descriptor.segment_count(backend, segments) if shape[dim] is None else shape[dim]
        if x.numel() == 0 or count == 0:
            check = descriptor.check_without_segments if x.numel() else descriptor.check_without_data
            check(backend, segments, x.shape[dim])
            return x.new_full((*shape[:dim], count, *shape[dim + 1 :]), -1, dtype=torch.int64)
        positions = topk(_as_rows(x, dim, order), offsets_of(segments, count), k)
        if order is not None:
            positions = order.long()[positions].masked_fill_(positions < 0, -1)
        return _from_rows(positions, x, dim)

    return launch


def _check_sort(call: Call) -> Spec:
    return _check(call, ())


def _check_top(call: Call) -> Spec:
    return _check(call, ("num_segments", "k"))


_SORTING = Op(
    f"_argsort({_SORT}) -> Tensor",
    Tags.NONE,
    _check_sort,
    _sorted_shape,
    _plan_sort,
    explain_per_element,
    Rule,
    BY_SEQUENCE,
)
define(with_groups(_SORTING, any_count, "x"))
_SELECTING = Op(
    f"_argtopk({_TOPK}) -> Tensor",
    Tags.SYNCS,
    _check_top,
    _top_shape,
    _plan_top,
    _explain_top,
    Rule,
    ALONG_DIM,
)
define(with_groups(_SELECTING, count_in_result, "x"))


@define_composite(f"sort({_SORT}) -> (Tensor, Tensor)")
def sort(x: Tensor, dim: int = 0, **options: Any) -> tuple[Tensor, Tensor]:
    positions = OPS._argsort(x.detach(), dim, **options)
    return OPS._take(x, positions, dim=dim), positions


@define_composite(f"topk({_TOPK}) -> (Tensor, Tensor)")
def topk(x: Tensor, k: int, dim: int = 0, **options: Any) -> tuple[Tensor, Tensor]:
    positions = OPS._argtopk(x.detach(), k, dim, **options)
    dim = dim % x.dim()
    filler = "max" if options.get("largest", True) else "min"
    flat = positions.flatten(dim, dim + positions.dim() - x.dim())
    return OPS._take(x, flat, dim=dim, filler=filler).view(positions.shape), positions


@define_composite(f"split(Tensor x, Tensor mask, int dim=0, *, {KERNEL_ARGUMENTS}) -> (Tensor, Tensor)")
def split(x: Tensor, mask: Tensor, dim: int = 0, **kernel: Any) -> tuple[Tensor, Tensor]:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim, allow_scalar=False)
    check_tensor("mask", mask, FLAG_TYPES, x)
    check_vector("mask", mask, x.shape[dim], f"x along dim {dim}")
    order = OPS.group((as_flags(mask) == 0).int(), 2, **kernel)[0]
    return OPS.segmented_expand(x, index=order, dim=dim), order
