"""What the public functions do before they call an op: check Python types."""

import numbers
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.library import Route
from mmvram_torch.groups import Groups

_INTEGER = (int, torch.SymInt, numbers.Integral)
_REAL = (float, int, torch.SymFloat, torch.SymInt, numbers.Real)
_NUMBER = (*_REAL, numbers.Complex)
_REQUIRED = {
    **dict.fromkeys(
        ("A", "X", "P", "Q", "q", "k", "v", "x", "mask", "x_hat", "f_hat", "w"), (Tensor, "a tensor")
    ),
    **dict.fromkeys(("x_bar", "f_bar", "z", "z_hat", "mask_hat", "differences"), (Tensor, "a tensor")),
    **dict.fromkeys(("crow", "col", "values", "b"), (Tensor, "a tensor")),
    "logits": (Tensor, "a tensor"),
    "p": ((Tensor, *_REAL), "a tensor or a number"),
    "a": ((Tensor, *_NUMBER), "a tensor or a number"),
    **dict.fromkeys(
        ("exclusive", "reverse", "log", "descending", "largest", "exact", "is_causal", "enable_gqa"),
        (bool, "a bool"),
    ),
    "dropout_p": (_REAL, "a number"),
    **dict.fromkeys(("op", "reduce", "unit", "variant"), (str, "a string")),
    "dim": (_INTEGER, "an integer"),
}
_OPTIONAL = {
    **dict.fromkeys(("flags", "offsets", "lengths", "ids", "out", "attn_mask"), (Tensor, "a tensor")),
    **dict.fromkeys(("shift", "q_offsets", "k_offsets"), (Tensor, "a tensor")),
    **dict.fromkeys(("num_segments", "size", "s"), (_INTEGER, "an integer")),
    "index": (Tensor, "a tensor or an mm.Groups"),
    "order": (Tensor, "a tensor"),
    "initial": ((Tensor, *_NUMBER), "a tensor or a number"),
    "empty": (_NUMBER, "a number"),
    "scale": (_REAL, "a number"),
    "out_dtype": (torch.dtype, "a torch.dtype"),
}
_TYPES: dict[str, Any] = {**_REQUIRED, **_OPTIONAL}
# As in every schema. Passing a default costs as much as a small kernel.
_DEFAULTS = {
    **dict.fromkeys(_OPTIONAL),
    **dict.fromkeys(("exclusive", "reverse", "log", "exact"), False),
    **{"dim": 0, "op": "sum", "unit": "auto"},
}


def typed(**arguments: Any) -> dict[str, Any]:
    """Returns those that are not defaults. The dispatcher would report a wrong type as a RuntimeError."""
    given = {}
    for name, value in arguments.items():
        if name in _DEFAULTS and value is _DEFAULTS[name]:
            continue
        _check(name, value, *_TYPES[name])
        given[name] = (
            _plain_number(value) if name in ("a", "p", "initial", "empty", "scale", "dropout_p") else value
        )
    return given


def _check(name: str, value: Any, expected: Any, description: str) -> None:
    if not isinstance(value, expected) or (expected is _INTEGER and isinstance(value, bool)):
        kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
        raise TypeError(f"{name} must be {description}, got {kind} {value!r:.60}")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        error = IndexError if name == "dim" else ValueError
        raise error(f"{name} must fit 64 bits, got {value}")


def typed_call(route: Route, call: tuple) -> dict[str, Any]:
    """`typed`, for a call that the shortcut would not take."""
    return typed(**dict(zip(route.names, call, strict=True)))


def described(index: Any, others: dict[str, Any]) -> dict[str, Any]:
    """The ops' keywords for an `index`, which may be None, a tensor or a `Groups`."""
    if not isinstance(index, Groups):
        return typed(index=index)
    if "offsets" in others:
        raise ValueError("give exactly one of flags, offsets, lengths, ids and index, got offsets and index")
    return typed(order=index.order, offsets=index.offsets)


def check_integer(name: str, value: Any) -> None:
    """For an argument whose name has another type elsewhere."""
    _check(name, value, _INTEGER, "an integer")


def _plain_number(number: Any) -> Any:
    """The dispatcher takes none of NumPy's."""
    if isinstance(number, (Tensor, int, float, complex, torch.SymInt, torch.SymFloat)):
        return number
    if isinstance(number, numbers.Real):
        return int(number) if isinstance(number, numbers.Integral) else float(number)
    return complex(number)


def _is_inexact(operand: Any) -> bool:
    if isinstance(operand, Tensor):
        return operand.dtype.is_floating_point or operand.dtype.is_complex
    return isinstance(operand, (float, complex, torch.SymFloat))


def numbers_as_tensors(a: Any, b: Tensor, initial: Any) -> dict[str, Tensor]:
    """A recurrence's numbers that must be 0-d tensors. They keep their digits, unless they set its type."""
    tensors = {}
    # The compiler would make a graph for each value of a number that goes to an op, or to `torch.full`.
    if torch.compiler.is_compiling() and isinstance(a, (float, torch.SymFloat)) and _is_inexact(b):
        tensors["a"] = torch.ones((), dtype=torch.float64, device=b.device).mul(a)
    if initial is not None and not isinstance(initial, Tensor):
        dtype = torch.int64
        if isinstance(initial, complex):
            dtype = torch.promote_types(b.dtype, torch.complex64)
        elif _is_inexact(initial):
            dtype = torch.float64 if _is_inexact(a) or _is_inexact(b) else torch.get_default_dtype()
        tensors["initial"] = torch.ones((), dtype=dtype, device=b.device) * initial
    return tensors


def check_rows(name: str, dense: Tensor, dim: int, rows: int, counted: str, device: torch.device) -> None:
    """For the dense operand of a sparse product, whose `dim` is negative."""
    if not isinstance(dense, Tensor):
        typed(**{name: dense})
    if dense.dim() < -dim or dense.shape[dim] != rows:
        wanted = f"(..., {rows})" if dim == -1 else f"(..., {rows}, d)"
        raise ValueError(f"{name} must have shape {wanted}, for A's {counted}, got {tuple(dense.shape)}")
    if dense.device != device:
        raise ValueError(f"A must be on the same device as {name}, {dense.device}, got {device}")
