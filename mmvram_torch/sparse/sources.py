"""Turns any sparse tensor or SciPy matrix into checked CSR arrays, sorted and with duplicates summed."""

import contextlib
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.dispatch.internals import lasting, stored_values, uncoalesced
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import DATA_TYPES, INDEX_TYPES, check_tensor, check_vector
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values
from mmvram_torch.ops.sparse.structure import Structure, analysed, vouch_for
from mmvram_torch.sparse.batched import is_batched
from mmvram_torch.sparse.validation import check_entries, check_scipy, check_sparse

Shape = tuple[int, int]


def canonical(A: Any) -> tuple[Structure, Tensor, Shape]:
    """A's structure, values and shape. Sorted CSR arrays are shared, not copied."""
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A):
        return _of_scipy(A)
    if not isinstance(A, Tensor):
        raise TypeError(
            f"A must be a sparse tensor or a SciPy sparse matrix, got {type(A).__name__} {A!r:.60}"
        )
    if is_batched(A) and not A.is_meta:
        return _of_batch(A)
    check_sparse(A)
    if A.is_meta:
        raise ValueError("A must not be a meta tensor, which has no indices to analyse")
    shape = A.shape[0], A.shape[1]
    if A.layout == torch.sparse_csr:
        arrays = A.crow_indices(), A.col_indices(), stored_values(A)
        # The compiler cannot take a view of a sparse tensor.
        crow, col, values = (array if array.requires_grad else array.detach() for array in arrays)
        return *of_csr(crow, col, values, shape), shape
    check_entries(A)
    row, col, values = (
        _coordinates_of_coo(A) if A.layout == torch.sparse_coo else _coordinates_of_compressed(A)
    )
    return *_of_coordinates(row, col, values, shape), shape


def _of_batch(A: Tensor) -> tuple[Structure, Tensor, Shape]:
    crow, col = (array.detach().flatten(0, -2) for array in (A.crow_indices(), A.col_indices()))
    if len(crow) == 0 or (crow != crow[0]).any() or (col != col[0]).any():
        raise ValueError(
            f"a batch of shape {tuple(A.shape)} must have members that share their indices; "
            "mm.spmm takes any batch"
        )
    values = stored_values(A)
    shape = (A.shape[-2], A.shape[-1])
    return *of_csr(
        crow[0].clone(), col[0].clone(), values if values.requires_grad else values.detach(), shape
    ), shape


def of_csr(crow: Tensor, col: Tensor, values: Tensor, shape: Shape) -> tuple[Structure, Tensor]:
    check_tensor("values", values, DATA_TYPES)
    check_tensor("col", col, INDEX_TYPES, values)
    check_vector("col", col)
    check_crow(crow, values)
    check_vector("crow", crow, shape[0] + 1, f"a matrix of {shape[0]} rows")
    if values.dim() == 0 or values.shape[-1] != len(col):
        raise ValueError(f"values must end in {len(col)} entries, like col, got shape {tuple(values.shape)}")
    try:
        return planned(crow, col, shape[1]), values
    except BadIndexError:
        pass
    return _of_coordinates(_rows_of(crow, col, shape[1]), col, values, shape)


def planned(crow: Tensor, col: Tensor, columns: int) -> Structure:
    with lasting():
        crow, col = (array.clone() if array.is_inference() else array.contiguous() for array in (crow, col))
        structure = analysed(crow, col, columns)
        assert structure.layout is not None
        # Without panels every index is read, so they should be short.
        narrows = not structure.layout.height and columns < 2**31
        return vouch_for(structure._replace(col=col.int()), columns) if narrows else structure


def of_array(array: np.ndarray) -> Tensor:
    """Copies only an array that torch cannot share."""
    is_shared = type(array) is np.ndarray and array.flags.carray
    return torch.from_numpy(array if is_shared else np.require(array, requirements=["C", "W", "E"]))


def _of_scipy(A: Any) -> tuple[Structure, Tensor, Shape]:
    """Copies, since SciPy sorts its arrays in place whenever it likes."""
    if A.format == "csr" and A.ndim == 2 and A.data.ndim == 1:
        with contextlib.suppress(ValueError, TypeError, IndexError):  # the check below names the fault
            return _of_scipy_csr(A)
    check_scipy(A)
    return _of_scipy_csr(A.tocsr())


def _of_scipy_csr(A: Any) -> tuple[Structure, Tensor, Shape]:
    shape = (int(A.shape[0]), int(A.shape[1]))
    stored = max(int(A.indptr[-1]), 0)
    data = A.data.astype("int64") if A.dtype.kind == "u" and A.dtype.itemsize > 1 else A.data
    crow, col, values = (
        torch.from_numpy(array.copy()) for array in (A.indptr, A.indices[:stored], data[:stored])
    )
    return *of_csr(crow, col, values, shape), shape


def _rows_of(crow: Tensor, col: Tensor, columns: int) -> Tensor:
    check_crow_values(crow, len(col))
    check_col_values(col, columns, "A's size")
    return torch.arange(len(crow) - 1, device=col.device).repeat_interleave(crow.diff(), output_size=len(col))


def _coordinates_of_coo(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if A.requires_grad:  # torch differentiates only coalesced values
        A = A.coalesce()
    (row, col), values = uncoalesced(A)
    return row, col, A.values() if A.requires_grad else values


def _coordinates_of_compressed(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    values = stored_values(A)
    height, width = values.shape[1:] if A.layout != torch.sparse_csc else (1, 1)
    if A.layout == torch.sparse_bsr:
        row = _rows_of(A.crow_indices(), A.col_indices(), A.shape[1] // width)
        col = A.col_indices()
    else:
        row = A.row_indices()
        col = _rows_of(A.ccol_indices(), A.row_indices(), A.shape[0] // height)
    row = row.long()[:, None, None] * height + torch.arange(height, device=A.device)[:, None]
    col = col.long()[:, None, None] * width + torch.arange(width, device=A.device)
    row, col = torch.broadcast_tensors(row, col)
    return row.flatten(), col.flatten(), values.flatten()


def _of_coordinates(row: Tensor, col: Tensor, values: Tensor, shape: Shape) -> tuple[Structure, Tensor]:
    check_tensor("values", values, DATA_TYPES)
    if shape[0] * shape[1] < 2**63:
        order = (row * shape[1] + col).argsort(stable=True)
    else:
        by_column = col.argsort(stable=True)
        order = by_column[row[by_column].argsort(stable=True)]
    row = row[order]
    col = col[order]
    values = OPS.segmented_expand(values, index=order, dim=-1)
    new = torch.ones_like(row, dtype=torch.bool)
    new[1:] = (row[1:] != row[:-1]) | (col[1:] != col[:-1])
    if not new.all():
        row = row[new]
        col = col[new]
        values = OPS.segmented_sum(values, new, dim=-1).to(values.dtype)
    index = torch.int32 if max(*shape, len(col)) < 2**31 else torch.int64
    crow = torch.searchsorted(row, torch.arange(shape[0] + 1, device=row.device))
    return planned(crow.to(index), col.to(index), shape[1]), values
