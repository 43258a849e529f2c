"""From a file's entries to a CSR tensor of the wanted dtype."""

import numbers
import os
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from mmvram_torch.matrix_market.entries import read_entries
from mmvram_torch.matrix_market.header import Header, MatrixMarketError, read_header
from mmvram_torch.matrix_market.source import open_text
from mmvram_torch.ops.common.checks import DATA_TYPES

SIZE_LIMIT = 250_000_000
_SAFE_SCALE = 2.0**-64


def read_matrix(
    path: str | os.PathLike[str] | IO, *, dtype: torch.dtype | None = None, limit: int = SIZE_LIMIT
) -> Tensor:
    """Reads a Matrix Market file as a CSR tensor. Symmetry is expanded, and repeated entries are summed.

    Args:
        path: A path, or a binary or text file that stays open. It may be compressed, or a SuiteSparse
            archive.
        dtype: The type of the values. By default it is int64 for an integer file (uint64 if it needs that),
            complex128 for a complex one, and otherwise float64.
        limit: The most rows, columns or entries that a file may declare. A larger one is refused at its
            header.

    Returns:
        A CSR tensor on the CPU, with sorted columns.

    Raises:
        ValueError: The file is damaged, or `dtype` cannot hold a value. One that only underflows gives a
            warning.
        OSError: The file cannot be opened.

    >>> from io import StringIO
    >>> read_matrix(StringIO("%%MatrixMarket matrix coordinate integer symmetric\\n2 2 1\\n2 1 7")).to_dense()
    tensor([[0, 7],
            [7, 0]])
    """
    if not (isinstance(path, (str, os.PathLike)) or hasattr(path, "read")):
        raise TypeError(f"path must be a string, a path or an open file, got {type(path).__name__}")
    if not isinstance(limit, numbers.Real):
        raise TypeError(f"limit must be a number, got {type(limit).__name__}")
    source = Path(path) if isinstance(path, (str, os.PathLike)) else path
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype in DATA_TYPES):
        raise TypeError(f"dtype must be a bool, integer, float or complex torch.dtype, got {dtype!r}")
    try:
        with open_text(source) as text:
            header = read_header(text, min(limit, np.iinfo(np.int64).max))
            rows, columns, values = _mirrored(header, *_triplets(header, read_entries(text, header)))
        matrix = _summed(rows, columns, values, (header.rows, header.columns))
        if matrix.nnz < len(values):
            _check_sums(matrix, rows, columns, values)
        stored = _tensor(matrix.data, matrix.dtype)
        stored = _converted(stored.sign() if header.field == "pattern" else stored, dtype or stored.dtype)
    except MatrixMarketError as error:
        name = os.fspath(path) if isinstance(path, (str, os.PathLike)) else getattr(path, "name", "the file")
        raise MatrixMarketError(f"{name!r}: {error}") from None
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    crow = _tensor(matrix.indptr, index)
    col = _tensor(matrix.indices, index)
    return torch.sparse_csr_tensor(crow, col, stored, matrix.shape, check_invariants=False)


def _tensor(array: np.ndarray, dtype: Any) -> Tensor:
    tensor = torch.from_numpy(np.ascontiguousarray(array, dtype))
    return (
        tensor if len(tensor) else tensor.new_empty(0)
    )  # NumPy's empty arrays have a stride that CSR rejects


