"""Checks arguments' Python types. The dispatcher would report a wrong one as a RuntimeError."""

import numbers
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import check_stored

OPTION_KINDS = ("Int", "Bool", "String", "ScalarType")
"""The schema types of options, which plans are made for. Sizes and numbers have other types."""

_INTEGER = (int, torch.SymInt, numbers.Integral)
_REAL = (float, int, torch.SymFloat, torch.SymInt, numbers.Real)
_PYTHON_TYPES: dict[str, tuple[Any, str]] = {
    "Tensor": (Tensor, "a tensor"),
    "Int": (_INTEGER, "an integer"),
    "SymInt": (_INTEGER, "an integer"),
    "Float": (_REAL, "a number"),
    "Number": ((*_REAL, numbers.Complex), "a number"),
    "Bool": (bool, "a bool"),
    "String": (str, "a string"),
    "ScalarType": (torch.dtype, "a torch.dtype"),
    "List": ((list, tuple), "a list"),
}
_REQUIRED = object()


class Parameters(NamedTuple):
    """A schema's arguments, and last `out`. A call is a tuple of one value for each."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    """Each one's type in the schema, as torch names it."""
    optional: tuple[bool, ...]
    defaults: tuple

    def options(self) -> Callable[[Sequence], Any]:
        """Picks them from a call."""
        positions = [i for i, kind in enumerate(self.kinds) if kind in OPTION_KINDS]
        return operator.itemgetter(*positions) if positions else len


def parameters_of(overload: Any) -> Parameters:
    described: list[tuple] = [("out", "Tensor", True, None)]
    for argument in overload._schema.arguments:
        kind = argument.real_type
        optional = kind.kind() == "OptionalType"
        # Not `str`, which calls a SymInt an int.
        name = (kind.getElementType() if optional else kind).kind().removesuffix("Type")
        default = argument.default_value if argument.has_default_value() else _REQUIRED
        default = sys.intern(default) if isinstance(default, str) else default  # so that `is` can tell it
        described.insert(-1, (argument.name, name, optional, default))
    return Parameters(*zip(*described, strict=True))


def checked(name: str, value: Any, *kinds: str, also: str = "") -> Any:
    """The value as the dispatcher takes it, if it has one of these schema types. `also` is for the error."""
    for kind in kinds:
        types = _PYTHON_TYPES[kind][0]
        if isinstance(value, types) and not (types is _INTEGER and isinstance(value, bool)):
            # To Dynamo, a size that depends on data is an int too, and cannot be compared.
            if (
                isinstance(value, int)
                and not torch.compiler.is_dynamo_compiling()
                and not -(2**63) <= value < 2**63
            ):
                raise (IndexError if name == "dim" else ValueError)(f"{name} must fit 64 bits, got {value}")
            if kind == "Tensor" and not torch.compiler.is_compiling():
                check_stored(name, value)
            return _plain_number(value) if kind in ("Int", "SymInt", "Float", "Number") else value
        if kind == "SymInt" and isinstance(value, Tensor) and torch.jit.is_tracing():  # a size, to a tracer
            return value
    wanted = " or ".join([_PYTHON_TYPES[kind][1] for kind in kinds]) + also
    found = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
    raise TypeError(f"{name} must be {wanted}, got {found} {value!r:.60}")


def all_checked(kind: str, /, **arguments: Any) -> dict[str, Any]:
    """`checked`, for several of one type. If that ends in "?", those that are None are left out."""
    return {
        name: checked(name, value, kind.removesuffix("?"))
        for name, value in arguments.items()
        if value is not None or not kind.endswith("?")
    }


def _plain_number(number: Any) -> Any:
    """The dispatcher takes none of NumPy's."""
    if isinstance(number, (int, float, complex, torch.SymInt, torch.SymFloat)):
        return number
    if isinstance(number, numbers.Real):
        return int(number) if isinstance(number, numbers.Integral) else float(number)
    return complex(number)
