"""The row and the column of each entry that a sparse tensor stores, in the order of its values."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import uncoalesced
from mmvram_torch.sparse.gradients import compressed_indices
from mmvram_torch.sparse.validation import check_entries


def coordinates(A: Tensor) -> tuple[Tensor, Tensor]:
    """It checks them, and so waits for a GPU."""
    check_entries(A := A.detach())
    if A.layout == torch.sparse_coo:
        row, col = uncoalesced(A)[0]
        return row, col
    starts, indices = compressed_indices(A)
    row, col = rows_of_entries(starts, len(indices)), indices.long()
    if A.layout in (torch.sparse_csc, torch.sparse_bsc):
        row, col = col, row
    if A.layout in (torch.sparse_bsr, torch.sparse_bsc):
        height, width = A.values().shape[1:]
        row = row[:, None, None] * height + torch.arange(height, device=A.device)[:, None]
        col = col[:, None, None] * width + torch.arange(width, device=A.device)
        row, col = (array.flatten() for array in torch.broadcast_tensors(row, col))
    return row, col


def rows_of_entries(crow: Tensor, stored: int) -> Tensor:
    """For a crow that has been checked."""
    return torch.arange(len(crow) - 1, device=crow.device).repeat_interleave(crow.diff(), output_size=stored)
