"""Derivatives of the sum, the expansion and the dot.

They are the three partial derivatives of Σ weights[i] * dot(x[gather[i]], q[segment of i]), so each one's
derivatives are the other two.
"""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.internals import is_plain_tensor
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import is_one, resized
from mmvram_torch.ops.common.rules import SegmentRule, conjugate, sum_of
from mmvram_torch.ops.common.weights import aligned_shape


def _rounding_to(target: Any, values: Tensor, weights: Tensor | None) -> torch.dtype | None:
    """The `out_dtype` that saves a gradient a wider copy. A real target cannot take complex products."""
    is_complex = values.is_complex() or (weights is not None and weights.is_complex())
    return target.dtype if is_complex == target.dtype.is_complex else None


def _as_dotted(side: Tensor, dim: int, kept: int) -> Tensor:
    """With `dim` first, and all but the first `kept` dimensions then joined into one."""
    side = side.movedim(dim, 0) if dim else side
    if side.dim() == kept + 1:
        return side
    return side.reshape(*side.shape[:kept], math.prod(side.shape[kept:]))


class OnRows(SegmentRule):
    """An op whose elements are x's own rows, or those that `gather` picks."""

    # Not every such op has these arguments.
    dim: int = 0
    gather: Any = None
    weights: Any = None
    sparse_grad: bool = False

    def elements(self, device: torch.device) -> Along:
        return self.along(
            device, None if self.gather is None else resized(self.x, self.dim, self.gather.shape[0])
        )

    def transposed(self, along: Along) -> dict[str, Any]:
        """The keywords of a total for each row of x, over the segments of the elements that it gave."""
        ids = OPS.to_ids(**along.given, size=self.gather.shape[0])
        return {
            "gather": ids,
            "index": self.gather,
            "num_segments": self.x.shape[along.dim],
            "dim": along.dim,
        }

    def gradient_of_x(self, along: Along, values: Tensor, weights: Tensor | None) -> Tensor:
        """Each row of x gets its elements' segments' values, times their weights."""
        dtype = _rounding_to(self.x, values, weights)
        if self.gather is None:
            return along.expand(values, weights=weights, out_dtype=dtype)
        if not self.sparse_grad:
            return OPS.segmented_sum(values, **self.transposed(along), weights=weights, out_dtype=dtype)
        if not is_plain_tensor(values):
            raise ValueError("sparse_grad must be False under a tracer or a transform")
        order, offsets = OPS._arrange(self.gather)
        offsets, ids = offsets.unique_consecutive(), self.transposed(along)["gather"]
        rows = self.gather.index_select(0, order.index_select(0, offsets[:-1])).long().unsqueeze(0)
        sums = OPS.segmented_sum(
            values, offsets=offsets, order=order, gather=ids, weights=weights, out_dtype=dtype
        )
        sums = (sums if self.x.dtype.is_complex else sums.real).to(self.x.dtype)
        return torch.sparse_coo_tensor(rows, sums, self.x.shape, check_invariants=False, is_coalesced=True)

    def gradient_of_weights(self, along: Along, rows: Tensor, values: Tensor) -> Tensor:
        """Each weight gets the dot of the part of its row that it weighs, and its segment's same part."""
        dim, shape = along.dim, self.weights.shape
        aligned = aligned_shape(shape, rows.dim(), dim)
        kept = max(axis for axis, size in enumerate(aligned) if axis == dim or not is_one(size)) + 1
        if kept == rows.dim() and len(shape) == kept and self.gather is None:
            return along.expand(values, weights=rows)
        kept = 1 if len(shape) == 1 else kept
        sides = (_as_dotted(side, dim, kept) for side in (rows, values))
        dots = OPS.segmented_dot(*sides, **along.given, gather=self.gather)
        return dots if len(shape) == 1 else summed_to(dots.movedim(0, dim), aligned[:kept]).reshape(shape)


class Sum(OnRows):
    inputs = ("x", "weights")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs if "weights" in self.wanted else ("weights",)

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        along = self.elements(grad.device)
        return (
            self.gradient_of_x(along, grad, conjugate(self.weights)) if "x" in self.needed else None,
            self.gradient_of_weights(along, conjugate(self.x), grad) if "weights" in self.needed else None,
        )

    def forward(self, x: Tensor | None, weights: Tensor | None) -> Tensor:
        def total(x: Tensor, weights: Tensor | None) -> Tensor:
            options = {"gather": self.gather, "weights": weights, "out_dtype": self.result.dtype}
            return self.elements(x.device).sum(x, self.result.shape[self.dim], **options, **self.exactness)

        return sum_of(
            None if x is None else total(x, self.weights), None if weights is None else total(self.x, weights)
        )


class Expand(OnRows):
    inputs = ("values", "weights")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs if "weights" in self.wanted else ("weights",)

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        along, grad_values = self.along(grad.device, grad.shape), None
        if "values" in self.needed:
            dtype = _rounding_to(self.values, grad, self.weights)
            grad_values = along.sum(
                grad, self.values.shape[self.dim], weights=conjugate(self.weights), out_dtype=dtype
            )
        if "weights" not in self.needed:
            return grad_values, None
        return grad_values, self.gradient_of_weights(along, grad, conjugate(self.values))

    def forward(self, values: Tensor | None, weights: Tensor | None) -> Tensor:
        size = self.result.shape[self.dim]
        return sum_of(
            None if values is None else self.again(values=values, size=size),
            None if weights is None else self.again(weights=weights, size=size),
        )


class Dot(OnRows):
    inputs = ("x", "q")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        along, grad_q = self.elements(grad.device), None
        if "q" in self.needed:
            options = {
                "gather": self.gather,
                "weights": grad,
                "out_dtype": _rounding_to(self.q, grad, self.x),
            }
            grad_q = along.sum(conjugate(self.x), self.q.shape[0], **options)
        return self.gradient_of_x(along, conjugate(self.q), grad) if "x" in self.needed else None, grad_q

    def forward(self, x: Tensor | None, q: Tensor | None) -> Tensor:
        return sum_of(None if x is None else self.again(x=x), None if q is None else self.again(q=q))
