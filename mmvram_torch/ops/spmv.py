"""`spmv`, on a CSR matrix given as its three arrays."""

import torch
from torch import Tensor

from mmvram_kernels.interface import Csr, KernelChoice, accumulator
from mmvram_torch.backends import backend_for
from mmvram_torch.ops.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_tensor,
    check_vector,
    kernel_choice,
    sum_dtype,
)
from mmvram_torch.ops.index_values import (
    assert_on_device,
    check_sorted_from_zero,
    entry,
    first_where,
    run_checked,
)
from mmvram_torch.ops.lanes import as_real, real_target
from mmvram_torch.ops.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.outputs import check_no_overlap, result_for


@define(
    "spmv",
    f"Tensor crow, Tensor col, Tensor values, Tensor x, *, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}",
    has_out=True,
)
def spmv(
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
    inputs = {"x": x, "crow": crow, "col": col, "values": values}
    for name, tensor in inputs.items():
        check_tensor(name, tensor, INDEX_TYPES if name in ("crow", "col") else DATA_TYPES, x)
        check_vector(name, tensor)
    check_vector("values", values, col.shape[0], "col")
    if isinstance(crow.shape[0], int) and crow.shape[0] == 0:
        raise ValueError("crow must have one entry more than there are rows, got an empty tensor")
    choice = kernel_choice(unit, s)
    dtype = sum_dtype(torch.promote_types(values.dtype, x.dtype), out_dtype, out)
    result = result_for(launch, x, (crow.shape[0] - 1,), dtype, out)
    if launch:
        check_no_overlap(out, inputs)
        _launch(crow, col, values, x, result, choice)
    return result


def _launch(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    backend = backend_for(x)

    def check() -> None:
        _check_values(crow, col, len(x))

    if col.numel() == 0 or x.numel() == 0 or out.numel() == 0:
        assert_on_device(backend, (crow == 0).all() & (col.numel() == 0), check)
        out.zero_()
        return
    if values.is_complex() and not x.is_complex():
        x = x.to(accumulator(out.dtype.to_real(), values.dtype.to_real(), x.dtype).to_complex())
    matrix = Csr(crow.contiguous(), col.contiguous(), _parts(as_real(values.contiguous())))
    vector, target = _parts(as_real(x.contiguous())), _parts(real_target(out, x.is_complex()))[None]
    run_checked(backend, check, lambda: backend.launchers.spmv(matrix, vector, target, choice))


def _parts(vector: Tensor) -> Tensor:
    return vector if vector.dim() == 2 else vector.unsqueeze(1)


def _check_values(crow: Tensor, col: Tensor, columns: int) -> None:
    check_sorted_from_zero("crow", crow)
    if int(crow[0]) != 0 or int(crow[-1]) != len(col):
        ends = f"{entry('crow', crow, 0)} and {entry('crow', crow, len(crow) - 1)}"
        raise ValueError(f"crow must run from 0 to the {len(col)} stored values, got {ends}")
    if (i := first_where((col < 0) | (col > min(columns - 1, torch.iinfo(col.dtype).max)))) is not None:
        raise IndexError(f"col must be in [0, {columns}), the length of x, got {entry('col', col, i)}")
