"""Each row's sum, maximum or minimum of the weighted rows of x that its entries pick.

It stores nothing for each entry and column. Unlike a sparse product it needs no weights, takes its entries in
any order, and can be given the transpose, which a graph's layers and their backward passes then share.
"""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, Positions, Totals, View, accumulator, through
from mmvram_torch.dispatch.autograd import Rule, may_be_differentiated
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import (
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
            grad_weights = OPS.segmented_dot(self.x, grad, offsets=self.crow, gather=self.col)
        if "x" in self.needed:
            t_crow, t_col, t_order = (
                transpose(self.crow, self.col, self.x.shape[0])
                if self.t_crow is None
                else (self.t_crow, self.t_col, self.t_order)
            )
            t_weights = None if self.weights is None else OPS.segmented_expand(self.weights, index=t_order)
            t_rows = {
                "offsets": t_crow,
                "gather": t_col,
                "weights": t_weights,
                "num_segments": self.x.shape[0],
            }
            if self.reduce == "sum":
                return OPS.segmented_sum(grad, **t_rows, out_dtype=self.x.dtype), grad_weights
            rows = {
                "offsets": self.crow,
                "gather": self.col,
                "weights": self.weights,
                "num_segments": grad.shape[0],
            }
            counts = OPS._formula_sum(self.x, self.result, formula="1 if w * x ties", **rows)
            shares = grad / (counts + (self.result == 0) if self.counts_zero else counts)
            grad_x = OPS._formula_sum(self.result, self.x, shares, formula="w * y if w * p ties x", **t_rows)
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


def _check(call: Call) -> Spec:
    """x is [columns, batch, d], and the weights [entries, batch]. The result has the type to add in."""
    check_tensor("x", call.x, REAL_TYPES)
    if call.x.dim() != 3:
        raise ValueError(f"x must be 3-D, got shape {tuple(call.x.shape)}")
    check_crow(call.crow, call.x)
    check_tensor("col", call.col, INDEX_TYPES, call.x)
    check_vector("col", call.col)
    dtype = call.x.dtype
    if call.weights is not None:
        check_tensor("weights", call.weights, REAL_TYPES, call.x)
        dtype = torch.promote_types(dtype, call.weights.dtype)
    wide = accumulator(sum_dtype(dtype, None, None))
    check_choice("reduce", call.reduce, _REDUCTIONS)
    return Spec(
        torch.int64 if call.reduce.startswith("arg") else wide, ("x", "crow", "col", "weights"), wide=wide
    )


def _shape(_: Spec, x: Tensor, crow: Tensor, col: Tensor, weights: Tensor | None) -> Shape:
    if weights is not None:
        check_shape("weights", weights, (col.shape[0], x.shape[1]))
    return rows_of(crow), *x.shape[1:]


def _explain(_: Spec, x: Tensor, crow: Tensor, col: Tensor, *__: Any) -> None:
    check_crow_values(crow, len(col))
    check_col_values(col, x.shape[0], "the rows of X")


def _by_rows(tensor: Tensor) -> View:
    (n, outer, inner), (stride, outer_stride, inner_stride) = tensor.shape, tensor.stride()
    return View(tensor, outer_stride * (outer > 1), stride, inner_stride * (inner > 1), outer, n, inner)


def _plan(spec: Spec, backend: Backend) -> Launch:
    name, locates = spec.reduce.removeprefix("arg"), spec.reduce.startswith("arg")
    types = spec.x.dtype, spec.weights and spec.weights.dtype, spec.wide, spec.crow.dtype
    total = backend.plan("reduce.totals.plan_totals", Totals(name, *types, locates=locates), VECTOR)
    check_ends = backend.plan("segments.indices.plan_check_ends")
    check_col = backend.plan("segments.indices.plan_check_positions", spec.col.dtype, False)

    def launch(shape: Shape, x: Tensor, crow: Tensor, col: Tensor, weights: Tensor | None) -> Tensor:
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
            return result.fill_(-locates)
        source, target, w = through(_by_rows(x), col), _by_rows(result), None
        if source.inner_stride != 1:  # the kernel for lines stays within x, but reports nothing
            check_col(col, x.shape[0])
        check_ends(crow, stored)
        if weights is not None:
            w = View(weights, weights.stride(1) * (shape[1] > 1), weights.stride(0), 0, *source[4:])
        if locates:
            total(None, crow, source, w, None, Positions(target, -1))
        else:
            total(target, crow, source, w, None if name == "sum" else 0)
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    result = batch.call(**{name: batch.whole(name).movedim(0, 1).flatten(1, 2) for name in batch.data})
    return result.unflatten(1, (batch.size, batch.sample("x").shape[1])).movedim(1, 0)


# An empty row gives 0, or as a position -1.
define(
    Op(
        schema="_aggregate(Tensor x, Index crow, Index col, Tensor? weights, Index? t_crow=None, "
        "Index? t_col=None, Index? t_order=None, *, str reduce, bool counts_zero=False) -> Tensor",
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        derivative=Aggregate,
        vmap=vmap_by(_batched),
    )
)
