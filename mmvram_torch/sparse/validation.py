"""Checks a sparse matrix's arrays before anything converts it. Torch's and SciPy's conversions trust them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import uncoalesced
from mmvram_torch.ops.common.checks import DATA_TYPES, INDEX_TYPES, check_tensor, check_vector
from mmvram_torch.ops.common.index_values import check_sorted_from_zero, entry, first_where

_AXES = "rows", "columns"
_BY_ROWS = torch.sparse_csr, torch.sparse_bsr
_LAYOUTS = *_BY_ROWS, torch.sparse_csc, torch.sparse_bsc, torch.sparse_coo


def check_sparse(A: Tensor) -> None:
    """It reads no values."""
    if not isinstance(A, Tensor):
        kind = f"{type(A).__module__}.{type(A).__name__}".removeprefix("builtins.")
        raise TypeError(f"A must be a tensor or an mm.SparseMatrix, got {kind}")
    if A.layout not in _LAYOUTS:
        raise TypeError(f"A must be a sparse tensor, got layout {A.layout}; use A.to_sparse_csr()")
    if A.dim() != 2 or A.dense_dim() != 0:
        raise ValueError(f"A must have two sparse dimensions and no others, got shape {tuple(A.shape)}")


def check_entries(A: Tensor) -> None:
    """For a tensor that has passed `check_sparse`. It waits for a GPU."""
    if A.is_meta:
        return
    A = A.detach()
    if A.layout == torch.sparse_coo:
        (row, col), values = uncoalesced(A)
        _check_coordinates(row, col, len(values), A.shape)
        rises = (row[1:] > row[:-1]) | ((row[1:] == row[:-1]) & (col[1:] > col[:-1]))
        if A.is_coalesced() and (i := first_where(~rises)) is not None:
            raise ValueError(f"A is marked as coalesced, but its entries {i} and {i + 1} are not in order")
    elif A.layout in _BY_ROWS:
        _check_compressed(A.crow_indices(), A.col_indices(), A.values().shape, A.shape, 0)
    else:
        _check_compressed(A.ccol_indices(), A.row_indices(), A.values().shape, A.shape, 1)


def check_scipy(A: Any) -> None:
    if A.ndim != 2:
        raise ValueError(f"A must have two dimensions, got shape {A.shape}")
    if A.format == "coo":
        _check_coordinates(_indices("row", A.row), _indices("col", A.col), _length(A.data), A.shape)
    elif A.format in ("csr", "csc", "bsr"):
        starts = _indices("indptr", A.indptr)
        indices = _indices("indices", A.indices)
        if A.data.ndim != (3 if A.format == "bsr" else 1):
            raise ValueError(f"A's data does not suit the format {A.format}: it has shape {A.data.shape}")
        # SciPy allows spare room after the last entry.
        stored = min(max(int(starts[-1]), 0), len(indices), len(A.data)) if len(starts) else 0
        _check_compressed(starts, indices[:stored], A.data[:stored].shape, A.shape, int(A.format == "csc"))
    elif A.format == "dia":
        offsets = _indices("offsets", A.offsets)
        if A.data.ndim != 2 or len(A.data) != len(offsets) or len(offsets.unique()) != len(offsets):
            raise ValueError(
                f"A must have distinct offsets, one for each row of its data, got {A.offsets!s:.60}"
            )
    elif A.format == "lil":
        lengths = [len(row) for row in A.rows]
        if len(lengths) != A.shape[0] or lengths != [len(row) for row in A.data]:
            raise ValueError(f"A's rows and data must have {A.shape[0]} lists each, of the same lengths")


def _length(data: np.ndarray) -> int:
    if data.ndim != 1:
        raise ValueError(f"A's data must be 1-D, got shape {data.shape}")
    return len(data)


def _indices(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise TypeError(f"A's {name} must be 1-D integers, got {array.dtype} of shape {array.shape}")
    return torch.from_numpy(
        np.require(array, array.dtype if array.dtype == np.int32 else np.int64, ["C", "W"])
    )


def _check_within(axis: int, indices: Tensor, size: int) -> None:
    last = min(size - 1, torch.iinfo(indices.dtype).max)
    if (i := first_where((indices < 0) | (indices > last))) is not None:
        raise IndexError(f"A's {_AXES[axis]} must be in [0, {size}), got {entry(_AXES[axis], indices, i)}")


def _check_coordinates(row: Tensor, col: Tensor, stored: int, shape: Any) -> None:
    for axis, indices in enumerate((row, col)):
        check_vector(f"A's {_AXES[axis]}", indices, stored, "its values")
        _check_within(axis, indices, shape[axis])


def _check_compressed(starts: Tensor, indices: Tensor, values: Any, shape: Any, axis: int) -> None:
    """`starts` run along `axis`, and `values` is the shape of those. A plain entry is a block of 1 × 1."""
    name = ("crow", "ccol")[axis]
    block = tuple(values[1:]) or (1, 1)
    if len(block) != 2 or 0 in block or shape[0] % block[0] or shape[1] % block[1] or not values:
        raise ValueError(f"A's values, of shape {tuple(values)}, must be blocks that tile {tuple(shape)}")
    counts = shape[0] // block[0], shape[1] // block[1]
    check_tensor(name, starts, INDEX_TYPES)
    check_tensor(f"A's {_AXES[1 - axis]}", indices, INDEX_TYPES, starts)
    check_vector(name, starts, counts[axis] + 1, f"a matrix of {counts[axis]} {_AXES[axis]}")
    check_vector(f"A's {_AXES[1 - axis]}", indices, values[0], "its values")
    check_sorted_from_zero(name, starts)
    if int(starts[0]) != 0 or int(starts[-1]) != values[0]:
        ends = f"{entry(name, starts, 0)} and {entry(name, starts, len(starts) - 1)}"
        raise ValueError(f"{name} must run from 0 to the {values[0]} stored values, got {ends}")
    _check_within(1 - axis, indices, counts[1 - axis])


def check_dense(name: str, dense: Tensor) -> None:
    """Before anything asks for its shape or a view of it, which a nested or a sparse tensor may not have."""
    if not isinstance(dense, Tensor):
        checked(name, dense, "Tensor")
    if dense.layout != torch.strided or dense.is_nested:
        check_tensor(name, dense, DATA_TYPES)


def check_rows(name: str, dense: Tensor, dim: int, rows: int, counted: str, device: torch.device) -> None:
    """For the dense operand of a sparse product, whose `dim` is negative."""
    check_dense(name, dense)
    if dense.dim() < -dim or dense.shape[dim] != rows:
        wanted = f"(..., {rows})" if dim == -1 else f"(..., {rows}, d)"
        raise ValueError(f"{name} must have shape {wanted}, for A's {counted}, got {tuple(dense.shape)}")
    if dense.device != device:
        raise ValueError(f"A must be on the same device as {name}, {dense.device}, got {device}")
