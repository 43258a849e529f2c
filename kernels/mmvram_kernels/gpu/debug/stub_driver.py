"""A driver with no GPU behind it. This file depends on Triton's internals.

Triton specialises, compiles and launches for it as for a real one, up to the call into CUDA or HIP.
"""

import collections
import contextlib
import types
from collections.abc import Iterator
from typing import Any

import triton
from triton.backends.compiler import GPUTarget

_ANY_AMOUNT = 1 << 30


class StubDriver:
    def __init__(self, target: str) -> None:
        self._name = target
        is_nvidia = target.startswith("sm_")
        self._target = GPUTarget("cuda", int(target[3:]), 32) if is_nvidia else GPUTarget("hip", target, 64)
        self.launches: Any = collections.deque(maxlen=1)
        """What the last launch would have passed to the GPU. Replace it with a list to keep them all."""
        self.utils = types.SimpleNamespace(
            load_binary=lambda name, binary, *_: (name, hash(binary), 0, 0, _ANY_AMOUNT),
            get_device_properties=lambda device: {"max_shared_mem": _ANY_AMOUNT},
            unload_module=lambda module: None,
        )

    def get_current_target(self) -> Any:
        return self._target

    def get_current_device(self) -> str:
        return self._name  # the key of Triton's in-memory cache

    def get_current_stream(self, device: Any = None) -> int:
        return 0

    def launcher_cls(self, source: Any, metadata: Any) -> Any:
        return _note


def _note(*arguments: Any) -> None:
    """A compiled kernel keeps its launcher, and outlives the stub that made it."""
    triton.runtime.driver._active.launches.append(arguments)


@contextlib.contextmanager
def installed(target: str) -> Iterator[StubDriver]:
    """Makes a stub for `target` Triton's active driver."""
    driver = triton.runtime.driver
    stub = StubDriver(target)
    active = driver._active
    driver.set_active(stub)
    try:
        yield stub
    finally:
        driver.set_active(active)
