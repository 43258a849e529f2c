"""`spmv`, on a CSR matrix given as its three arrays."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.common.checks import check_shape, kernel_choice, sum_dtype
from mmvram_torch.ops.common.outputs import check_no_overlap, result_for
from mmvram_torch.ops.sparse.csr import check_operands, multiply

_ARGUMENTS = (
    f"Tensor crow, Tensor col, Tensor values, Tensor x, *, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"
)


@define("spmv", _ARGUMENTS, has_out=True)
def spmv(launch: bool, crow: Tensor, col: Tensor, values: Tensor, x: Tensor, **options: Any) -> Tensor:
    check_operands(x, col, values, crow)
    return _product(launch, crow, col, values, x, **options)


@define("_spmv", _ARGUMENTS)
def batched_spmv(
    launch: bool, crow: Tensor, col: Tensor, values: Tensor, x: Tensor, **options: Any
) -> Tensor:
    """`spmv` for [batch, nnz] values and [batch, columns] x."""
    check_operands(x.new_empty(0), col, values.new_empty(1).expand(values.shape[1]), crow)
    check_shape("values", values, (x.shape[0], col.shape[0]))
    return _product(launch, crow, col, values, x, **options)


def _product(
    launch: bool,
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    out: Tensor | None = None,
) -> Tensor:
    choice = kernel_choice(unit, s)
    dtype = sum_dtype(torch.promote_types(values.dtype, x.dtype), out_dtype, out)
    result = result_for(launch, x, (*x.shape[:-1], crow.shape[0] - 1), dtype, out)
    if launch:
        check_no_overlap(out, {"x": x, "crow": crow, "col": col, "values": values})
        multiply(crow, col, values, x, result, lambda launchers, *arrays: launchers.spmv(*arrays, choice))
    return result
