"""Allocation of outputs."""

import ctypes
import mmap
from collections.abc import Sequence

import torch

# NumPy's threshold for the same advice. Faulting small pages in takes longer than most of our kernels.
_HUGE_PAGE_THRESHOLD = 4 << 20
_MADV_HUGEPAGE: int | None = getattr(mmap, "MADV_HUGEPAGE", None)

if _MADV_HUGEPAGE is not None:
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]


def empty(like: torch.Tensor, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    """`like.new_empty`, asking Linux for huge pages under a large CPU tensor."""
    tensor = like.new_empty(tuple(shape), dtype=dtype)
    if tensor.nbytes >= _HUGE_PAGE_THRESHOLD and tensor.is_cpu and _MADV_HUGEPAGE is not None:
        lead = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise(tensor.data_ptr() + lead, (tensor.nbytes - lead) & -mmap.PAGESIZE, _MADV_HUGEPAGE)
    return tensor
