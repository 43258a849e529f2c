"""Sums for inputs on which `mmvram_torch.reference` would take too long, and too much memory.

One compensated loop in 64 bits gives the same `Expected`, for finite values and offsets that cover them all.
"""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from mmvram_torch import reference


@njit(nogil=True)
def _add_up(x: np.ndarray, offsets: np.ndarray, running: bool, sums: np.ndarray, sizes: np.ndarray) -> None:
    """x is [outer, n, inner]."""
    lost = np.zeros(x.shape[2], sums.dtype)
    for outer in range(x.shape[0]):
        for segment in range(len(offsets) - 1):
            for i in range(offsets[segment], offsets[segment + 1]):
                first = i == offsets[segment]
                here, last = (i, i - 1) if running else (segment, segment)
                for inner in range(x.shape[2]):
                    before = 0 if first else sums[outer, last, inner]
                    term = x[outer, i, inner] - (0 if first else lost[inner])
                    lost[inner] = ((before + term) - before) - term
                    sums[outer, here, inner] = before + term
                    size = 0 if first else sizes[outer, last, inner]
                    sizes[outer, here, inner] = size + abs(x[outer, i, inner])


def _sums(x: Tensor, offsets: Tensor, dim: int, running: bool) -> reference.Expected:
    if x.is_complex():
        parts, sizes, bound = _sums(torch.view_as_real(x), offsets, dim, running)
        return reference.Expected(parts.view(np.complex128)[..., 0], sizes.sum(-1), bound)
    terms = x.cpu().to(torch.promote_types(x.dtype, torch.float32) if x.is_floating_point() else torch.int64)
    shape = list(x.shape)
    shape[dim] = x.shape[dim] if running else len(offsets) - 1
    sums = np.zeros(shape, np.float64 if x.is_floating_point() else np.int64)
    sizes = np.zeros(shape)
    terms_3d, sums_3d, sizes_3d = (
        array.reshape(x.shape[:dim].numel(), array.shape[dim], -1) for array in (terms.numpy(), sums, sizes)
    )
    _add_up(terms_3d, offsets.cpu().numpy(), running, sums_3d, sizes_3d)
    return reference.Expected(
        sums, sizes, reference.DOUBLE_BOUND if x.dtype == torch.float64 else reference.SINGLE_BOUND
    )


def running_sums(x: Tensor, offsets: Tensor, dim: int = 0) -> reference.Expected:
    return _sums(x, offsets, dim, running=True)


def totals(x: Tensor, offsets: Tensor, dim: int = 0) -> reference.Expected:
    return _sums(x, offsets, dim, running=False)
