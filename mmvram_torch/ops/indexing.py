"""A gather and its adjoint, for derivatives. Torch's own adjoint adds floats atomically on a GPU.

An op that ran before has checked the indices.
"""

import torch
from torch import Tensor

from mmvram_torch.ops.library import define
from mmvram_torch.ops.outputs import resized


@define("_gather", "Tensor x, Tensor index, *, int dim")
def gather(launch: bool, x: Tensor, index: Tensor, *, dim: int) -> Tensor:
    dim %= x.dim()
    return x.index_select(dim, index).contiguous() if launch else x.new_empty(resized(x, dim, index.shape[0]))


@define("_scatter_sum", "Tensor x, Tensor index, *, SymInt size, int dim")
def scatter_sum(launch: bool, x: Tensor, index: Tensor, *, size: int, dim: int) -> Tensor:
    dim %= x.dim()
    if not launch:
        return x.new_empty(resized(x, dim, size))
    ids, order = torch.sort(index, stable=True)
    return torch.ops.mmvram.segmented_sum(x.index_select(dim, order), ids=ids, num_segments=size, dim=dim)
