"""What happens to a call before the function itself, which must keep to TorchScript's subset of Python."""

import functools
import inspect
import numbers
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import check_stored, check_when_known
from mmvram_torch.dispatch.tracing import scripted_call

Function = TypeVar("Function", bound=Callable[..., Any])

_TENSORS = ("src", "index", "indptr", "other", "out")
_INTEGERS = ("dim", "dim_size")
_OPTIONAL = ("out", "dim_size")


def public(function: Function, for_onnx: Callable[..., Any] | None = None) -> Function:
    """Checks the arguments' types, and takes a size as a tensor. TorchScript gets the bare function.

    `for_onnx` stands in for it during an export to ONNX, which has none of our ops.
    """
    names = tuple(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if for_onnx is not None and _is_exporting_to_onnx():
            return for_onnx(*args, **kwargs)
        leading = [_plain(name, value) for name, value in zip(names, args, strict=False)]
        named = kwargs and {name: _plain(name, value) for name, value in kwargs.items()}
        if torch.jit.is_tracing() and len(args) <= len(names) and not _is_exporting_to_onnx():
            return scripted_call(function, dict(zip(names, leading, strict=False)) | named, _INTEGERS)
        return function(*leading, *args[len(names) :], **named)

    checked.__prepare_scriptable__ = lambda: function  # type: ignore[attr-defined]
    return checked  # type: ignore[return-value]


def exported_as(for_onnx: Callable[..., Any]) -> Callable[[Function], Function]:
    return functools.partial(public, for_onnx=for_onnx)


def _is_exporting_to_onnx() -> bool:
    return (
        not torch.compiler.is_dynamo_compiling()
        and "torch.onnx" in sys.modules
        and torch.onnx.is_in_onnx_export()
    )


def _plain(name: str, value: Any) -> Any:
    if value is None and name in _OPTIONAL:
        return value
    if name in _TENSORS:
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
        if not torch.compiler.is_compiling():
            check_stored(name, value)
        return value
    if name == "eps":
        return float(value)
    if name == "unbiased":
        if isinstance(value, Tensor) and value.numel() != 1:
            raise TypeError(f"unbiased must be a bool, got a tensor of shape {tuple(value.shape)}")
        return bool(value)
    if name not in _INTEGERS:
        return value
    if (
        type(value) is not int
        and isinstance(value, Tensor)
        and value.numel() == 1
        and not (value.is_floating_point() or value.is_complex())
    ):
        if torch.jit.is_tracing():  # which records a size as a tensor
            return value
        value = value.item()
        if name == "dim_size" and torch.compiler.is_compiling():
            check_when_known(value >= 0)
    if not isinstance(value, (int, torch.SymInt, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value!r:.60}")
    if isinstance(value, int) and not torch.compiler.is_compiling():
        if not -(2**63) <= value < 2**63:
            raise (IndexError if name == "dim" else ValueError)(f"{name} must fit 64 bits, got {value}")
        if name == "dim_size" and value < 0:
            raise ValueError(f"dim_size must not be negative, got {value}")
    return value if isinstance(value, (int, torch.SymInt)) else int(value)
