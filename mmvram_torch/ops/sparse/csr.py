"""A CSR matrix given as its three arrays: their checks, and their form for the launchers."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import Csr, Launchers, accumulator
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_tensor,
    check_vector,
)
from mmvram_torch.ops.common.index_values import (
    assert_on_device,
    check_sorted_from_zero,
    entry,
    first_where,
    run_checked,
)
from mmvram_torch.ops.common.lanes import as_real, real_target


def check_operands(x: Tensor, col: Tensor, values: Tensor, crow: Tensor) -> None:
    check_terms(x, col, values)
    check_crow(crow, x)


def check_terms(x: Tensor, col: Tensor, values: Tensor) -> None:
    for name, tensor in {"x": x, "col": col, "values": values}.items():
        check_tensor(name, tensor, INDEX_TYPES if name == "col" else DATA_TYPES, x)
        check_vector(name, tensor)
    check_vector("values", values, col.shape[0], "col")


def check_crow(crow: Tensor, beside: Tensor) -> None:
    check_tensor("crow", crow, INDEX_TYPES, beside)
    check_vector("crow", crow)
    if isinstance(crow.shape[0], int) and crow.shape[0] == 0:
        raise ValueError("crow must have one entry more than there are rows, got an empty tensor")


def multiply(
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    x: Tensor,
    out: Tensor,
    product: Callable[[Launchers, Csr, Tensor, Tensor], None],
) -> None:
    backend = backend_for(x)

    def check() -> None:
        check_crow_values(crow, len(col))
        check_col_values(col, x.shape[-1])

    if out.dim() == 2 and out.shape[0] == 0:
        return
    if col.numel() == 0 or x.numel() == 0 or out.numel() == 0:
        assert_on_device(backend, (crow == 0).all() & (col.numel() == 0), check)
        out.zero_()
        return
    stored, vector, target = as_parts(values, x, out)
    matrix = Csr(crow.contiguous(), col.contiguous(), stored)
    run_checked(backend, check, lambda: product(backend.launchers, matrix, vector, target))


def as_parts(values: Tensor, x: Tensor, out: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The three as launchers take them: batches of real vectors, with a last dimension for complex parts."""
    if values.is_complex() and not x.is_complex():
        x = x.to(accumulator(out.dtype.to_real(), values.dtype.to_real(), x.dtype).to_complex())
    batch = out.shape[0] if out.dim() == 2 else 1

    def shaped(real: Tensor, has_parts: bool) -> Tensor:
        return (real if has_parts else real.unsqueeze(-1)).expand(batch, -1, -1)

    stored, vector = (
        shaped(as_real(t if t.stride(-1) == 1 else t.contiguous()), t.is_complex()) for t in (values, x)
    )
    return stored, vector, shaped(real_target(out, x.is_complex()), x.is_complex())


def check_crow_values(crow: Tensor, stored: int) -> None:
    check_sorted_from_zero("crow", crow)
    if int(crow[0]) != 0 or int(crow[-1]) != stored:
        ends = f"{entry('crow', crow, 0)} and {entry('crow', crow, len(crow) - 1)}"
        raise ValueError(f"crow must run from 0 to the {stored} stored values, got {ends}")


def check_col_values(col: Tensor, columns: int, counted: str = "the length of x") -> None:
    if (i := first_where((col < 0) | (col > min(columns - 1, torch.iinfo(col.dtype).max)))) is not None:
        raise IndexError(f"col must be in [0, {columns}), {counted}, got {entry('col', col, i)}")
