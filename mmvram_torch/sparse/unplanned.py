"""A sparse tensor as the CSR arrays that the ops take, with no analysis."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import check_vector
from mmvram_torch.sparse.coordinates import coordinates
from mmvram_torch.sparse.gradients import stored_values
from mmvram_torch.sparse.repeats import merged, starts_of
from mmvram_torch.sparse.validation import check_dense, check_sparse


def csr_arrays(A: Tensor, merges_repeats: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """A CSR tensor is taken as it is: the kernels check its indices as they read them."""
    if A.layout == torch.sparse_csr:
        if (crow := A.crow_indices()).numel() != A.shape[0] + 1:
            check_vector("crow", crow, A.shape[0] + 1, f"a matrix of {A.shape[0]} rows")
        return crow, A.col_indices(), stored_values(A)
    (row, col), values = coordinates(A), stored_values(A).flatten()
    if A.layout == torch.sparse_coo and A.is_coalesced():
        return starts_of(row, A.shape[0]), col, values
    if merges_repeats:
        return merged(row, col, values, A.shape)
    order, crow = OPS.group(row, A.shape[0])
    return crow, col[order], OPS.segmented_expand(values, index=order)


def sampled(row: Tensor, col: Tensor, P: Tensor, **arguments: Any) -> Tensor:
    """SDDMM at entries that come in any order, in that order."""
    order, crow = OPS.group(row, P.shape[-2])
    places = torch.empty_like(order).index_copy_(
        0, order.long(), torch.arange(len(order), device=row.device).to(order)
    )
    return OPS.segmented_expand(OPS.sddmm(crow, col[order], P, **arguments), index=places, dim=-1)


def csr_operands(A: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """crow, col, values and x."""
    check_sparse(A)
    check_dense("x", x)
    if x.shape != (A.shape[1],):
        raise ValueError(f"x must have shape ({A.shape[1]},), for A's columns, got {tuple(x.shape)}")
    if not (A.is_cpu and x.is_cpu) and A.device != x.device:
        raise ValueError(f"A must be on the same device as x, {x.device}, got {A.device}")
    return (*csr_arrays(A), x)
