"""Derivatives of the sparse products, in O(nnz) memory."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import conjugate, sum_of, widened


class VectorProduct(Rule):
    inputs = ("values", "x")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        grad = widened(grad, self.values.dtype, self.x.dtype)
        grad_values = None
        grad_x = None
        if "crow" in self.arguments:
            grad = OPS.segmented_expand(grad, offsets=self.crow, dim=-1, size=self.col.shape[0])
        if "values" in self.needed:
            grad_values = grad * OPS.segmented_expand(self.x, index=self.col, dim=-1).conj()
        if "x" in self.needed:
            grad_x = OPS.segmented_sum(
                grad * conjugate(self.values), index=self.col, num_segments=self.x.shape[-1], dim=-1
            )
        return grad_values, grad_x

    def forward(self, values: Tensor | None, x: Tensor | None) -> Tensor:
        return sum_of(
            None if values is None else self.again(values=values), None if x is None else self.again(x=x)
        )


class _OnStructure(Rule):
    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def forward(self, *tangents: Tensor | None) -> Tensor:
        pairs = zip(self.inputs, tangents, strict=True)
        return sum_of(*(self.again(**{name: tangent}) for name, tangent in pairs if tangent is not None))

    @property
    def structure(self) -> dict[str, Any]:
        names = ("crow", "col", "tiles", "panels", "unit", "s")
        return {name: self.arguments[name] for name in names if name in self.arguments}


class MatrixProduct(_OnStructure):
    inputs = ("values", "X")

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        plain = self.arguments.get("transposed_rows") is None
        grad_values = None
        grad_x = None
        dtype = torch.promote_types(grad.dtype, torch.promote_types(self.values.dtype, self.X.dtype))
        if "values" in self.needed:
            sides = [grad, self.X.conj()]
            if self.values.dim() == 1 and grad.dim() > 2:  # a batch that shares them counts as more columns
                width = math.prod(grad.shape[:-2]) * grad.shape[-1]
                sides = [side.movedim(-2, 0).reshape(side.shape[-2], width) for side in sides]
            P, Q = sides if plain else reversed(sides)
            grad_values = OPS._sddmm(P=P, Q=Q, out_dtype=dtype, **self.structure)
        if "X" in self.needed:
            rows = self.X.shape[-2] if plain else None
            grad_x = OPS._spmm(
                values=conjugate(self.values), X=grad, transposed_rows=rows, out_dtype=dtype, **self.structure
            )
        return grad_values, grad_x


class SampledProduct(_OnStructure):
    inputs = ("P", "Q")

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        grad_p = grad_q = None
        if "P" in self.needed:
            grad_p = OPS._spmm(values=grad, X=self.Q.conj(), **self.structure)
        if "Q" in self.needed:
            grad_q = OPS._spmm(
                values=grad, X=self.P.conj(), transposed_rows=self.Q.shape[-2], **self.structure
            )
        return grad_p, grad_q
