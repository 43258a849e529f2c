"""Turns any sparse tensor or SciPy matrix into checked CSR arrays, sorted and with duplicates summed."""

import contextlib
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.dispatch.internals import lasting
from mmvram_torch.ops.common.checks import DATA_TYPES, INDEX_TYPES, check_tensor, check_vector
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow, check_crow_values
from mmvram_torch.ops.sparse.structure import Structure, analysed, vouch_for
from mmvram_torch.sparse.batched import is_batched
from mmvram_torch.sparse.coordinates import coordinates, rows_of_entries
from mmvram_torch.sparse.gradients import stored_values
from mmvram_torch.sparse.repeats import merged
from mmvram_torch.sparse.validation import check_scipy, check_sparse

Shape = tuple[int, int]


def canonical(A: Any) -> tuple[Structure, Tensor, Shape, torch.dtype]:
    """A's structure, values, shape and type. They share no memory with A."""
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A):
        return _of_scipy(A)
    if not isinstance(A, Tensor):
        raise TypeError(
            f"A must be a sparse tensor or a SciPy sparse matrix, got {type(A).__name__} {A!r:.60}"
        )
    if is_batched(A) and not A.is_meta:
        return *_of_batch(A), A.dtype
    check_sparse(A)
    if A.is_meta:
        raise ValueError("A must not be a meta tensor, which has no indices to analyse")
    shape = A.shape[0], A.shape[1]
    if A.layout == torch.sparse_csr:
        crow, col = (array.detach().clone() for array in (A.crow_indices(), A.col_indices()))
        return *of_csr(crow, col, stored_values(A).clone(), shape), shape, A.dtype
    return *_of_coordinates(*coordinates(A), stored_values(A).flatten(), shape), shape, A.dtype


def _of_batch(A: Tensor) -> tuple[Structure, Tensor, Shape]:
    crow, col = (array.detach().flatten(0, -2) for array in (A.crow_indices(), A.col_indices()))
    if len(crow) == 0 or (crow != crow[0]).any() or (col != col[0]).any():
        raise ValueError(
            f"a batch of shape {tuple(A.shape)} must have members that share their indices; "
            "mm.spmm takes any batch"
        )
    shape = (A.shape[-2], A.shape[-1])
    return *of_csr(crow[0].clone(), col[0].clone(), stored_values(A).clone(), shape), shape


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
    check_crow_values(crow, len(col))
    check_col_values(col, shape[1], "A's size")
    return _of_coordinates(rows_of_entries(crow, len(col)), col, values, shape)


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


def _of_scipy(A: Any) -> tuple[Structure, Tensor, Shape, torch.dtype]:
    if A.format == "csr" and A.ndim == 2 and A.data.ndim == 1:
        with contextlib.suppress(ValueError, TypeError, IndexError):  # the check below names the fault
            return _of_scipy_arrays(A)
    check_scipy(A)
    # SciPy would sum a COO matrix's repeats in their own type.
    return _of_scipy_arrays(A if A.format == "coo" else A.tocsr())


def _of_scipy_arrays(A: Any) -> tuple[Structure, Tensor, Shape, torch.dtype]:
    shape = (int(A.shape[0]), int(A.shape[1]))
    stored = len(A.data) if A.format == "coo" else max(int(A.indptr[-1]), 0)

    def analyse(values: Tensor) -> tuple[Structure, Tensor]:
        if A.format == "coo":
            return _of_coordinates(_copy(A.row, np.int64), _copy(A.col, np.int64), values, shape)
        return of_csr(_copy(A.indptr), _copy(A.indices[:stored]), values, shape)

    data = A.data[:stored]
    given = _copy(data, np.int64 if data.dtype.kind == "u" and data.itemsize > 1 else None)
    structure, values = analyse(given)
    if data.dtype == np.uint64 and stored:
        largest = int(data.max())
        if len(values) < stored:  # a sum of repeats that has wrapped is far from the same sum in floats
            sums = analyse(_copy(data, np.float64))[1]
            largest = int(sums.max()) if (sums - values).max() > 2**63 else largest
        if largest >= 2**63:
            raise ValueError(f"A's values must fit int64, got {largest}; use A.astype(float)")
    return structure, values, shape, given.dtype


def _copy(array: np.ndarray, dtype: Any = None) -> Tensor:
    return torch.from_numpy(np.array(array, dtype))


def _of_coordinates(row: Tensor, col: Tensor, values: Tensor, shape: Shape) -> tuple[Structure, Tensor]:
    crow, col, values = merged(row, col, values, shape)
    index = torch.int32 if max(*shape, len(col)) < 2**31 else torch.int64
    return planned(crow.to(index), col.to(index), shape[1]), values
