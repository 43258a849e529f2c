"""A CSR matrix given as its three arrays: their checks, and their views for a step."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Product, View, accumulator, view_of
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Shape, Spec, TensorType
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_tensor,
    check_vector,
    differ,
)
from mmvram_torch.ops.common.index_values import PAST_EMPTY, check_sorted_from_zero, entry, first_where
from mmvram_torch.ops.common.views import Views, as_real, plan_views, real_target


def check_terms(x: Tensor, col: Tensor, values: Tensor, rank: int = 1) -> None:
    """x and the values have `rank` dimensions, of which a first is a batch."""
    for name, tensor in {"x": x, "col": col, "values": values}.items():
        check_tensor(name, tensor, INDEX_TYPES if name == "col" else DATA_TYPES, x)
        if name == "col" or rank == 1:
            check_vector(name, tensor)
        elif tensor.dim() != rank:
            raise ValueError(f"{name} must be {rank}-D, got shape {tuple(tensor.shape)}")


def check_crow(crow: Tensor, beside: Tensor) -> None:
    check_tensor("crow", crow, INDEX_TYPES, beside)
    check_vector("crow", crow)
    rows_of(crow)


def rows_of(crow: Tensor) -> Any:
    rows = crow.numel() - 1
    if type(rows) is int and rows < 0:
        raise ValueError("crow must have one entry more than there are rows, got an empty tensor")
    return rows


def vector_shape(_: Spec, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, *__: Any) -> Shape:
    """The `shape` of a matrix times a vector."""
    if differ(values.numel(), col.numel()):
        check_vector("values", values, col.shape[0], "col")
    return (rows_of(crow),)


def explain_product(_: Any, x: Tensor, crow: Tensor, col: Tensor, *__: Any) -> None:
    check_crow_values(crow, len(col))
    check_col_values(col, x.shape[-1])


def plan_parts(
    col: torch.dtype, values: torch.dtype, x: torch.dtype, out: torch.dtype
) -> tuple[Product, Views]:
    """A step's dtypes, and `views(values, x, out)`: batches of vectors, a sequence to each component."""
    if values.is_complex and not x.is_complex:
        x = accumulator(out.to_real(), values.to_real(), x).to_complex()
    lines = plan_views(0, TensorType(torch.float32, 1, False))

    def views(values: Tensor, vector: Tensor, result: Tensor) -> Sequence[View]:
        if result.dim() == 1 and not out.is_complex:
            return lines(values.contiguous(), vector.contiguous(), result)
        batch = result.shape[0] if result.dim() == 2 else 1

        def shaped(real: Tensor, has_parts: bool) -> View:
            return view_of((real if has_parts else real.unsqueeze(-1)).expand(batch, -1, -1))

        inputs = (t if t.stride(-1) == 1 else t.contiguous() for t in (values, vector.to(x)))
        return *(shaped(as_real(t), t.is_complex()) for t in inputs), shaped(
            real_target(result, x.is_complex), x.is_complex
        )

    return Product(col, values.to_real(), x.to_real(), out.to_real()), views


def has_products(backend: Backend, x: Tensor, crow: Tensor, col: Tensor, out: Tensor) -> bool:
    """If not, it checks the indices and fills `out`."""
    if col.numel() and x.numel() and out.numel():
        return True
    if out.dim() == 1 or out.shape[0]:
        explain = functools.partial(explain_product, None, x, crow, col)
        backend.require(lambda: (crow == 0).all() & (col.numel() == 0), PAST_EMPTY, explain)
    out.zero_()
    return False


def check_crow_values(crow: Tensor, stored: int) -> None:
    check_sorted_from_zero("crow", crow)
    if int(crow[0]) != 0 or int(crow[-1]) != stored:
        ends = f"{entry('crow', crow, 0)} and {entry('crow', crow, len(crow) - 1)}"
        raise ValueError(f"crow must run from 0 to the {stored} stored values, got {ends}")


def check_col_values(col: Tensor, columns: int, counted: str = "the length of x") -> None:
    if (i := first_where((col < 0) | (col > min(columns - 1, torch.iinfo(col.dtype).max)))) is not None:
        raise IndexError(f"col must be in [0, {columns}), {counted}, got {entry('col', col, i)}")
