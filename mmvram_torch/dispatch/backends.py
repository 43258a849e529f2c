"""Finds the planners for a device. Numba and Triton are imported at the first call that needs them."""

import contextlib
import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels import compiling
from mmvram_kernels.interface import Step, assert_on_device
from mmvram_torch.dispatch.internals import is_plain_tensor, is_recorded

_NAMES = ("cpu", "interpreter", "driver")


class Backend:
    """The planners of one package of `mmvram_kernels`, for one device."""

    def __init__(self, package: str, context: tuple, checks_first: bool, reads_values: bool) -> None:
        self.checks_first = checks_first
        """Whether index values are checked before the launch, rather than by the kernel."""
        self.reads_values = reads_values
        """Whether the host may read a value, since that waits for no device."""
        self.runs_triton = package == "gpu"
        self._package, self._context = package, context
        self.plan: Callable[..., Step] = functools.cache(self._plan)
        """`plan("scan.scan.plan_scan", *arguments)` is that planner's step."""

    def _plan(self, planner: str, *arguments: Any) -> Step:
        module, _, name = planner.rpartition(".")
        with compiling.lock:
            found = getattr(importlib.import_module(f"mmvram_kernels.{self._package}.{module}"), name)
            return found(*self._context, *arguments)

    def require(self, valid: Callable[[], Tensor], rule: str, explain: Callable[[], None]) -> None:
        """For index values that no kernel checks. `explain` raises an error if they are bad."""
        if self.reads_values or self.checks_first:
            explain()
        else:
            assert_on_device(valid(), rule)

    def is_known(self, condition: Callable[[], Any]) -> bool:
        """Whether the condition holds, and finding that out waits for no device."""
        return self.reads_values and bool(condition())


forced: ContextVar[Backend | None] = ContextVar("mmvram_backend", default=None)
"""It serves CPU tensors, whatever the environment says."""

# `os.environ.get` takes a microsecond to find that a variable is not set.
raw_settings = os.environ._data  # type: ignore[attr-defined]
BACKEND, CHECK = map(os.environ.encodekey, ("MMVRAM_BACKEND", "MMVRAM_CHECK"))


def _name() -> str:
    name = os.environ["MMVRAM_BACKEND"] if raw_settings.get(BACKEND) else "cpu"
    if name not in _NAMES:
        raise ValueError(f"MMVRAM_BACKEND must be 'cpu', 'interpreter' or 'driver', got {name!r}")
    return name


def interpreting() -> bool:
    """Whether CPU tensors run the Triton kernels, in the interpreter or through a driver."""
    return _name() != "cpu"


def require_triton() -> None:
    if importlib.util.find_spec("triton") is None:
        raise ImportError("the GPU and interpreter back ends need Triton 3.6 or later: pip install triton")


def backend_for(device: torch.device) -> Backend:
    checks_first = bool(raw_settings.get(CHECK)) and os.environ["MMVRAM_CHECK"] != "0"
    if device.type == "cuda":
        return _backend("driver", device, checks_first)
    if device.type != "cpu":
        raise ValueError(f"x must be on a CPU, CUDA or ROCm device, got {device}")
    name = _name()
    return forced.get() or _backend(name, device, checks_first or name == "interpreter")


@functools.cache
def _backend(name: str, device: torch.device, checks_first: bool) -> Backend:
    if name == "cpu":
        return Backend("cpu", (), checks_first, reads_values=True)
    require_triton()
    with compiling.lock:
        from mmvram_kernels.gpu.runtime.launch import Gpu

        gpu = Gpu(device)
        if name == "interpreter":
            from mmvram_kernels.gpu.debug import interpreter

            gpu = Gpu(device, interpreter)
    return Backend("gpu", (gpu,), checks_first, reads_values=False)


@contextlib.contextmanager
def forcing(backend: Backend) -> Iterator[None]:
    token = forced.set(backend)
    try:
        yield
    finally:
        forced.reset(token)


def as_on_gpu() -> contextlib.AbstractContextManager[None]:
    """Gives CPU tensors a GPU's launches, with no check on the host, to be recorded or interpreted."""
    return forcing(_backend("interpreter", torch.device("cpu"), False))


def is_known(tensor: Tensor, condition: Callable[[], Any]) -> bool:
    """`Backend.is_known`, for code outside a plan, where the tensor may belong to a tracer."""
    return (
        not (is_recorded() or tensor.is_meta)
        and is_plain_tensor(tensor)
        and backend_for(tensor.device).is_known(condition)
    )
