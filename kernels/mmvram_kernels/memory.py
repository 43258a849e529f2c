"""Allocation of outputs and temporaries."""

import ctypes
import mmap
from collections.abc import Sequence

import torch

from mmvram_kernels.interface import View, packed_view

# NumPy's threshold for the same advice. Faulting small pages in takes longer than most of our kernels.
HUGE_PAGE_THRESHOLD = 4 << 20
_MADV_HUGEPAGE: int | None = getattr(mmap, "MADV_HUGEPAGE", None)

if _MADV_HUGEPAGE is not None:
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]


def empty(like: torch.Tensor, shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    """`like.new_empty`, asking Linux for huge pages under a large CPU tensor."""
    # Torch reads sizes that come one by one, and a dtype that is left out, much sooner.
    tensor = (
        like.new_empty(*shape) if shape and like.dtype is dtype else like.new_empty(size=shape, dtype=dtype)
    )
    if tensor.nbytes >= HUGE_PAGE_THRESHOLD and tensor.is_cpu and _MADV_HUGEPAGE is not None:
        lead = -tensor.data_ptr() % mmap.PAGESIZE
        _madvise(tensor.data_ptr() + lead, (tensor.nbytes - lead) & -mmap.PAGESIZE, _MADV_HUGEPAGE)
    return tensor


def new_totals(x: View, offsets: torch.Tensor, dtype: torch.dtype) -> View:
    """A temporary with one value for each segment of each of x's sequences."""
    count = offsets.numel() - 1
    return packed_view(empty(offsets, (x.outer * count * x.inner,), dtype), x.outer, count, x.inner)


def distinct(tensor: torch.Tensor) -> torch.Tensor:
    """A view without the repeats that `expand` made."""
    if 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def converted(tensor: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """`tensor.to(dtype)`, but what is expanded stays so."""
    return tensor if tensor.dtype == dtype else distinct(tensor).to(dtype).expand(tensor.shape)


def by_rows(tensor: torch.Tensor, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`converted`, for a kernel that needs a stride of 1 in the last dimension.

    The stride is tested last, since converting a view whose rows overlap may lay it out by columns.
    """
    tensor = tensor if dtype is None else converted(tensor, dtype)
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def repeated(like: torch.Tensor, value: complex, dtype: torch.dtype, n: int) -> View:
    """One sequence of n equal values, which take the memory of one."""
    return View(like.new_full((), value, dtype=dtype), 0, 0, 0, 1, n, 1)
