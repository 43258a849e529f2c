"""A sample's arguments, and the ways to hand them to its op."""

import importlib
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_torch.samples.sample import Sample
from mmvram_torch.samples.segments import Segments

_DROP_IN_PACKAGES = ("torch_scatter", "torch_geometric")


class Call(NamedTuple):
    sample: Sample
    operands: tuple[Any, ...]
    """A sparse matrix is a CSR tensor here, even if the call is planned."""
    keywords: dict[str, Any]
    segments: Segments | None = None

    @property
    def function(self) -> Callable[..., Any]:
        package, _, name = self.sample.op.partition(".")
        if package in _DROP_IN_PACKAGES:  # PyG is optional, so it is imported on demand
            return getattr(importlib.import_module(f"mmvram_torch.compat.{package}"), name)
        return operator.attrgetter(self.sample.op)(mm)

    def tensors(self) -> list[Tensor]:
        return [value for value in (*self.operands, *self.keywords.values()) if isinstance(value, Tensor)]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Call":
        """The same call, with each of `tensors()` changed."""

        def changed(value: Any) -> Any:
            return change(value) if isinstance(value, Tensor) else value

        operands = tuple(map(changed, self.operands))
        return self._replace(operands=operands, keywords={k: changed(v) for k, v in self.keywords.items()})

    def differentiable(self) -> "Call":
        """The same call, in which every dense tensor of floats or complex numbers needs a gradient."""

        def as_leaf(tensor: Tensor) -> Tensor:
            has_gradient = tensor.is_floating_point() or tensor.is_complex()
            is_dense = tensor.layout == torch.strided
            return tensor.detach().requires_grad_() if has_gradient and is_dense else tensor

        return self.mapped(as_leaf)

    def through_mm(self) -> partial[Any]:
        """The call of the public function. A planned matrix is analysed here, once."""
        operands = self.operands
        if self.sample.settings.get("planned"):
            operands = (mm.SparseMatrix(operands[0]), *operands[1:])
        return partial(self.function, *operands, **self.keywords)

    def through_torch_ops(self) -> partial[Any]:
        """The call of the op, which takes matrices and groups as their arrays."""
        if not self.sample.has_torch_op:
            raise ValueError(f"torch.ops.mmvram has no op for {self.sample.title()}")
        operands, keywords = self.operands, dict(self.keywords)
        if operands and (A := operands[0]).layout == torch.sparse_csr:
            values = () if self.sample.op == "sddmm" else (A.values(),)
            operands = (A.crow_indices(), A.col_indices(), *values, *operands[1:])
        if isinstance(keywords.get("index"), mm.Groups):
            keywords["order"], keywords["offsets"] = keywords.pop("index")
        return partial(getattr(torch.ops.mmvram, self.sample.op), *operands, **keywords)
