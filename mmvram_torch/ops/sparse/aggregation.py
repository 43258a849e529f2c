"""Each row's sum, maximum or minimum of the weighted rows of x that its entries pick.

It stores nothing for each entry and column. Unlike a sparse product it needs no weights, takes its entries in
any order, and can be given the transpose, which a graph's layers and their backward passes then share.
"""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    VECTOR,
    Prologue,
    View,
    accumulator,
    operator_for,
    position_dtype,
    through,
)
from mmvram_torch.dispatch.autograd import Rule, may_be_differentiated
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import (
    FLOATS,
    INDEX_TYPES,
    REAL_TYPES,
    check_choice,
    check_shape,
    check_tensor,
    check_vector,
    sum_dtype,
)
from mmvram_torch.ops.common.index_values import PAST_EMPTY
from mmvram_torch.ops.common.rules import sum_of
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values, rows_of

_OPERANDS = "Tensor x, Index crow, Index col, Tensor? weights"
_TRANSPOSE = "t_crow", "t_col", "t_order"
_REDUCTIONS = "sum", "max", "min", "argmax", "argmin"


def transpose(crow: Tensor, col: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
    """Its crow and col, and for each of its entries the original's."""
    order, t_crow = OPS.group(col, columns)
    return t_crow, OPS.segmented_expand(OPS.to_ids(offsets=crow, size=col.shape[0]), index=order), order


class Aggregate(Rule):
    """Entries that tie for an extreme share its derivative equally. With `counts_zero`, so does a zero."""

    inputs = ("x", "weights")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs if self.reduce == "sum" else (*self.inputs, "result")

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        grad_x = grad_weights = None
        if self.reduce != "sum" and ("weights" in self.needed or may_be_differentiated()):
            picked, weights, shares = self._by_entry()
            by_entry = shares * OPS.segmented_expand(grad, offsets=self.crow, size=self.col.shape[0])
            grad_x = OPS.segmented_sum(by_entry * weights, index=self.col, num_segments=self.x.shape[0])
            return grad_x, (by_entry * picked).sum(2)
        if "weights" in self.needed:
            grad_weights = OPS.sddmm(self.crow, self.col, grad.transpose(0, 1), self.x.transpose(0, 1)).T
        if "x" in self.needed:
            t_crow, t_col, t_order = (
                transpose(self.crow, self.col, self.x.shape[0])
                if self.t_crow is None
                else (self.t_crow, self.t_col, self.t_order)
            )
            t_weights = None if self.weights is None else OPS.segmented_expand(self.weights, index=t_order)
            if self.reduce == "sum":
                return OPS._aggregate(grad, t_crow, t_col, t_weights, reduce="sum"), grad_weights
            counts = OPS._count_ties(self.x, self.crow, self.col, self.weights, self.result)
            shares = grad / (counts + (self.result == 0) if self.counts_zero else counts)
            grad_x = OPS._share_out(self.result, t_crow, t_col, t_weights, self.x, shares)
        return grad_x, grad_weights

    def forward(self, x: Tensor | None, weights: Tensor | None) -> Tensor:
        if self.reduce == "sum":
            return sum_of(
                None if x is None else self.again(x=x),
                None if weights is None else self.again(weights=weights),
            )
        picked, own_weights, shares = self._by_entry()
        by_x = None if x is None else OPS.segmented_expand(x, index=self.col) * own_weights
        slopes = sum_of(by_x, None if weights is None else picked * weights[..., None])
        return OPS.segmented_sum(shares * slopes, offsets=self.crow)

    def _by_entry(self) -> tuple[Tensor, Any, Tensor]:
        """Each entry's row of x, its weight, and its share of its row's extreme. These take memory."""
        picked = OPS.segmented_expand(self.x.to(self.result.dtype), index=self.col)
        weights = 1 if self.weights is None else self.weights.to(picked.dtype)[..., None]
        terms = (picked * weights).detach()
        extremes = self.result.detach()
        spread = {"offsets": self.crow, "size": self.col.shape[0]}
        ties = (terms == OPS.segmented_expand(extremes, **spread)) | terms.isnan()
        counts = OPS.segmented_sum(ties, offsets=self.crow, out_dtype=picked.dtype)
        return (
            picked,
            weights,
            ties / OPS.segmented_expand(counts + (extremes == 0) * self.counts_zero, **spread),
        )


def _check(call: Call, further: tuple[str, ...] = ()) -> Spec:
    """x is [columns, batch, d], and the weights [entries, batch]. The result has the type to add in."""
    for name in ("x", *further):
        check_tensor(name, tensor := getattr(call, name), FLOATS if further else REAL_TYPES, call.x)
        if tensor.dim() != 3:
            raise ValueError(f"{name} must be 3-D, got shape {tuple(tensor.shape)}")
    check_crow(call.crow, call.x)
    check_tensor("col", call.col, INDEX_TYPES, call.x)
    check_vector("col", call.col)
    dtype = call.x.dtype
    if call.weights is not None:
        check_tensor("weights", call.weights, REAL_TYPES, call.x)
        dtype = torch.promote_types(dtype, call.weights.dtype)
    for name in further:
        dtype = torch.promote_types(dtype, getattr(call, name).dtype)
    wide = accumulator(sum_dtype(dtype, None, None))
    check_choice("reduce", reduce := getattr(call, "reduce", "sum"), _REDUCTIONS)
    return Spec(
        torch.int64 if reduce.startswith("arg") else wide,
        ("x", "crow", "col", "weights", *further),
        wide=wide,
    )


def _shape(_: Spec, x: Tensor, crow: Tensor, col: Tensor, weights: Tensor | None, *others: Tensor) -> Shape:
    if weights is not None:
        check_shape("weights", weights, (col.shape[0], x.shape[1]))
    shape = rows_of(crow), *x.shape[1:]
    for tensor, wanted in zip(others, (shape, x.shape), strict=False):
        check_shape("an operand", tensor, wanted)
    return shape


def _explain(_: Spec, x: Tensor, crow: Tensor, col: Tensor, *__: Any) -> None:
    check_crow_values(crow, len(col))
    check_col_values(col, x.shape[0], "the rows of X")


def _by_rows(tensor: Tensor) -> View:
    (n, outer, inner), (stride, outer_stride, inner_stride) = tensor.shape, tensor.stride()
    return View(tensor, outer_stride * (outer > 1), stride, inner_stride * (inner > 1), outer, n, inner)


def _plan(spec: Spec, backend: Backend, formula: str, name: str) -> Launch:
    """The further operands are a value for each row of the result, p, and one for each row of x, y."""
    wide = spec.wide
    index = spec.crow.dtype
    weights_type = spec.weights and spec.weights.dtype
    p_type, y_type = (getattr(spec, name, None) for name in ("p", "y"))
    check_ends = backend.plan("segments.indices.plan_check_ends")
    check_col = backend.plan("segments.indices.plan_check_positions", spec.col.dtype, False)
    plain = formula == "w * x" and weights_type is None
    # An operand of the wide type, even one that is never given, makes the terms that wide.
    y = y_type and y_type.dtype
    p = p_type.dtype if p_type else wide
    prologue = Prologue(formula, spec.x.dtype, y, p, w=weights_type)  # type: ignore[arg-type]
    operator = operator_for(name.removeprefix("arg"), spec.x.dtype if plain else wide)
    reduce = backend.plan(
        "reduce.reduce.plan_reduce",
        Prologue("x", spec.x.dtype) if plain else prologue,
        wide,
        index,
        operator,
        VECTOR,
    )
    fill = name != "sum" and backend.plan("reduce.finish.plan_finish", spec.dtype, spec.dtype, index, "total")

    def launch(
        shape: Shape,
        x: Tensor,
        crow: Tensor,
        col: Tensor,
        weights: Tensor | None,
        p: Any = None,
        y: Any = None,
    ) -> Tensor:
        result = spec.allocate(x, shape)
        stored = col.numel()
        crow = crow.contiguous()
        col = col.contiguous()
        if not (stored and x.numel() and result.numel()):
            backend.require(
                lambda: (crow[-1] == stored) & (stored * x.shape[1] * x.shape[2] == 0),
                PAST_EMPTY,
                lambda: _explain(spec, x, crow, col),
            )
            return result.fill_(-name.startswith("arg"))
        check_col(col, x.shape[0])
        check_ends(crow, stored)
        source = through(_by_rows(x), col)
        target = _by_rows(result)
        w = (
            None
            if weights is None
            else View(weights, weights.stride(1) * (shape[1] > 1), weights.stride(0), 0, *source[4:])
        )
        extremes = (
            target
            if wide == spec.dtype and not name.startswith("arg")
            else _by_rows(result.new_empty(shape, dtype=wide))
        )
        if plain:
            reduce(extremes, crow, source)
        else:
            reduce(
                extremes,
                crow,
                source,
                None if y is None else through(_by_rows(y), col),
                None if p is None else _by_rows(p),
                w,
            )
        if name.startswith("arg"):
            ties = prologue._replace(formula="position if w * x ties")
            first = operator_for("min", position_dtype(stored))
            backend.plan("reduce.reduce.plan_reduce", ties, spec.dtype, index, first, VECTOR)(
                target, crow, source, None, extremes, w
            )
        if fill:
            fill(target, target, crow, None, -name.startswith("arg"))
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    result = batch.call(**{name: batch.whole(name).movedim(0, 1).flatten(1, 2) for name in batch.data})
    return result.unflatten(1, (batch.size, batch.sample("x").shape[1])).movedim(1, 0)


def _define(schema: str, further: tuple[str, ...], formula: str, rule: type) -> None:
    def planner(spec: Spec, backend: Backend) -> Launch:
        return _plan(spec, backend, formula, getattr(spec, "reduce", "sum"))

    define(
        Op(
            schema=f"{schema} -> Tensor",
            check=lambda call: _check(call, further),
            shape=_shape,
            planner=planner,
            explain=_explain,
            derivative=rule,
            vmap=vmap_by(_batched),
        )
    )


# An empty row gives 0, or as a position -1.
_GIVEN_TRANSPOSE = ", ".join(f"Index? {name}=None" for name in _TRANSPOSE)
_define(
    f"_aggregate({_OPERANDS}, {_GIVEN_TRANSPOSE}, *, str reduce, bool counts_zero=False)",
    (),
    "w * x",
    Aggregate,
)
# The two halves of an extreme's backward pass. The second runs on the transpose, so its x is the extremes.
_define(f"_count_ties({_OPERANDS}, Tensor p)", ("p",), "1 if w * x ties", Rule)
_define(f"_share_out({_OPERANDS}, Tensor p, Tensor y)", ("p", "y"), "w * y if w * p ties x", Rule)
