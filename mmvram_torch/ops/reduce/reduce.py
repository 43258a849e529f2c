"""`segmented_reduce`."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Positions, Step, Totals, operator_for
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, Route, define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import (
    COMPLEXES,
    DATA_TYPES,
    FLOATS,
    REAL_TYPES,
    check_choice,
    check_tensor,
    kernel_choice,
    resized,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.gather import (
    check_gather,
    explain_totals,
    gathered,
    has_elements,
    totals_shape,
    without_skips,
)
from mmvram_torch.ops.common.groups import GROUPS, plan_by_index, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    plan_offsets,
)
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.derivatives import VARIANCES, Reduce
from mmvram_torch.ops.reduce.variance import check_not_negative, plan_variance
from mmvram_torch.ops.scan.scan import complex_products

_TAKES = {
    **dict.fromkeys(("sum", "prod"), DATA_TYPES),
    "mean": FLOATS | COMPLEXES,
    **dict.fromkeys(("min", "max", "argmin", "argmax"), REAL_TYPES),
    **dict.fromkeys(("logsumexp", *VARIANCES), FLOATS),
}
REDUCTIONS = tuple(_TAKES)


def _check(call: Call) -> Spec:
    x, reduce = call.x, call.reduce
    check_choice("reduce", reduce, REDUCTIONS)
    check_tensor("x", x, DATA_TYPES)
    check_tensor(f"x, for reduce={reduce!r},", x, _TAKES[reduce])
    dim = wrap_dim(x, call.dim, allow_scalar=False)
    descriptor = choose(call, x)
    check_gather(call)
    dtype = torch.int64 if reduce.startswith("arg") else x.dtype
    dtype = sum_dtype(dtype, None, None) if reduce in ("sum", "prod") else dtype
    operands: tuple[str, ...] = "x", descriptor.name, "order", "num_segments", "gather", "empty"
    operands += ("correction",) * (reduce in VARIANCES)
    return Spec(dtype, operands, dim=dim, descriptor=descriptor, choice=kernel_choice(call.unit, call.s))


def _shape(
    spec: Spec,
    x: Tensor,
    segments: Tensor,
    order: Tensor | None,
    num_segments: Any,
    gather: Any,
    filler: Any,
    correction: Any = None,
) -> Shape:
    if correction is not None:
        check_not_negative("correction", correction)
    if filler is not None:
        _check_empty(filler, spec.dtype)
    return totals_shape(spec, x, segments, order, num_segments, gather)


def _check_empty(empty: Any, dtype: torch.dtype) -> None:
    if not isinstance(empty, int | float | complex) or dtype.is_complex:  # it may be symbolic
        return
    if isinstance(empty, complex):
        raise TypeError(f"empty must be real, like the result, got {empty}")
    if dtype.is_floating_point:
        fits = not math.isfinite(empty) or abs(empty) <= torch.finfo(dtype).max
    else:
        lowest, highest = (operator_for(name, dtype).identity for name in ("max", "min"))
        fits = lowest <= empty <= highest and empty == int(empty)
    if not fits:
        raise ValueError(f"empty must be a value of the result's type, {dtype}, got {empty}")


def _default_empty(reduce: str, dtype: torch.dtype, n: int) -> float:
    special = {"mean": math.nan, "logsumexp": -math.inf, "argmin": n, "argmax": n}
    return special[reduce] if reduce in special else operator_for(reduce, dtype).identity


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor, dtype = spec.dim, spec.descriptor, spec.dtype
    if spec.reduce in VARIANCES:
        return plan_variance(spec, backend)
    is_scattered = descriptor.name == "index"
    if is_scattered and (spec.gather is not None or dtype.is_complex or spec.reduce == "logsumexp"):
        return plan_by_index(spec, backend, _plan, stated_count)
    index, prepare = (
        (descriptor.dtype, lambda index, _: index.contiguous())
        if is_scattered
        else plan_offsets(backend, descriptor)
    )
    reduce = (_plan_complex if dtype.is_complex else _plan_real)(spec, backend, index)
    as_number = complex if dtype.is_complex else float if dtype.is_floating_point else int

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Any, _: Any, gather: Any, filler: Any
    ) -> Tensor:
        count, n = shape[dim], x.shape[dim] if gather is None else gather.numel()
        filler = None if filler is None else as_number(filler)
        if is_scattered and count is None:
            shape = resized(x, dim, count := descriptor.segment_count(backend, segments))
        if has_elements(spec, backend, x, segments, gather, count):
            segments = prepare(segments, count)
            result = spec.allocate(x, resized(x, dim, segments.numel() - 1) if count is None else shape)
            if result.numel():
                reduce(x, result, segments, order, gather, filler)
            return result
        shape = resized(x, dim, descriptor.segment_count(backend, segments) if count is None else count)
        return x.new_full(
            shape, _default_empty(spec.reduce, x.dtype, n) if filler is None else filler, dtype=dtype
        )

    return launch


def _plan_real(spec: Spec, backend: Backend, index: torch.dtype) -> Step:
    """`step(x, result, offsets or index, order, gather, filler)`, for each part of complex data too."""
    name, locates = spec.reduce.removeprefix("arg"), spec.reduce.startswith("arg")
    source = spec.x.dtype.to_real()
    out = source if locates else spec.dtype.to_real()
    totals = Totals(name, source, None, out, index, spec.gather is not None, locates)
    planner = (
        "scatter.totals.plan_scatter_totals"
        if spec.descriptor.name == "index"
        else "reduce.totals.plan_totals"
    )
    total = backend.plan(planner, totals, spec.choice)
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))
    no_mean = math.nan if name == "mean" else None

    def reduce(x: Tensor, result: Tensor, segments: Tensor, order: Any, gather: Any, filler: Any) -> None:
        source, target = views(x, result)
        source = gathered(source, gather, order)
        if locates:
            positions = Positions(target, source.n if filler is None else filler, order)
            total(None, segments, source, None, None, positions)
        else:
            total(target, segments, source, None, no_mean if filler is None else filler)

    return reduce


def _plan_complex(spec: Spec, backend: Backend, index: torch.dtype) -> Step:
    by_parts = None if spec.reduce == "prod" else _plan_real(spec, backend, index)
    dim = spec.dim

    def reduce(x: Tensor, result: Tensor, offsets: Tensor, order: Any, gather: Any, filler: Any) -> None:
        if by_parts:
            by_parts(x, result, offsets, order, gather, None)
        if gather is not None and (filler is not None or not by_parts):
            order, offsets = without_skips(gather, offsets.numel() - 1, offsets=offsets, order=order)
        if not by_parts:
            x = x if gather is None else OPS.segmented_expand(x, index=gather, dim=dim)
            given = {"offsets": offsets} if order is None else {"offsets": offsets, "order": order}
            products = complex_products(x, dim, given, exclusive=False, reverse=False)
            lasts = (offsets[1:] - 1).clamp(0, x.shape[dim] - 1)
            result.copy_(products.index_select(dim, lasts if order is None else order[lasts]))
            filler = 1 if filler is None else filler
        if filler is not None:
            result.movedim(dim, -1).masked_fill_(offsets[1:] == offsets[:-1], filler)

    return reduce


def _reduce_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    """Positions count within each component, so that of an empty one is its length, 0."""
    if not arguments["reduce"].startswith("arg"):
        return jagged.per_segment(route, arguments)
    x = jagged.unwrap("x", arguments["x"])
    positions = route(**{"empty": 0} | x.as_segments(x.with_values(arguments)))
    starts = x.offsets[:-1].masked_fill(x.offsets.diff() == 0, 0)
    return positions - x.along_segments(starts, positions)


SEGMENTED_REDUCE = define(
    Op(
        schema=f"segmented_reduce(Tensor x, str reduce, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, "
        f"int dim=0, Scalar? empty=None, {KERNEL_ARGUMENTS}, {GROUP_ARGUMENTS}, Index? gather=None, "
        "Scalar correction=1) -> Tensor",
        tags=Tags.SYNCS,
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, None),
        explain=explain_totals,
        derivative=Reduce,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", _reduce_jagged),
    )
)
