"""`_additive_scores`: GATv2's score for each entry and head, dot(a, leaky_relu(x[column] + q[row])).

Neither it nor its backward pass holds a row for each entry. The score is piecewise linear, so all three
gradients follow from sums of the activation's slopes, by row and by column.
"""

import torch
from torch import Tensor
from torch.nn import functional

from mmvram_kernels.interface import View
from mmvram_torch.dispatch.autograd import Rule, may_be_differentiated
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ONE_BY_ONE, Batch, vmap_by
from mmvram_torch.ops.common.by_torch import require_within
from mmvram_torch.ops.common.checks import (
    FLOATS,
    INDEX_TYPES,
    check_shape,
    check_tensor,
    check_vector,
    working_dtype,
)
from mmvram_torch.ops.common.rules import sum_of, widened
from mmvram_torch.ops.sparse.aggregation import transpose
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values, rows_of

# The elements that are worked on at once: what stays in a CPU's cache, and what is worth a GPU's launches.
_CPU_CHUNK, _GPU_CHUNK = 1 << 18, 1 << 24


class AdditiveScores(Rule):
    inputs = ("x", "q", "a")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def backward(self, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, q, grad = (widened(each, self.result.dtype) for each in (self.x, self.q, grad))
        if may_be_differentiated():
            terms = self._slopes(self._by_entry(x, q).detach()) * grad[..., None]
            of_x = OPS.segmented_sum(terms, index=self.col, num_segments=x.shape[0])
            of_q = OPS.segmented_sum(terms, offsets=self.crow)
        else:
            t_crow, t_col, t_order = (
                transpose(self.crow, self.col, x.shape[0])
                if self.t_crow is None
                else (self.t_crow, self.t_col, self.t_order)
            )
            of_x = self._summed_slopes(x, q, t_crow, t_col, OPS.segmented_expand(grad, index=t_order))
            of_q = self._summed_slopes(q, x, self.crow, self.col, grad.contiguous())
        return of_x * self.a, of_q * self.a, (of_x * x).sum(0) + (of_q * q).sum(0)

    def _summed_slopes(self, own: Tensor, other: Tensor, crow: Tensor, col: Tensor, grad: Tensor) -> Tensor:
        """For each of `own`'s rows, the sum over its entries of their gradient times their slope."""
        rising = OPS._rising_sums(other, own, grad, crow, col)
        return torch.add(
            self.slope * OPS.segmented_sum(grad, offsets=crow)[..., None], rising, alpha=1 - self.slope
        )

    def forward(self, x: Tensor | None, q: Tensor | None, a: Tensor | None) -> Tensor:
        sums = self._by_entry(widened(self.x), widened(self.q))
        by_sums = None if x is None and q is None else self._by_entry(x, q) * self.a
        return (self._slopes(sums.detach()) * sum_of(by_sums, None if a is None else sums * a)).sum(2)

    def _by_entry(self, x: Tensor | None, q: Tensor | None) -> Tensor:
        """This takes memory."""
        return sum_of(
            None if x is None else OPS.segmented_expand(x, index=self.col),
            None if q is None else OPS.segmented_expand(q, offsets=self.crow, size=self.col.shape[0]),
        )

    def _slopes(self, sums: Tensor) -> Tensor:
        return torch.full_like(sums, self.slope).masked_fill(sums > 0, 1)


def _check(call: Call) -> Spec:
    """x is [columns, heads, d], q is [rows, heads, d], and a is [heads, d]."""
    return _spec(call, AdditiveScores.inputs, "slope")


def _spec(call: Call, floats: tuple[str, ...], *numbers: str) -> Spec:
    for name in floats:
        check_tensor(name, getattr(call, name), FLOATS, call.x)
    if call.x.dim() != 3:
        raise ValueError(f"x must be 3-D, got shape {tuple(call.x.shape)}")
    check_crow(call.crow, call.x)
    check_tensor("col", call.col, INDEX_TYPES, call.x)
    check_vector("col", call.col)
    dtype = working_dtype(*(getattr(call, name).dtype for name in floats))
    return Spec(dtype, (*floats, "crow", "col", *numbers))


def _shape(_: Spec, x: Tensor, q: Tensor, a: Tensor, crow: Tensor, col: Tensor, __: float) -> Shape:
    check_shape("q", q, (rows_of(crow), *x.shape[1:]))
    check_shape("a", a, x.shape[1:])
    return col.shape[0], x.shape[1]


def _plan(spec: Spec, backend: Backend) -> Launch:
    chunk = _GPU_CHUNK if backend.runs_triton else _CPU_CHUNK

    def launch(
        shape: Shape, x: Tensor, q: Tensor, a: Tensor, crow: Tensor, col: Tensor, slope: float
    ) -> Tensor:
        result, (stored, heads) = spec.allocate(x, shape), shape
        require_within(backend, "col", col, x.shape[0])
        rows = OPS.to_ids(offsets=crow, size=stored)
        if not (result.numel() and a.numel()):
            return result.zero_()
        x, q = (each.detach().to(spec.dtype).flatten(1).contiguous() for each in (x, q))
        a, step = a.detach()[None], max(chunk // a.numel(), 1)
        whole = torch.arange(2, device=x.device)
        for start in range(0, stored, step):
            part = slice(start, start + step)
            sums = OPS.segmented_expand(x, index=col[part]).add_(OPS.segmented_expand(q, index=rows[part]))
            active = functional.leaky_relu_(sums, slope).unflatten(1, (heads, -1))
            result[part] = OPS.segmented_dot(active, a, offsets=whole * len(active))
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    """The batch joins the heads."""
    x, q = (batch.whole(name).movedim(0, 1).flatten(1, 2) for name in ("x", "q"))
    result = batch.call(x=x, q=q, a=batch.whole("a").flatten(0, 1))
    return result.unflatten(1, (batch.size, batch.sample("x").shape[1])).movedim(1, 0)


define(
    Op(
        schema="_additive_scores(Tensor x, Tensor q, Tensor a, Index crow, Index col, Index? t_crow=None, "
        "Index? t_col=None, Index? t_order=None, *, float slope) -> Tensor",
        check=_check,
        shape=_shape,
        planner=_plan,
        derivative=AdditiveScores,
        vmap=vmap_by(_batched),
    )
)


def _rising_shape(_: Spec, x: Tensor, q: Tensor, weights: Tensor, crow: Tensor, col: Tensor) -> Shape:
    check_shape("q", q, (rows_of(crow), *x.shape[1:]))
    check_shape("weights", weights, (col.shape[0], x.shape[1]))
    return q.shape


def _explain_rising(_: Spec, x: Tensor, q: Tensor, weights: Tensor, crow: Tensor, col: Tensor) -> None:
    check_crow_values(crow, len(col))
    check_col_values(col, x.shape[0], "the rows of x")


def _by_heads(tensor: Tensor) -> View:
    n, heads, width = tensor.shape
    return View(tensor, width * (heads > 1), heads * width, int(width > 1), heads, n, width)


def _plan_rising(spec: Spec, backend: Backend) -> Launch:
    rising_sums = backend.plan("sparse.rising.plan_rising_sums", spec.dtype)

    def launch(shape: Shape, x: Tensor, q: Tensor, weights: Tensor, crow: Tensor, col: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if not (result.numel() and col.numel() and x.numel()):
            return result.zero_()
        x, p, weights = (each.to(spec.dtype).contiguous() for each in (x, -q, weights))
        heads, width = shape[1:]
        w = View(weights, int(heads > 1), heads, 0, heads, len(col), width)
        crow, col = crow.long().contiguous(), col.long().contiguous()
        rising_sums(_by_heads(result), crow, col, _by_heads(x), _by_heads(p), w)
        return result

    return launch


# Each row's sum of its entries' weights [entries, heads], in the places where x[column] + q[row] > 0.
define(
    Op(
        schema="_rising_sums(Tensor x, Tensor q, Tensor weights, Index crow, Index col) -> Tensor",
        check=lambda call: _spec(call, ("x", "q", "weights")),
        shape=_rising_shape,
        planner=_plan_rising,
        explain=_explain_rising,
        vmap=ONE_BY_ONE,
    )
)
