"""`spmm` and `sddmm`, on a CSR matrix given as its arrays. Their private forms take its layout too."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Csr, KernelChoice, Layout, accumulator
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INDEX_TYPES,
    check_count,
    check_tensor,
    check_vector,
    differ,
    kernel_choice,
    sum_dtype,
)
from mmvram_torch.ops.common.index_values import assert_on_device, run_checked
from mmvram_torch.ops.common.outputs import check_no_overlap, result_for
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values, multiply
from mmvram_torch.ops.sparse.structure import Structure, transposed

_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"
_LAYOUT = "Tensor? tiles=None, Tensor? panels=None, *, int height=0, int slots=0, int run=1"


@define("spmm", f"Tensor crow, Tensor col, Tensor values, Tensor X, *, {_OPTIONS}")
@define(
    "_spmm",
    f"Tensor crow, Tensor col, Tensor values, Tensor X, {_LAYOUT}, SymInt? transposed_rows=None, {_OPTIONS}",
    has_out=True,
    plans=True,
)
def spmm(
    launch: bool,
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    X: Tensor,
    tiles: Tensor | None = None,
    panels: Tensor | None = None,
    *,
    transposed_rows: int | None = None,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    out: Tensor | None = None,
    **sizes: int,
) -> Tensor:
    """With `transposed_rows`, the matrix's number of columns, it is the transpose that multiplies X."""
    _check_operands(crow, col, X=X)
    check_tensor("values", values, DATA_TYPES, X)
    if values.dim() == 0 or differ(values.shape[-1], col.shape[0]):
        raise ValueError(
            f"values must end in {col.shape[0]} entries, like col, got shape {tuple(values.shape)}"
        )
    structure, choice = _structure(crow, col, tiles, panels, **sizes), kernel_choice(unit, s)
    rows = crow.shape[0] - 1 if transposed_rows is None else transposed_rows
    batch = _batch_of(values=values.shape[:-1], X=X.shape[:-2])
    dtype = sum_dtype(torch.promote_types(values.dtype, X.dtype), out_dtype, out)
    result = result_for(launch, X, (*batch, rows, X.shape[-1]), dtype, out)
    if not launch:
        return result
    check_no_overlap(out, {"x": X, "crow": crow, "col": col, "values": values})
    if transposed_rows is not None:
        structure, order = transposed(structure, rows)
        values = values.index_select(-1, order)
    target = result if result.is_contiguous() else result.new_empty(result.shape)
    if _has_work(structure, X.shape[-2], "X", target):
        _multiply(
            structure,
            _in_batch(values, batch, 1),
            _in_batch(X, batch, 2),
            _in_batch(target, batch, 2),
            choice,
        )
    return result if target is result else result.copy_(target)


@define("sddmm", f"Tensor crow, Tensor col, Tensor P, Tensor Q, *, {_OPTIONS}")
@define("_sddmm", f"Tensor crow, Tensor col, Tensor P, Tensor Q, {_LAYOUT}, {_OPTIONS}")
def sddmm(
    launch: bool,
    crow: Tensor,
    col: Tensor,
    P: Tensor,
    Q: Tensor,
    tiles: Tensor | None = None,
    panels: Tensor | None = None,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    **sizes: int,
) -> Tensor:
    _check_operands(crow, col, P=P, Q=Q)
    if differ(P.shape[-2], crow.shape[0] - 1):
        raise ValueError(f"P must have the matrix's {crow.shape[0] - 1} rows, got shape {tuple(P.shape)}")
    if differ(Q.shape[-1], P.shape[-1]):
        raise ValueError(f"Q must have P's {P.shape[-1]} columns, got shape {tuple(Q.shape)}")
    structure, choice = _structure(crow, col, tiles, panels, **sizes), kernel_choice(unit, s)
    batch = _batch_of(P=P.shape[:-2], Q=Q.shape[:-2])
    dtype = sum_dtype(torch.promote_types(P.dtype, Q.dtype), out_dtype, None)
    result = result_for(launch, P, (*batch, col.shape[0]), dtype, None)
    if launch and _has_work(structure, Q.shape[-2], "Q", result, P.shape[-1]):
        _sample(
            structure, _in_batch(P, batch, 2), _in_batch(Q, batch, 2), _in_batch(result, batch, 1), choice
        )
    return result


def _check_operands(crow: Tensor, col: Tensor, **matrices: Tensor) -> None:
    first = next(iter(matrices.values()))
    for name, tensor in matrices.items():
        check_tensor(name, tensor, DATA_TYPES, first)
        if tensor.dim() < 2:
            raise ValueError(f"{name} must have at least two dimensions, got shape {tuple(tensor.shape)}")
    check_tensor("col", col, INDEX_TYPES, first)
    check_vector("col", col)
    check_crow(crow, first)