def _summed(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> Any:
    """A sorted CSR array, with repeated entries added up. SciPy 1.13.0's `csr_array` would do neither."""
    import scipy.sparse  # slow to import

    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()


def _check_sums(matrix: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Sums the repeated entries again, scaled down so that they cannot overflow."""
    scaled = _summed(rows, columns, values * _SAFE_SCALE, matrix.shape).data
    if values.dtype.kind in "iu":
        overflowed = np.abs(scaled / _SAFE_SCALE - matrix.data) > 2.0**63
    else:
        overflowed = np.isfinite(scaled) & ~np.isfinite(matrix.data)
    if overflowed.any():
        raise MatrixMarketError(f"the sums of repeated entries do not fit {values.dtype}")


def _triplets(header: Header, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = np.ones(len(entries)) if header.field == "pattern" else entries["value"]
    if header.field == "pattern" and (unlike := np.count_nonzero(entries["value"] != 1)):
        message = f"the file is a pattern, so its values are all 1, but {unlike:,} entries list another value"
        warnings.warn(f"{message}. To read those, change the banner's field to real", stacklevel=3)
    if header.field == "unsigned-integer" and values.max(initial=0) <= np.iinfo(np.int64).max:
        values = values.astype(np.int64)
    elif header.field == "unsigned-integer" and header.symmetry == "skew-symmetric":
        raise MatrixMarketError("the mirror images of the largest entries do not fit int64")
    if header.field == "complex":
        values = values.astype(np.complex128)
        values.imag = entries["imaginary"]
    if header.coordinate:
        return entries["row"] - 1, entries["column"] - 1, values
    listed = np.flatnonzero(values)  # an array runs down its columns
    if header.symmetry == "general":
        columns, rows = np.divmod(listed, max(header.rows, 1))
    else:
        columns, rows = (
            index[listed] for index in np.triu_indices(header.rows, header.symmetry == "skew-symmetric")
        )
    return rows, columns, values[listed]


def _mirrored(
    header: Header, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if header.symmetry == "general":
        return rows, columns, values
    reflected = {"skew-symmetric": np.negative, "hermitian": np.conjugate}.get(header.symmetry, np.positive)(
        values
    )
    if (
        header.symmetry == "skew-symmetric"
        and header.field == "integer"
        and (values == np.iinfo(np.int64).min).any()
    ):
        raise MatrixMarketError("the mirror images of the most negative entries do not fit int64")
    off_diagonal = rows != columns
    unequal = np.flatnonzero(~off_diagonal & (reflected != values) & ~np.isnan(values))
    if len(unequal):
        at, value = rows[unequal[0]] + 1, values[unequal[0]]
        raise MatrixMarketError(
            f"a {header.symmetry} matrix cannot have {value} on its diagonal, at ({at}, {at})"
        )
    if (above := rows < columns).any():  # either triangle will do, but not an entry in both
        below = rows > columns
        twice = np.intersect1d(
            rows[below] * header.rows + columns[below], columns[above] * header.rows + rows[above]
        )
        if len(twice):
            i, j = (int(index) + 1 for index in divmod(twice[0], header.rows))
            raise MatrixMarketError(
                f"a {header.symmetry} file lists both ({i}, {j}) and ({j}, {i}); keep one, or say general"
            )
    return (
        np.concatenate([rows, columns[off_diagonal]]),
        np.concatenate([columns, rows[off_diagonal]]),
        np.concatenate([values, reflected[off_diagonal]]),
    )


def _converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.dtype == dtype:
        return values
    if values.dtype == torch.uint64:  # which torch can hardly compute with, and some value is past int64
        if not (dtype.is_floating_point or dtype.is_complex):
            raise MatrixMarketError(
                f"values such as {values.numpy().max()} do not fit {dtype}; choose a float"
            )
        values = values.double()
    result = (values.real if values.is_complex() and not dtype.is_complex else values).to(dtype)
    if dtype.is_floating_point or dtype.is_complex:
        back = result.to(torch.complex128 if dtype.is_complex else torch.float64)
        lost = values.isfinite() & ~back.isfinite()
        vanished = (back == 0) & (values != 0)
        if values.is_complex() and not dtype.is_complex:
            lost |= values.imag != 0
    else:
        lost, vanished = result.to(values.dtype) != values, None
    if lost.any():
        example = values[lost][0].item()
        raise MatrixMarketError(
            f"{int(lost.sum()):,} values, such as {example}, do not fit {dtype}; choose a wider dtype"
        )
    if vanished is not None and vanished.any():
        example = values[vanished][0].item()
        warnings.warn(
            f"{int(vanished.sum()):,} values, such as {example}, are too small for {dtype} and become 0",
            stacklevel=3,
        )
    return result
