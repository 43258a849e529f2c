"""`split`, `sort` and `topk`."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import LONGEST_SORTED, SIGNED_OF_SIZE, operator_for
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, Route, define, define_composite
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import jagged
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
from mmvram_torch.ops.common.groups import GROUPS, Planner, any_count, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    aligned_flags,
    as_flags,
    choose,
    explain_per_element,
    explain_per_segment,
    flags_of_one_line,
    given_descriptors,
    plan_boundaries,
    plan_offsets,
    shape_per_element,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import plan_views
from mmvram_torch.ops.sort.derivatives import Choice

_SEGMENTS = f"{SEGMENT_ARGUMENTS}, {GROUP_ARGUMENTS}"
_SORT = f"Tensor x, int dim=0, *, {_SEGMENTS}, bool descending=False, {KERNEL_ARGUMENTS}"
_TOPK = (
    f"Tensor x, SymInt k, int dim=0, *, {_SEGMENTS}, SymInt? num_segments=None, "
    f"bool largest=True, {KERNEL_ARGUMENTS}"
)


def _check(call: Call, further: tuple[str, ...]) -> Spec:
    check_tensor("x", call.x, REAL_TYPES)
    dim = wrap_dim(call.x, call.dim, allow_scalar=not given_descriptors(call))
    descriptor = choose(call, call.x, per_sequence=not further) if given_descriptors(call) else None
    operands = "x", descriptor and descriptor.name, "order", *further
    return Spec(
        (call.x.dtype, torch.int64),
        operands,
        dim=dim,
        descriptor=descriptor,
        choice=kernel_choice(call.unit, call.s),
        shape=None if call.x.dim() else _scalar_shapes,
    )


def _scalar_shapes(spec: Spec, x: Tensor, *operands: Any) -> Shape:
    """As in torch, a 0-d tensor is its own sort, and its own top 0 or 1."""
    if "k" in spec.operands:
        _top_shapes(spec, x[None], *operands)
    return (), ()


def _or_scalar(planner: Planner) -> Planner:
    def of_scalar(_: Shape, x: Tensor, *__: Any) -> tuple[Tensor, Tensor]:
        return x.clone(), x.new_zeros((), dtype=torch.int64)

    return lambda spec, backend: planner(spec, backend) if spec.x.rank else of_scalar


def check_sortable(name: str, n: Any) -> None:
    if isinstance(n, int) and n > LONGEST_SORTED:
        raise ValueError(f"{name} must have at most {LONGEST_SORTED} elements to sort among, got {n}")


def _as_keys(x: Tensor) -> Tensor:
    """Kernels order bools by their bytes, and any byte but zero is true."""
    return x.view(torch.uint8) != 0 if x.dtype is torch.bool else x


def _as_rows(x: Tensor, dim: int, order: Tensor | None) -> Tensor:
    """Contiguous, with a row for each sequence."""
    rows = x if dim == x.dim() - 1 else x.movedim(dim, -1)
    rows = (rows if order is None else rows.index_select(-1, order)).contiguous()
    return rows if rows.dim() == 2 else rows.view(-1, x.shape[dim])


def _from_rows(rows: Tensor, shape: Shape, dim: int) -> Tensor:
    """The inverse of `_as_rows`."""
    if dim == len(shape) - 1:
        return rows if rows.shape == shape else rows.view(shape)
    return rows.view(*shape[:dim], *shape[dim + 1 :], shape[dim]).movedim(-1, dim).contiguous()


def _sorted_shapes(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None) -> Shape:
    is_joined = spec.descriptor is not None and spec.descriptor.per_sequence
    check_sortable("x", x.numel() if is_joined else x.shape[spec.dim])
    return (shape_per_element(spec, x, segments, order),) * 2


def _plan_sort(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    offsets_of = descriptor and plan_boundaries(backend, descriptor._replace(per_sequence=False))[1]
    sort = backend.plan("sort.sort.plan_sort", spec.x.dtype, spec.descending, spec.choice)

    def launch(shapes: Shape, x: Tensor, segments: Tensor, order: Tensor | None) -> tuple[Tensor, Tensor]:
        shape, n = shapes[0], shapes[0][dim]
        if x.numel() == 0:
            if descriptor:
                descriptor.check_without_data(backend, segments, n)
            return x.new_empty(shape), x.new_empty(shape, dtype=torch.int64)
        rows = _as_rows(_as_keys(x), dim, order)
        if descriptor and descriptor.per_sequence:
            flags = flags_of_one_line(aligned_flags(segments, shape), dim).to(descriptor.dtype)
            values, positions = sort(rows.view(1, -1), offsets_of(flags, None))
            positions.remainder_(n)
        else:
            values, positions = sort(rows, offsets_of(segments, None) if descriptor else None)
        if order is not None:  # each segment's results go to that segment's places
            values, positions = None, positions.index_copy_(1, order.long(), order.long()[positions])
        positions = _from_rows(positions, shape, dim)
        if values is None or x.dtype is torch.bool:
            return OPS._take(x, positions, dim=dim), positions
        return _from_rows(values, shape, dim), positions

    return launch


def _top_shapes(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, num_segments: Any, k: Any
) -> Shape:
    dim, n = spec.dim, x.shape[spec.dim]
    check_sortable("x", n)
    check_count("k", k)
    if spec.descriptor is not None:
        shape = shape_per_segment(spec, x, segments, order, num_segments)
        return ((*shape[: dim + 1], k, *shape[dim + 1 :]),) * 2
    if num_segments is not None:
        raise ValueError(f"num_segments must be None when there are no segments, got {num_segments}")
    if isinstance(k, int) and isinstance(n, int) and k > n:
        raise ValueError(f"k must be at most x's {n} elements along dim {dim}, got {k}")
    return ((*x.shape[:dim], k, *x.shape[dim + 1 :]),) * 2


def _plan_top(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor = spec.dim, spec.descriptor
    offsets_of = descriptor and plan_offsets(backend, descriptor)[1]
    dtype = spec.x.dtype
    filler = operator_for("max" if spec.largest else "min", dtype).identity
    bits = int(torch.tensor(filler, dtype=dtype, device="cpu").view(SIGNED_OF_SIZE[dtype.itemsize]))
    topk = backend.plan("sort.topk.plan_topk", dtype, spec.largest, bits, spec.choice)
    views = plan_views(dim, spec.x)

    def launch(
        shapes: Shape, x: Tensor, segments: Tensor, order: Tensor | None, _: int | None, k: int
    ) -> tuple[Tensor, Tensor]:
        shape = shapes[0]
        if descriptor and shape[dim] is None:
            shape = (*shape[:dim], descriptor.segment_count(backend, segments), *shape[dim + 1 :])
        if x.numel() == 0 or shape[dim] == 0 or k == 0:
            if descriptor:
                has_no_segments = x.numel() and shape[dim] == 0
                check = (
                    descriptor.check_without_segments if has_no_segments else descriptor.check_without_data
                )
                check(backend, segments, x.shape[dim])
            return x.new_full(shape, filler), x.new_full(shape, -1, dtype=torch.int64)
        x = _as_keys(x if order is None else x.index_select(dim, order))
        # Past two dimensions, x's strides could fold the results out of order.
        source = views(x.contiguous() if x.dim() > 2 else x)[0]
        values, positions = topk(source, offsets_of(segments, shape[dim]) if descriptor else None, k, shape)
        if order is not None:
            positions = order.long()[positions].masked_fill_(positions < 0, -1)
        return values, positions

    return launch


def _sort_jagged(route: Route, arguments: dict[str, Any]) -> tuple[Tensor, Tensor]:
    x = jagged.unwrap("x", arguments["x"])
    values, positions = route(**x.as_segments(x.with_values(arguments)))
    starts = x.per_element("offsets", x.offsets[:-1].view(-1, *[1] * x.values.dim()))
    return x.rewrap(values), x.rewrap(positions - starts)


def _top_jagged(route: Route, arguments: dict[str, Any]) -> tuple[Tensor, Tensor]:
    x = jagged.unwrap("x", arguments["x"])
    values, positions = route(**x.as_segments(x.with_values(arguments)))
    starts = x.along_segments(x.offsets[:-1], positions)
    return values, (positions - starts).masked_fill(positions < 0, -1)


SORT = define(
    Op(
        schema=f"sort({_SORT}) -> (Tensor, Tensor)",
        check=lambda call: _check(call, ()),
        shape=_sorted_shapes,
        planner=_or_scalar(with_groups(_plan_sort, any_count)),
        explain=explain_per_element,
        derivative=Choice,
        vmap=BY_SEQUENCE,
        bundle=GROUPS,
        jagged=("x", _sort_jagged),
    )
)
TOPK = define(
    Op(
        schema=f"topk({_TOPK}) -> (Tensor, Tensor)",
        tags=Tags.SYNCS,
        check=lambda call: _check(call, ("num_segments", "k")),
        shape=_top_shapes,
        planner=_or_scalar(with_groups(_plan_top, stated_count)),
        explain=explain_per_segment,
        derivative=Choice,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", _top_jagged),
    )
)


@define_composite(f"split(Tensor x, Index mask, int dim=0, *, {KERNEL_ARGUMENTS}) -> (Tensor, Tensor)")
def split(x: Tensor, mask: Tensor, dim: int = 0, **kernel: Any) -> tuple[Tensor, Tensor]:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim, allow_scalar=False)
    check_tensor("mask", mask, FLAG_TYPES, x)
    check_vector("mask", mask, x.shape[dim], f"x along dim {dim}")
    order = OPS.group((as_flags(mask) == 0).int(), 2, **kernel)[0]
    return OPS.segmented_expand(x, index=order, dim=dim), order
