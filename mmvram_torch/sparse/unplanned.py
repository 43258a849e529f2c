"""A sparse tensor as the CSR arrays that the ops take, with no analysis."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.internals import stored_values
from mmvram_torch.ops.common.checks import check_vector
from mmvram_torch.sparse.validation import check_entries, check_sparse


def csr_arrays(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The kernels check a CSR tensor's indices as they read them."""
    if A.layout != torch.sparse_csr:
        check_entries(A)
        if A.layout != torch.sparse_coo and (A := A.to_sparse_coo()).is_coalesced():
            # Torch marks the result as coalesced even if the indices were unsorted, or came twice.
            A = torch.sparse_coo_tensor(A.indices(), A.values(), A.shape, check_invariants=False)
        A = A.coalesce().to_sparse_csr()
    if (crow := A.crow_indices()).numel() != A.shape[0] + 1:
        check_vector("crow", crow, A.shape[0] + 1, f"a matrix of {A.shape[0]} rows")
    return crow, A.col_indices(), stored_values(A)


def csr_operands(A: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """crow, col, values and x."""
    check_sparse(A)
    if type(x) is not Tensor:
        checked("x", x, "Tensor")
    if x.shape != (A.shape[1],):
        raise ValueError(f"x must have shape ({A.shape[1]},), for A's columns, got {tuple(x.shape)}")
    if not (A.is_cpu and x.is_cpu) and A.device != x.device:
        raise ValueError(f"A must be on the same device as x, {x.device}, got {A.device}")
    return (*csr_arrays(A), x)
