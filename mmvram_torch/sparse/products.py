"""The public sparse products. A is a `SparseMatrix`, or a sparse tensor that is used with no analysis."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.arguments import check_rows, typed
from mmvram_torch.dispatch.internals import never_traced
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.sparse import reductions
from mmvram_torch.ops.sparse.spmv import SPMV
from mmvram_torch.sparse import batched
from mmvram_torch.sparse.matrix import PLANNED, SparseMatrix
from mmvram_torch.sparse.unplanned import csr_arrays, csr_operands
from mmvram_torch.sparse.validation import check_sparse


def spmv(
    A: Tensor | SparseMatrix,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """A @ x for a 2-D sparse matrix A and a dense vector x, or with a `SparseMatrix` a batch of them.

    A CSR tensor is read in place; any other layout is converted on every call, as torch converts it. The two
    dtypes are promoted, and the result is typed as in `scan`.

    >>> spmv(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse_csr(), torch.tensor([1.0, 10.0]))
    tensor([ 2., 31.])
    """
    if isinstance(A, PLANNED):
        return A._times_vectors(**typed(x=x, out_dtype=out_dtype, out=out, unit=unit, s=s))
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
    """A @ X for a dense X [..., columns, d]. Leading dimensions broadcast with those of A's values.

    `reduce` may also be "mean", "max" or "min", over the products of each row's stored entries. An empty row
    gives 0. A may be a batched CSR tensor, whose members each have their own indices.

    >>> spmm(torch.tensor([[2.0, 0.0], [1.0, 3.0]]).to_sparse_csr(), torch.tensor([[1.0, 2], [10, 20]]))
    tensor([[ 2.,  4.],
            [31., 62.]])
    """
    arguments = typed(X=X, out_dtype=out_dtype, unit=unit, s=s)
    if not isinstance(A, PLANNED):
        return _unplanned_spmm(A, arguments | typed(reduce=reduce))
    return (
        A._times_matrices(**arguments) if reduce == "sum" else A._reduced(**typed(reduce=reduce), **arguments)
    )


def sddmm(
    A: Tensor | SparseMatrix,
    P: Tensor,
    Q: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    """P @ Q.mT at A's stored positions, as [..., nnz] in CSR order. A's values play no part.

    >>> A = torch.tensor([[1.0, 0.0], [1.0, 1.0]]).to_sparse_csr()
    >>> sddmm(A, torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [30.0]]))
    tensor([10., 20., 60.])
    """
    arguments = typed(P=P, Q=Q, out_dtype=out_dtype, unit=unit, s=s)
    if not isinstance(A, PLANNED):
        return _unplanned_sddmm(A, arguments)
    A = A if isinstance(A, SparseMatrix) else A.planned()
    _check_factors(A, P, Q)
    return OPS._sddmm(**A._analysis.arguments, **arguments)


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
    arrays = csr_operands(A, x)
    if (result := SPMV.shortcut((*arrays, out_dtype, unit, s, out))) is not None:
        return result
    return OPS.spmv(*arrays, **typed(out_dtype=out_dtype, unit=unit, s=s, out=out))


@never_traced
def _unplanned_spmm(A: Tensor, arguments: dict[str, Any]) -> Tensor:
    if not batched.is_batched(A):
        check_sparse(A)
    check_rows("X", arguments["X"], -2, A.shape[-1], "columns", A.device)
    if A.dim() == 2:
        return reductions.spmm(*csr_arrays(A), **arguments)
    arguments["X"] = batched.stacked("X", arguments["X"], A)
    return reductions.spmm(*batched.joined(A), **arguments).unflatten(-2, A.shape[:-1])


@never_traced
def _unplanned_sddmm(A: Tensor, arguments: dict[str, Any]) -> Tensor:
    if batched.is_batched(A):
        _check_factors(A, arguments["P"], arguments["Q"])
        factors = {name: batched.stacked(name, arguments[name], A) for name in ("P", "Q")}
        return OPS.sddmm(*batched.joined(A.detach())[:2], **arguments | factors).unflatten(
            -1, A.col_indices().shape
        )
    check_sparse(A)
    _check_factors(A, arguments["P"], arguments["Q"])
    return OPS.sddmm(*csr_arrays(A.detach())[:2], **arguments)