def _structure(
    crow: Tensor,
    col: Tensor,
    tiles: Tensor | None,
    panels: Tensor | None,
    height: int = 0,
    slots: int = 0,
    run: int = 1,
) -> Structure:
    if tiles is None:
        return Structure(crow.contiguous(), col.contiguous(), None)
    check_tensor("tiles", tiles, INDEX_TYPES, col)
    check_count("slots", slots)
    if panels is not None:
        check_vector("panels", panels, crow.shape[0] - 1, "the rows")
    return Structure(crow.contiguous(), col.contiguous(), Layout(tiles, panels, height, slots, run))


def _batch_of(**shapes: Sequence[int]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        return tuple(torch.broadcast_shapes(*shapes.values()))
    except RuntimeError:
        found = " and ".join(f"{tuple(shape)} in {name}" for name, shape in shapes.items())
        raise ValueError(f"the batch dimensions must broadcast, got {found}") from None


def _in_batch(tensor: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    """With one batch dimension, of contiguous members. One that the whole batch shares is not copied."""
    member = tensor.shape[-rank:]
    members = tensor.expand(*batch, *member).reshape(math.prod(batch), *member)
    if members[0].is_contiguous():
        return members
    return members.contiguous() if members.stride(0) else members[:1].contiguous().expand_as(members)


def _check_values(structure: Structure, columns: int, name: str) -> None:
    check_crow_values(structure.crow, len(structure.col))
    check_col_values(structure.col, columns, f"the rows of {name}")


def _has_work(structure: Structure, columns: int, name: str, out: Tensor, depth: int = 1) -> bool:
    """If not, it checks the indices and fills `out`."""
    crow, col, _ = structure
    if len(col) and len(crow) > 1 and columns and out.numel() and depth:
        return True
    valid = (
        (crow[0] == 0)
        & (crow[-1] == len(col))
        & (crow.diff() >= 0).all()
        & ((col >= 0) & (col < columns)).all()
    )
    assert_on_device(backend_for(out), valid, functools.partial(_check_values, structure, columns, name))
    out.zero_()
    return False


def _launch(structure: Structure, dense: Tensor, name: str, launch: Callable[[Any], None]) -> None:
    backend = backend_for(dense)
    check = functools.partial(_check_values, structure, dense.shape[1], name)
    run_checked(backend, check, lambda: launch(backend.launchers))


def _pairs(rows: Tensor) -> Tensor:
    return torch.view_as_real(rows).flatten(-2)


def _real_type(out: Tensor, *inputs: Tensor) -> torch.dtype:
    return accumulator(out.dtype.to_real(), *(tensor.dtype.to_real() for tensor in inputs))


def _multiply(structure: Structure, values: Tensor, x: Tensor, out: Tensor, choice: KernelChoice) -> None:
    """Kernels multiply real numbers, but for SpMV's."""
    crow, col, layout = structure
    if out.is_complex() and x.shape[2] == 1:
        multiply(
            crow,
            col,
            values,
            x[..., 0],
            out[..., 0],
            lambda launchers, *arrays: launchers.spmv(*arrays, choice),
        )
    elif values.is_complex():
        dtype = _real_type(out, values, x)
        real, imaginary = (
            out.new_empty(out.shape, dtype=dtype.to_complex() if x.is_complex() else dtype) for _ in range(2)
        )
        _multiply(structure, values.real.contiguous(), x, real, choice)
        _multiply(structure, values.imag.contiguous(), x, imaginary, choice)
        parts = (
            (real.real - imaginary.imag, real.imag + imaginary.real) if x.is_complex() else (real, imaginary)
        )
        out.copy_(torch.complex(*parts))
    elif x.is_complex():
        _multiply(structure, values, _pairs(x), _pairs(out), choice)
    elif out.is_complex():
        _multiply(
            structure, values, x, real := out.new_empty(out.shape, dtype=_real_type(out, values, x)), choice
        )
        out.copy_(real)
    else:
        matrix = Csr(crow, col, values.unsqueeze(2))
        _launch(structure, x, "X", lambda launchers: launchers.spmm(matrix, x, out, layout, choice))


def _sample(structure: Structure, p: Tensor, q: Tensor, out: Tensor, choice: KernelChoice) -> None:
    if not out.is_complex():
        matrix = Csr(structure.crow, structure.col, out.unsqueeze(2))
        return _launch(
            structure, q, "Q", lambda launchers: launchers.sddmm(matrix, p, q, structure.layout, choice)
        )
    factors = [(p, q)]
    if p.is_complex() and q.is_complex():
        factors = [
            (_pairs(p), torch.stack(parts, -1).flatten(-2)) for parts in ((q.real, -q.imag), (q.imag, q.real))
        ]
    elif p.is_complex() or q.is_complex():
        factors = [(p.real, q), (p.imag, q)] if p.is_complex() else [(p, q.real), (p, q.imag)]
    parts = out.new_zeros((2, *out.shape), dtype=_real_type(out, p, q))
    for (left, right), part in zip(factors, parts, strict=False):
        _sample(structure, left.contiguous(), right.contiguous(), part, choice)
    out.copy_(torch.complex(*parts))
    return None
