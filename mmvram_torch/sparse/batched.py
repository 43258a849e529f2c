"""A batch of CSR matrices, each with indices of its own, as one matrix that has all their rows."""

import math

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow_values


def is_batched(A: object) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.sparse_csr and A.dim() > 2 and A.dense_dim() == 0


def joined(A: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Its crow and col. Each member's columns count from its start, so they are checked first."""
    (rows, columns), members, stored = A.shape[-2:], math.prod(A.shape[:-2]), A.col_indices().shape[-1]
    crow = A.crow_indices().reshape(members, rows + 1)
    col = A.col_indices().reshape(members, stored).long()

    def valid() -> Tensor:
        return (
            (crow[:, 0] == 0).all()
            & (crow[:, -1] == stored).all()
            & (crow.diff() >= 0).all()
            & ((col >= 0) & (col < columns)).all()
        )

    def explain() -> None:
        for member in range(0 if valid() else members):
            check_crow_values(crow[member], stored)
            check_col_values(col[member], columns, "A's columns")

    backend_for(A.device).require(valid, "crow and col must describe each matrix of the batch", explain)
    member = torch.arange(members, device=A.device)[:, None]
    crow = torch.nn.functional.pad((crow[:, 1:] + member * stored).flatten(), (1, 0))
    return crow, (col + starts[:, None]).flatten()


def stacked(name: str, dense: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
    """A dense operand's matrices end to end, and where each member's starts. Members may share one.

    Any further batch dimensions stay in front.
    """
    batch = A.shape[:-2]
    dense = dense[(None,) * (A.dim() - dense.dim())]
    own = dense.shape[-A.dim() : -2]
    if any(size not in (1, wanted) for size, wanted in zip(own, batch, strict=True)):
        raise ValueError(f"{name} must broadcast to A's batch, {tuple(batch)}, got a batch of {tuple(own)}")
    starts = torch.arange(math.prod(own), device=A.device) * dense.shape[-2]
    return dense.flatten(-A.dim(), -2), starts.view(own).expand(batch).flatten()
