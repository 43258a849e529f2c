"""Finds the kernels for a tensor. Numba and Triton are imported at the first call that needs them."""

import contextlib
import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, cast

from torch import Tensor

from mmvram_kernels.interface import Launchers


class Backend(NamedTuple):
    launchers: Launchers
    checks_first: bool
    """Whether index values are checked before the launch, rather than by the kernel."""
    on_host: bool = False
    """Whether a value can be read without waiting for a device."""


_override: ContextVar[Backend | None] = ContextVar("mmvram_backend", default=None)


@functools.cache
def cpu_launchers() -> Launchers:
    return cast(Launchers, importlib.import_module("mmvram_kernels.cpu.launchers"))


@functools.cache
def triton_launchers() -> Launchers:
    if importlib.util.find_spec("triton") is None:
        raise ImportError("the GPU and interpreter back ends need Triton 3.6 or later: pip install triton")
    return cast(Launchers, importlib.import_module("mmvram_kernels.gpu.launchers"))


def _setting(name: str) -> Callable[[], str]:
    """Reads an environment variable. `os.environ.get` takes a microsecond to find that it is not set."""
    stored, key = os.environ._data, os.environ.encodekey(name)  # type: ignore[attr-defined]
    return lambda: os.environ.get(name, "") if key in stored else ""


_backend_name, _check = _setting("MMVRAM_BACKEND"), _setting("MMVRAM_CHECK")


def interpreting() -> bool:
    """Whether CPU tensors run the Triton kernels."""
    name = _backend_name() or "cpu"
    if name not in ("cpu", "interpreter"):
        raise ValueError(f"MMVRAM_BACKEND must be 'cpu' or 'interpreter', got {name!r}")
    return name == "interpreter"


def runs_natively() -> bool:
    """Whether CPU tensors run the CPU kernels."""
    return _override.get() is None and not (_backend_name() and interpreting())


def backend_for(x: Tensor) -> Backend:
    if (forced := _override.get()) is not None:
        return forced
    checks_first = _check() not in ("", "0")
    if x.is_cpu:
        if interpreting():
            return Backend(triton_launchers(), checks_first=True)
        return Backend(cpu_launchers(), checks_first, on_host=True)
    if x.is_cuda:
        return Backend(triton_launchers(), checks_first)
    raise ValueError(f"x must be on a CPU, CUDA or ROCm device, got {x.device}")


@contextlib.contextmanager
def as_on_gpu() -> Iterator[None]:
    """Sends CPU tensors down a GPU's exact path, with no check on the host, to compile or test it."""
    token = _override.set(Backend(triton_launchers(), checks_first=False))
    try:
        yield
    finally:
        _override.reset(token)
