"""A planned matrix times one vector, when nothing watches and no gradient is needed.

On a matrix that fits the caches, checking its four arrays again would take as long as the product. So this op
takes the matrix as one Python object, and is not registered with torch.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice, Product
from mmvram_torch.dispatch.arguments import Parameters
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.dispatch.plans import Plans
from mmvram_torch.dispatch.shortcut import shortcut_for
from mmvram_torch.ops.common.checks import check_vector, sum_dtype
from mmvram_torch.ops.sparse.csr import check_terms, explain_product
from mmvram_torch.ops.sparse.structure import Structure, checked
from mmvram_torch.sparse.validation import check_rows


class Bound:
    """A structure that has entries, with each plan's step for it."""

    def __init__(self, structure: Structure, shape: torch.Size) -> None:
        self.structure, self.rows, self.columns, self.nnz = structure, shape[:1], shape[1], len(structure.col)
        # Torch keeps no count of the changes to a tensor from inference mode.
        self.crow, self.col = (torch.empty(0) if each.is_inference() else each for each in structure[:2])
        self.changes, self.steps = -1, dict[Launch, Callable[..., Any]]()


def _check(call: Call) -> Spec:
    check_rows("x", call.x, -1, call.matrix.columns, "columns", call.values.device)
    check_terms(call.x, call.matrix.structure.col, call.values)
    dtype = sum_dtype(torch.promote_types(call.values.dtype, call.x.dtype), None, None)
    return Spec(dtype, ("x", "values", "matrix"))


def _shape(_: Spec, x: Tensor, values: Tensor, matrix: Bound) -> Shape:
    if x.numel() != matrix.columns or values.numel() != matrix.nnz:
        check_rows("x", x, -1, matrix.columns, "columns", values.device)
        check_vector("values", values, matrix.nnz, "col")
    return matrix.rows


def _plan(spec: Spec, backend: Backend) -> Launch:
    allocate, are_packed = spec.allocate, spec.x.is_packed_line and spec.values.is_packed_line

    def bind(matrix: Bound) -> Callable[..., Any]:
        crow, col, layout = matrix.structure
        tiles, panels = layout[:2] if layout else (None, None)
        structure = checked(crow, col, tiles, panels, matrix.columns)
        types = Product(col.dtype, spec.values.dtype, spec.x.dtype, spec.dtype)
        return backend.plan("sparse.spmm.plan_times_vector", types, KernelChoice())(
            *structure, matrix.columns
        )

    def launch(shape: Shape, x: Tensor, values: Tensor, matrix: Bound) -> Tensor:
        if (changes := matrix.crow._version + matrix.col._version) != matrix.changes:
            matrix.changes, matrix.steps = changes, {}
        if (multiply := matrix.steps.get(launch)) is None:
            multiply = matrix.steps[launch] = bind(matrix)
        result = allocate(x, shape)
        multiply(values, x, result) if are_packed else multiply(values.contiguous(), x.contiguous(), result)
        return result

    return launch


_OP = Op(
    schema="",
    check=_check,
    shape=_shape,
    planner=_plan,
    explain=lambda spec, x, _, matrix: explain_product(spec, x, *matrix.structure[:2]),
)
_PARAMETERS = Parameters(
    ("values", "x", "matrix", "out"), ("Tensor", "Tensor", "Any", "Tensor"), (False, False, False, True), ()
)
times_vector = shortcut_for(_PARAMETERS, Plans(_OP, _PARAMETERS), None)
"""`times_vector((values, x, bound, None))` takes real vectors. It gives None if it declines."""
