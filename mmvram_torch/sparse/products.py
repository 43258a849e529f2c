"""The public sparse products. A is a `SparseMatrix`, or a sparse tensor that is used with no analysis."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import never_traced
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.sparse import reductions
from mmvram_torch.ops.sparse.spmv import SPMV
from mmvram_torch.sparse import batched, views  # noqa: F401  (gives a matrix its transpose)
from mmvram_torch.sparse.coordinates import coordinates, rows_of_entries
from mmvram_torch.sparse.gradients import stored_values
from mmvram_torch.sparse.matrix import SparseMatrix
from mmvram_torch.sparse.repeats import product_dtype
from mmvram_torch.sparse.unplanned import csr_arrays, csr_operands, sampled
from mmvram_torch.sparse.validation import check_rows, check_sparse


def spmv(
    A: Tensor | SparseMatrix,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """A sparse matrix times a dense vector: y = A @ x.

    Args:
        A: A `SparseMatrix`, or a sparse tensor of [rows, columns]. A CSR tensor is read in place, and may be
            a batch. Any other layout is converted on every call.
        x: [columns]. With a `SparseMatrix` or a batch, it may be [..., columns].
        out_dtype: The type of the result. Only the result is rounded to it, never the input.
        out: A tensor of the result's shape to write to. It must not overlap an input, and has no gradient.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        [..., rows]. The two dtypes are promoted, and the result is then typed as in `scan`.

    Raises:
        ValueError: The shapes do not fit, or the row pointers are not sorted.
        IndexError: A column is out of range. On a GPU it is a device-side assertion.

    >>> spmv(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse_csr(), torch.tensor([1.0, 10.0]))
    tensor([ 2., 31.])
    """
    if isinstance(A, SparseMatrix):
        return A._times_vectors(**SPMV.typed(x=x, out_dtype=out_dtype, out=out, unit=unit, s=s))
    return _unplanned_spmv(A, x, out_dtype, out, unit, s)


def spmm(
    A: Tensor | SparseMatrix,
    X: Tensor,
    *,
    reduce: str = "sum",
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """A sparse matrix times a dense one: Y[i] = reduce(A[i, j] * X[j]), over the stored j of row i.

    Args:
        A: A `SparseMatrix`, or a sparse tensor of [rows, columns]. A CSR tensor is read in place, and may be
            a batch. Any other layout is converted on every call.
        X: [..., columns, d]. Leading dimensions broadcast with those of A's values.
        reduce: "sum", "mean", "max" or "min".
        out_dtype: The type of the result. Only the result is rounded to it, never the input.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        [..., rows, d], typed as in `spmv`. An empty row gives 0.

    Raises:
        ValueError: The shapes do not fit, or the row pointers are not sorted.
        IndexError: A column is out of range. On a GPU it is a device-side assertion.

    >>> spmm(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse_csr(), torch.tensor([[1.0, 2], [10, 20]]))
    tensor([[ 2.,  4.],
            [31., 62.]])
    >>> spmm(torch.ones(1, 2).to_sparse_csr(), torch.tensor([[1.0, 20], [10, 2]]), reduce="max")
    tensor([[10., 20.]])
    """
    arguments = OPS.spmm.typed(X=X, out_dtype=out_dtype, unit=unit, s=s)
    checked("reduce", reduce, "String")
    if not isinstance(A, SparseMatrix):
        return _unplanned_spmm(A, arguments | {"reduce": reduce})
    return A._times_matrices(**arguments) if reduce == "sum" else A._reduced(reduce=reduce, **arguments)


def sddmm(
    A: Tensor | SparseMatrix,
    P: Tensor,
    Q: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """A dense product, sampled at a matrix's stored positions: y[entry (i, j)] = P[i] · Q[j].

    Args:
        A: A `SparseMatrix`, or a sparse tensor of [rows, columns]. A CSR tensor is read in place, and may be
            a batch. Any other layout is converted on every call. Its values play no part.
        P: [..., rows, d].
        Q: [..., columns, d].
        out_dtype: The type of the result. Only the result is rounded to it, never the input.
        unit, s: The GPU kernel, as in `scan`.

    Returns:
        [..., nnz], in the order of A's stored values, flattened if they are blocks.

    Raises:
        ValueError: The shapes do not fit, or the row pointers are not sorted.
        IndexError: A column is out of range. On a GPU it is a device-side assertion.

    >>> A = torch.tensor([[1.0, 0.0], [1.0, 1.0]]).to_sparse_csr()
    >>> sddmm(A, torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [30.0]]))
    tensor([10., 20., 60.])
    """
    arguments = OPS.sddmm.typed(P=P, Q=Q, out_dtype=out_dtype, unit=unit, s=s)
    if not isinstance(A, SparseMatrix):
        return _unplanned_sddmm(A, arguments)
    _check_factors(A, P, Q)
    return OPS._sddmm(**A._placed().arguments, **arguments)


def _check_factors(A: Tensor | SparseMatrix, P: Tensor, Q: Tensor) -> None:
    check_rows("P", P, -2, A.shape[-2], "rows", A.device)
    check_rows("Q", Q, -2, A.shape[-1], "columns", A.device)


# Dynamo cannot handle a sparse tensor, nor views of its arrays.


@never_traced
def _unplanned_spmv(
    A: Tensor, x: Tensor, out_dtype: torch.dtype | None, out: Tensor | None, unit: str, s: int | None
) -> Tensor:
    if batched.is_batched(A):
        check_rows("x", x, -1, A.shape[-1], "columns", A.device)
        if out is not None:
            raise ValueError("out must be None with a batched CSR tensor")
        return spmm(A, x[..., None], out_dtype=out_dtype, unit=unit, s=s)[..., 0]
    return SPMV(*csr_operands(A, x), out_dtype, unit, s, out)


@never_traced
def _unplanned_spmm(A: Tensor, arguments: dict[str, Any]) -> Tensor:
    if not batched.is_batched(A):
        check_sparse(A)
    check_rows("X", arguments["X"], -2, A.shape[-1], "columns", A.device)
    if A.dim() == 2:
        crow, col, values = csr_arrays(A, merges_repeats=arguments["reduce"] != "sum")
        if values.dtype != A.dtype and arguments.get("out_dtype") is None:
            arguments["out_dtype"] = product_dtype(A.dtype, arguments["X"])
        return reductions.spmm(crow, col, values, **arguments)
    arguments["X"], starts = batched.stacked("X", arguments["X"], A)
    result = reductions.spmm(*batched.joined(A, starts), stored_values(A).flatten(), **arguments)
    return result.unflatten(-2, A.shape[:-1])


@never_traced
def _unplanned_sddmm(A: Tensor, arguments: dict[str, Any]) -> Tensor:
    if not batched.is_batched(A):
        check_sparse(A)
    _check_factors(A, arguments["P"], arguments["Q"])
    if A.dim() == 2:
        if A.layout == torch.sparse_csr or (A.layout == torch.sparse_coo and A.is_coalesced()):
            return OPS.sddmm(*csr_arrays(A.detach())[:2], **arguments)
        return sampled(*coordinates(A), **arguments)
    arguments["P"], first_rows = batched.stacked("P", arguments["P"], A)
    arguments["Q"], first_columns = batched.stacked("Q", arguments["Q"], A)
    crow, col = batched.joined(A.detach(), first_columns)
    if arguments["P"].shape[-2] == len(crow) - 1:
        result = OPS.sddmm(crow, col, **arguments)
    else:  # members share rows of P
        row, rows = rows_of_entries(crow, len(col)), A.shape[-2]
        result = sampled(first_rows[row // rows] + row % rows, col, **arguments)
    return result.unflatten(-1, A.col_indices().shape)
