"""`segmented_reduce`."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    SUM,
    Epilogue,
    Operator,
    Prologue,
    Step,
    View,
    accumulator,
    operator_for,
    position_dtype,
    through,
)
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_offsets import new_totals, plan_totals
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
from mmvram_torch.ops.common.groups import GROUPS, stated_count, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    choose,
    explain_per_segment,
    plan_offsets,
    shape_per_segment,
)
from mmvram_torch.ops.common.views import plan_views, result_type
from mmvram_torch.ops.reduce.derivatives import Reduce
from mmvram_torch.ops.scan.scan import complex_products

_TAKES = {
    **dict.fromkeys(("sum", "prod"), DATA_TYPES),
    "mean": FLOATS | COMPLEXES,
    **dict.fromkeys(("min", "max", "argmin", "argmax"), REAL_TYPES),
    "logsumexp": FLOATS,
}
REDUCTIONS = tuple(_TAKES)


def _check(call: Call) -> Spec:
    x, reduce = call.x, call.reduce
    check_choice("reduce", reduce, REDUCTIONS)
    check_tensor("x", x, DATA_TYPES)
    check_tensor(f"x, for reduce={reduce!r},", x, _TAKES[reduce])
    dim = wrap_dim(x, call.dim, allow_scalar=False)
    descriptor = choose(call, x)
    dtype = torch.int64 if reduce.startswith("arg") else x.dtype
    dtype = sum_dtype(dtype, None, None) if reduce in ("sum", "prod") else dtype
    operands = "x", descriptor.name, "order", "num_segments", "empty"
    return Spec(dtype, operands, dim=dim, descriptor=descriptor, choice=kernel_choice(call.unit, call.s))


def _shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, num_segments: Any, filler: Any
) -> Shape:
    if filler is not None:
        _check_empty(filler, spec.dtype)
    return shape_per_segment(spec, x, segments, order, num_segments)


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
    index, offsets_of = plan_offsets(backend, descriptor)
    reduce = (_plan_complex if dtype.is_complex else _plan_real)(spec, backend, index)
    as_number = complex if dtype.is_complex else float if dtype.is_floating_point else int

    def launch(
        shape: Shape,
        x: Tensor,
        segments: Tensor,
        order: Tensor | None,
        num_segments: int | None,
        filler: Any,
    ) -> Tensor:
        count = shape[dim]
        filler = None if filler is None else as_number(filler)
        if x.numel() and count != 0:
            offsets = offsets_of(segments, count)
            result = spec.allocate(x, resized(x, dim, offsets.numel() - 1) if count is None else shape)
            if result.numel():
                reduce(x, result, offsets, filler, order)
            return result
        if x.numel():
            descriptor.check_without_segments(backend, segments, x.shape[dim])
        else:
            descriptor.check_without_data(backend, segments, x.shape[dim], count)
        shape = resized(x, dim, descriptor.segment_count(backend, segments) if count is None else count)
        filler = _default_empty(spec.reduce, x.dtype, x.shape[dim]) if filler is None else filler
        return x.new_full(shape, filler, dtype=dtype)

    return launch


def _plan_real(spec: Spec, backend: Backend, index: torch.dtype) -> Step:
    """`step(x, result, offsets, filler, order)`, for each part of complex data too. `filler` may be None."""
    name = spec.reduce
    x = spec.x.dtype.to_real()
    out = spec.dtype.to_real()
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))
    prologue = Prologue("x", x)

    def plan_reduce(prologue: Prologue, out: torch.dtype, operator: Operator) -> Step:
        return backend.plan("reduce.reduce.plan_reduce", prologue, out, index, operator, spec.choice)

    def plan_finish(totals: torch.dtype, epilogue: Epilogue) -> Step:
        return backend.plan("reduce.finish.plan_finish", totals, out, index, epilogue)

    if name == "mean":
        wide = accumulator(out)
        add_up = plan_reduce(prologue, wide, SUM)
        divide = plan_finish(wide, "total / length")

        def reduce(x: View, result: View, offsets: Tensor, filler: Any) -> None:
            add_up(sums := result if wide == out else new_totals(x, offsets, wide), offsets, x)
            divide(sums, result, offsets, None, math.nan if filler is None else filler)

    elif name == "logsumexp":
        peaks_of = plan_totals(backend, prologue, index, "max")
        shifted_log = plan_finish(prologue.dtype, "p + log(total)")
        sums_of = plan_totals(backend, Prologue("exp(x - p)", x, p=prologue.dtype), index)

        def reduce(x: View, result: View, offsets: Tensor, filler: Any) -> None:
            peaks = peaks_of(offsets, x)
            shifted_log(
                sums_of(offsets, x, None, peaks),
                result,
                offsets,
                peaks,
                -math.inf if filler is None else filler,
            )

    elif name in ("argmin", "argmax"):
        extremes_of = plan_totals(backend, prologue, index, name.removeprefix("arg"))
        fill = plan_finish(out, "total")
        ties = Prologue("position if tie", x, p=prologue.dtype)

        def reduce(x: View, result: View, offsets: Tensor, filler: Any) -> None:
            first_tie = plan_reduce(ties, out, operator_for("min", position_dtype(x.n)))
            first_tie(result, offsets, x, None, extremes_of(offsets, x))
            fill(result, result, offsets, None, x.n if filler is None else filler)

    else:
        combine = plan_reduce(prologue, out, operator_for(name, x))

        def reduce(x: View, result: View, offsets: Tensor, filler: Any) -> None:
            combine(result, offsets, x)
            if filler is not None:
                plan_finish(out, "total")(result, result, offsets, None, filler)

    def reduce_tensors(x: Tensor, result: Tensor, offsets: Tensor, filler: Any, order: Tensor | None) -> None:
        source, target = views(x, result)
        if order is None or not name.startswith("arg"):
            reduce(through(source, order), target, offsets, filler)
            return
        reduce(through(source, order), target, offsets, -1)  # which gives places in the order
        places = target.strided()
        places.copy_(order.long()[places].masked_fill_(places < 0, source.n if filler is None else filler))

    return reduce_tensors


def _plan_complex(spec: Spec, backend: Backend, index: torch.dtype) -> Step:
    by_parts = None if spec.reduce == "prod" else _plan_real(spec, backend, index)
    dim = spec.dim

    def reduce(x: Tensor, result: Tensor, offsets: Tensor, filler: Any, order: Tensor | None) -> None:
        if by_parts:
            by_parts(x, result, offsets, None, order)
        else:
            given = {"offsets": offsets} if order is None else {"offsets": offsets, "order": order}
            products = complex_products(x, dim, given, exclusive=False, reverse=False)
            lasts = (offsets[1:] - 1).clamp(0, x.shape[dim] - 1)
            result.copy_(products.index_select(dim, lasts if order is None else order[lasts]))
            filler = 1 if filler is None else filler
        if filler is not None:
            result.movedim(dim, -1).masked_fill_(offsets[1:] == offsets[:-1], filler)

    return reduce


SEGMENTED_REDUCE = define(
    Op(
        schema=f"segmented_reduce(Tensor x, str reduce, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, "
        f"int dim=0, Scalar? empty=None, {KERNEL_ARGUMENTS}, {GROUP_ARGUMENTS}) -> Tensor",
        tags=Tags.SYNCS,
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, stated_count),
        explain=explain_per_segment,
        derivative=Reduce,
        vmap=ALONG_DIM,
        bundle=GROUPS,
        jagged=("x", jagged.per_segment),
    )
)
