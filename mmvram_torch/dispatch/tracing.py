"""Keeps sizes variable under `torch.jit.trace`.

The tracer hands out sizes as tensors, but records a custom op's integers as constants. It records a scripted
function whole, so such a call goes through one.
"""

import functools
import linecache
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor


def scripted_call(target: Callable[..., Any], arguments: dict[str, Any], sizes: Collection[str]) -> Any:
    """`target(**arguments)`, for an op or a scriptable function. Those named in `sizes` may be tensors."""
    given = {name: value for name, value in arguments.items() if value is not None}
    parameters = ", ".join(f"{name}: {_script_type(value)}" for name, value in given.items())
    passed = ", ".join(f"{name}=int({name})" if name in sizes else f"{name}={name}" for name in given)
    return _scripted(target, f"def call({parameters}):\n    return target({passed})\n")(*given.values())


def _script_type(value: Any) -> str:
    if isinstance(value, Tensor):
        return "Tensor"
    return "int" if isinstance(value, torch.dtype) else type(value).__name__


@functools.cache
def _scripted(target: Callable[..., Any], source: str) -> Any:
    name = f"<mmvram call {hash(source)}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name  # TorchScript reads it
    scope = {"__name__": __name__, "Tensor": Tensor, "target": target}
    exec(compile(source, name, "exec"), scope)
    return torch.jit.script(scope["call"])
