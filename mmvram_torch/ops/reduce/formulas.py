"""`_formula_sum`: each segment's sum of a prologue's formula, for the backward passes over gathered rows.

x and y are gathered alike, and p has a value for each segment.
"""

from typing import Any

from torch import Tensor

from mmvram_kernels.interface import SUM, VECTOR, Prologue, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import (
    FLOATS,
    REAL_TYPES,
    check_choice,
    check_shape,
    check_tensor,
    working_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.gather import (
    check_gather,
    elements_shape,
    explain_totals,
    gathered,
    has_elements,
    totals_shape,
)
from mmvram_torch.ops.common.groups import stated_count, with_groups
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, choose, plan_offsets
from mmvram_torch.ops.common.views import fold
from mmvram_torch.ops.common.weights import aligned_shape, check_weights

_FORMULAS = "1 if w * x ties", "w * y if w * p ties x", "y * exp(p - x)", "y * (x - p)"
_FACTORS = "x", "y", "p", "weights"


def _check(call: Call) -> Spec:
    check_choice("formula", call.formula, _FORMULAS)
    given = {name: tensor for name in _FACTORS if (tensor := getattr(call, name)) is not None}
    for name in (*given, *"y" * ("y" in call.formula)):
        check_tensor(name, getattr(call, name), FLOATS if name == "y" else REAL_TYPES, call.x)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    descriptor = choose(call, call.x)
    check_gather(call)
    operands = "x", descriptor.name, "order", "num_segments", "gather", "y", "p", "weights"
    return Spec(
        working_dtype(*(each.dtype for each in given.values())), operands, dim=dim, descriptor=descriptor
    )


def _shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Any, count: Any, gather: Tensor, *others: Any
) -> Shape:
    y, p, weights = others
    check_shape("p", p, shape := totals_shape(spec, x, segments, order, count, gather))
    if y is not None:
        check_shape("y", y, x.shape)
    if weights is not None:
        check_weights(weights, elements_shape(spec, x, segments, order, gather), spec.dim)
    return shape


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, (index, offsets_of) = spec.dim, plan_offsets(backend, spec.descriptor)
    x, y, p, w = (getattr(spec, name) and getattr(spec, name).dtype for name in _FACTORS)
    prologue = Prologue(spec.formula, x, y, p, w=w, wide=spec.dtype)
    reduce = backend.plan("reduce.reduce.plan_reduce", prologue, spec.dtype, index, SUM, VECTOR)

    def launch(
        shape: Shape, x: Tensor, segments: Tensor, order: Any, count: int, gather: Tensor, *others: Any
    ) -> Tensor:
        (y, p, weights), result = others, spec.allocate(x, shape)
        if not has_elements(spec, backend, x, segments, gather, count):
            return result.zero_()
        factors = x if weights is None else weights.view(aligned_shape(weights.shape, x.dim(), dim))
        factors = factors.expand([-1 if axis == dim else size for axis, size in enumerate(x.shape)])
        xs, ys, ps, ws, target = fold(dim, x, x if y is None else y, p, factors, result)
        xs = gathered(xs, gather, order)
        ys, ws = through(ys, xs.tensor.order, pads=True), through(ws, order)  # type: ignore[attr-defined]
        offsets = offsets_of(segments, count)
        reduce(target, offsets, xs, None if y is None else ys, ps, None if weights is None else ws)
        return result

    return launch


define(
    Op(
        schema=f"_formula_sum(Tensor x, Tensor p, Tensor? y=None, {SEGMENT_ARGUMENTS}, *, str formula, "
        f"Index gather, SymInt num_segments, int dim=0, {GROUP_ARGUMENTS}, Tensor? weights=None) -> Tensor",
        check=_check,
        shape=_shape,
        planner=with_groups(_plan, stated_count),
        explain=explain_totals,
        vmap=ALONG_DIM,
    )
)
