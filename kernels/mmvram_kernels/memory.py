"""Allocation of outputs and constants."""

import ctypes
import functools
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


def distinct(tensor: torch.Tensor) -> torch.Tensor:
    """A view without the repeats that `expand` made."""
    if 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def converted(tensor: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """`tensor.to(dtype)`, but what is expanded stays so."""
    return tensor if tensor.dtype == dtype else distinct(tensor).to(dtype).expand(tensor.shape)


def constant(like: torch.Tensor, value: complex, dtype: torch.dtype) -> torch.Tensor:
    """A 0-d tensor, never to be written. On the CPU it is shared, so that a call's recipe can hold it."""
    if like.is_cpu:
        return _cpu_constant(repr(value), value, dtype)
    return like.new_full((), value, dtype=dtype)


@functools.lru_cache(256)
def _cpu_constant(_spelling: str, value: complex, dtype: torch.dtype) -> torch.Tensor:
    """The spelling tells 0.0 from -0.0."""
    return torch.full((), value, dtype=dtype, device="cpu")
