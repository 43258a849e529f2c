"""Intel MKL's products as peers, through its C interface: Python's wrappers keep no optimised matrix."""

import ctypes
import ctypes.util
import functools
import os
import sys
import weakref
from pathlib import Path

import torch
from torch import Tensor

_NOT_TRANSPOSED, _GENERAL, _ZERO_BASED, _ROW_MAJOR = 10, 20, 0, 101
_INT32_INTERFACE, _GNU_THREADS = 0, 3
_EXPECTED_CALLS = 100_000


class _Description(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("type", "mode", "diagonal")]


@functools.cache
def _library() -> ctypes.CDLL | None:
    installed = next(Path(sys.prefix, "lib").glob("libmkl_rt.*"), None)
    if not (path := os.environ.get("MKL_RT") or installed or ctypes.util.find_library("mkl_rt")):
        return None
    library = ctypes.CDLL(str(path))
    library.MKL_Set_Interface_Layer(_INT32_INTERFACE)
    if sys.platform == "linux":  # torch's own pool: a second one would spin against it
        library.MKL_Set_Threading_Layer(_GNU_THREADS)
    return library


def version() -> str | None:
    """None if MKL is not installed."""
    if (library := _library()) is None:
        return None
    text = ctypes.create_string_buffer(256)
    library.MKL_Get_Version_String(text, len(text))
    return text.value.decode().strip()


def _succeed(status: int) -> None:
    if status:
        raise RuntimeError(f"MKL's sparse routines failed with status {status}")


class Product:
    """A @ x after `mkl_sparse_optimize`, for float32 or float64 CSR with int32 indices. x may be a matrix."""

    def __init__(self, A: Tensor, x: Tensor) -> None:
        library = _library()
        assert library is not None
        library.MKL_Set_Num_Threads(torch.get_num_threads())
        self._inputs, self._out = (A, x), torch.full((A.shape[0], *x.shape[1:]), torch.nan, dtype=x.dtype)
        letter, number = ("s", ctypes.c_float) if x.dtype == torch.float32 else ("d", ctypes.c_double)
        create, by_vector, by_matrix = (
            library[f"mkl_sparse_{letter}_{name}"] for name in ("create_csr", "mv", "mm")
        )
        crow = A.crow_indices()
        handle = ctypes.c_void_p()
        general = _Description(_GENERAL)
        *arrays, vector, out = (
            ctypes.c_void_p(tensor.data_ptr())
            for tensor in (crow, crow[1:], A.col_indices(), A.values(), x, self._out)
        )
        _succeed(create(ctypes.byref(handle), _ZERO_BASED, *A.shape, *arrays))
        weakref.finalize(self, library.mkl_sparse_destroy, handle)
        one, zero = number(1), number(0)
        operands: list[object]
        if x.dim() == 1:
            _succeed(library.mkl_sparse_set_mv_hint(handle, _NOT_TRANSPOSED, general, _EXPECTED_CALLS))
            multiply, operands = by_vector, [vector, zero, out]
        else:
            width = x.shape[1]
            _succeed(
                library.mkl_sparse_set_mm_hint(
                    handle, _NOT_TRANSPOSED, general, _ROW_MAJOR, width, _EXPECTED_CALLS
                )
            )
            multiply = by_matrix
            operands = [_ROW_MAJOR, vector, width, width, zero, out, width]
        _succeed(library.mkl_sparse_optimize(handle))
        self._multiply = functools.partial(multiply, _NOT_TRANSPOSED, one, handle, general, *operands)

    def __call__(self) -> Tensor:
        _succeed(self._multiply())
        return self._out
