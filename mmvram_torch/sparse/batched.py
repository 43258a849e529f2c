"""A batch of CSR matrices, each with indices of its own, as one matrix that has them along its diagonal."""

import math

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import stored_values
from mmvram_torch.ops.sparse.csr import check_col_values, check_crow_values


def is_batched(A: object) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.sparse_csr and A.dim() > 2 and A.dense_dim() == 0


def joined(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Its crow, col and values. Joining would hide a bad index, so they are checked first."""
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
    starts = torch.nn.functional.pad((crow[:, 1:] + member * stored).flatten(), (1, 0))
    return starts, (col + member * columns).flatten(), stored_values(A).flatten()


def stacked(name: str, dense: Tensor, A: Tensor) -> Tensor:
    """A dense operand's rows for each member, end to end. Any further batch dimensions stay in front."""
    batch = A.shape[:-2]
    shape = (*dense.shape[: -2 - len(batch)], *batch, *dense.shape[-2:])
    if any(own not in (1, size) for own, size in zip(reversed(dense.shape), reversed(shape), strict=False)):
        raise ValueError(
            f"{name} must broadcast to A's batch, {tuple(batch)}, got shape {tuple(dense.shape)}"
        )
    return dense.expand(shape).flatten(-2 - len(batch), -2)
