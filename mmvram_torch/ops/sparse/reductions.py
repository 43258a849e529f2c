"""`spmm` with a mean, a maximum or a minimum over each row's stored entries, in place of their sum."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS, define_composite
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS
from mmvram_torch.ops.common.checks import (
    COMPLEXES,
    FLOATS,
    INTEGERS,
    REAL_TYPES,
    check_choice,
    check_tensor,
    sum_dtype,
    working_dtype,
)

REDUCTIONS = "sum", "mean", "max", "min"


@define_composite(
    "spmm.reduce(Index crow, Index col, Tensor values, Tensor X, *, str reduce, "
    f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}) -> Tensor"
)
def spmm(crow: Tensor, col: Tensor, values: Tensor, X: Tensor, *, reduce: str, **options: Any) -> Tensor:
    """With `tiles` among the options, sums use that analysis."""
    check_choice("reduce", reduce, REDUCTIONS)
    multiply = OPS._spmm if "tiles" in options else OPS.spmm
    if reduce == "sum":
        return multiply(crow, col, values, X, **options)
    dtype = torch.promote_types(values.dtype, X.dtype)
    wanted = sum_dtype(dtype, options.get("out_dtype"), None)
    if reduce == "mean":
        if wanted not in FLOATS | COMPLEXES:
            raise TypeError(f"the result, for reduce='mean', must be a float or complex, got {wanted}")
        sums = multiply(crow, col, values, X, **options | {"out_dtype": working_dtype(wanted, dtype)})
        return (sums / crow.diff().clamp(min=1)[:, None]).to(wanted)
    for name, tensor in (("values", values), ("X", X)):
        check_tensor(f"{name}, for reduce={reduce!r},", tensor, REAL_TYPES)
    if X.dim() < 2 or values.dim() == 0:
        raise ValueError(
            f"X must have at least two dimensions and values one, got {X.dim()} and {values.dim()}"
        )
    try:
        batch = torch.broadcast_shapes(values.shape[:-1], X.shape[:-2])
    except RuntimeError:
        found = f"{tuple(values.shape[:-1])} in values and {tuple(X.shape[:-2])} in X"
        raise ValueError(f"the batch dimensions must broadcast, got {found}") from None
    values, X = _as_factors(values, X, wanted)
    x = X.expand(*batch, -1, -1).reshape(math.prod(batch), *X.shape[-2:])
    weights = values.expand(*batch, -1).reshape(math.prod(batch), values.shape[-1])
    result = OPS._aggregate(x.transpose(0, 1), crow, col, weights.T, reduce=reduce).transpose(0, 1)
    return result.contiguous().view(*batch, *result.shape[1:]).to(wanted)


def _as_factors(values: Tensor, X: Tensor, result: torch.dtype) -> tuple[Tensor, Tensor]:
    """In types whose products neither wrap nor round before the result does. Kernels widen only floats."""
    least = torch.float64 if result in (torch.float64, torch.complex128) else torch.float32
    wide = torch.int64 if result in INTEGERS else working_dtype(least, values.dtype, X.dtype)
    if values.dtype in INTEGERS or X.dtype in INTEGERS or wide == torch.float64:
        values = values.to(wide)
    return values, X.to(wide) if X.dtype in INTEGERS else X


def first_extremes(crow: Tensor, col: Tensor, values: Tensor, X: Tensor, reduce: str) -> Tensor:
    """For one matrix. As in `torch.sparse.mm`, the first tied entry takes the whole derivative."""
    values, X = _as_factors(values, X, torch.promote_types(values.dtype, X.dtype))
    entries = OPS._aggregate(
        X.detach()[:, None], crow, col, values.detach()[:, None], reduce=f"arg{reduce}"
    ).flatten()
    columns = torch.arange(X.shape[1], device=X.device).repeat(crow.shape[0] - 1)
    places = torch.where(entries < 0, -1, OPS.segmented_expand(col, index=entries) * X.shape[1] + columns)
    products = OPS.segmented_expand(values, index=entries) * OPS.segmented_expand(X.flatten(), index=places)
    return products.view(crow.shape[0] - 1, X.shape[1])
