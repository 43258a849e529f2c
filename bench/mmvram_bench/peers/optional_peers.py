"""Peers that a machine may lack. Each function returns the call to time, or raises with the reason."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmvram_bench.peers import mkl

Run = Callable[[], Any]

COMPILED = "compiled "
"""Begins the name of every peer that goes through `torch.compile`."""
CUPY = "CuPy "
"""Begins the name of every peer that goes through CuPy."""
MKL = "MKL, optimised"
NO_MKL = "MKL is not installed: pip install mkl, or set MKL_RT"


class UnavailableError(Exception):
    """A peer cannot run here. The others go on."""


@functools.lru_cache(1)
def _compiled(function: Callable[..., Tensor], _elements: int) -> Callable[..., Tensor]:
    # Inductor fits its code to the first size it sees, and after eight compilations Dynamo runs eagerly.
    torch.compiler.reset()
    return torch.compile(function, dynamic=True)


def compiled(function: Callable[..., Tensor], x: Tensor, *arguments: Any) -> Run:
    return partial(_compiled(function, x.numel()), x, *arguments)


def mkl_product(A: Tensor, x: Tensor) -> Run:
    if mkl.version() is None:
        raise UnavailableError(NO_MKL)
    if (A.dtype, A.col_indices().dtype) != (torch.float32, torch.int32):
        raise UnavailableError("MKL is timed only on float32 with int32 indices")
    return mkl.Product(A, x)


def _cupy(module: str = "cupy") -> Any:
    if importlib.util.find_spec("cupy") is None:
        raise UnavailableError("CuPy is not installed")
    return importlib.import_module(module)


def _cupy_views(*tensors: Tensor) -> list[Any]:
    """It also moves CuPy to torch's stream, so that torch's events time CuPy's kernels too."""
    if tensors[0].is_cuda:
        _cupy().cuda.ExternalStream(torch.cuda.current_stream(tensors[0].device).cuda_stream).use()
    return [_cupy().from_dlpack(tensor) for tensor in tensors]


def cupy_scan(x: Tensor) -> Run:
    return partial(_cupy().cumsum, *_cupy_views(x))


def cupy_sum(x: Tensor, offsets: Tensor) -> Run:
    return reduceat(_cupy(), *_cupy_views(x, offsets))


def cupy_compress(x: Tensor, mask: Tensor) -> Run:
    values, kept = _cupy_views(x, mask)
    return lambda: values[kept]


def cupy_product(A: Tensor, x: Tensor) -> Run:
    *arrays, vector = _cupy_views(A.values(), A.col_indices(), A.crow_indices(), x)
    return partial(_cupy("cupyx.scipy.sparse").csr_matrix(tuple(arrays), shape=tuple(A.shape)).dot, vector)


def reduceat(library: Any, x: Any, offsets: Any) -> Run:
    """NumPy's or CuPy's. It cannot give 0 for an empty segment, so it is shown only the others."""
    filled = library.flatnonzero(offsets[1:] != offsets[:-1])
    add_up = partial(library.add.reduceat, x, offsets[filled])
    if len(filled) == len(offsets) - 1:
        return add_up

    def with_gaps() -> Any:
        sums = library.zeros(len(offsets) - 1, x.dtype)
        sums[filled] = add_up()
        return sums

    return with_gaps
