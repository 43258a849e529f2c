"""Remembers what the stock interpreter works out afresh for every operation, which is most of its time.

Each function here stands in for one of Triton's internals, and asks that one the first time.
"""

from typing import Any

import numpy as np
import triton.language as tl
from triton.language.semantic import TritonSemantic
from triton.runtime import interpreter as stock

_stock_tensor, _stock_block_type = tl.tensor.__init__, tl.block_type.__init__
_stock_numpy_type, _stock_operands = stock._get_np_dtype, TritonSemantic.binary_op_type_checking_impl
_fields: dict[Any, dict[str, Any]] = {}
_numpy_types: dict[str, Any] = {}
_promoted: dict[tuple, tuple] = {}


def _numpy_type(kind: Any) -> Any:
    if kind.name not in _numpy_types:
        _numpy_types[kind.name] = _stock_numpy_type(kind)
    return _numpy_types[kind.name]


def _make_tensor(self: Any, handle: Any, type: Any) -> None:
    if type.name not in _fields:
        _stock_tensor(self, None, type)
        _fields[type.name] = vars(self).copy()
    vars(self).update(_fields[type.name], handle=handle)


def _make_block_type(self: Any, element_ty: Any, shape: Any) -> None:
    key = element_ty.name, *(getattr(size, "value", size) for size in shape)
    if key not in _fields:
        _stock_block_type(self, element_ty, shape)
        _fields[key] = vars(self).copy()
    vars(self).update(_fields[key])


def _operands(semantic: Any, left: Any, right: Any, *flags: Any, **options: Any) -> tuple:
    """A binary operation's operands, promoted and broadcast."""
    key = _kind(left), _kind(right), flags, *options.items()
    if (known := _promoted.get(key)) is None:
        known = _promoted[key] = _stock_operands(semantic, left, right, *flags, **options)
        return known
    return _like(semantic, left, known[0]), _like(semantic, right, known[1])


def _kind(operand: Any) -> str:
    return operand.type.name if isinstance(operand, tl.tensor) else repr(operand)


def _like(semantic: Any, operand: Any, model: Any) -> Any:
    if not isinstance(operand, tl.tensor):
        return model
    if operand.dtype.name != model.dtype.name:
        operand = semantic.cast(operand, model.dtype)
    if operand.type.name == model.type.name:
        return operand
    data = np.empty(model.handle.data.shape, operand.handle.data.dtype)
    data[...] = operand.handle.data
    return tl.tensor(stock.TensorHandle(data, operand.handle.dtype.scalar), model.type)


PATCHES = (
    (tl.tensor, "__init__", _make_tensor),
    (tl.block_type, "__init__", _make_block_type),
    (stock, "_get_np_dtype", _numpy_type),
    (TritonSemantic, "binary_op_type_checking_impl", _operands),
)
