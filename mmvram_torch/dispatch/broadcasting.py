"""The adjoint of broadcasting."""

from collections.abc import Sequence

import torch
from torch import Tensor


def summed_to(gradient: Tensor, shape: Sequence[int]) -> Tensor:
    """`gradient.sum_to_size(shape)`, by our own sum: the bits of torch's depend on the number of threads."""
    spare = gradient.dim() - len(shape)
    dtype = gradient.dtype
    for dim, size in enumerate((*[1] * spare, *shape)):
        if isinstance(size, int) and size == 1 and not (isinstance(n := gradient.shape[dim], int) and n == 1):
            whole = torch.full((1,), gradient.shape[dim], dtype=torch.int64, device=gradient.device)
            wide = torch.promote_types(dtype, torch.float32)
            gradient = torch.ops.mmvram.segmented_sum(gradient, lengths=whole, dim=dim, out_dtype=wide)
    return (gradient[(0,) * spare] if spare else gradient).to(dtype)
