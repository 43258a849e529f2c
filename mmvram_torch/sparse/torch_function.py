"""Lets `torch.mv`, `torch.matmul` and their kin take a `SparseMatrix`.

Dynamo rewrites `matrix @ X` as a method of X, but its table of reflected methods lacks `__rmatmul__`, so it
would trace `X @ matrix`. It looks `__torch_function__` up just before, which is when the entry is added.
"""

import operator
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import all_checked
from mmvram_torch.dispatch.internals import reflect_matmul_in_dynamo
from mmvram_torch.ops.common.checks import check_choice

_VECTOR_PRODUCTS = (torch.mv, Tensor.mv)
_OPERATORS = (Tensor.matmul, Tensor.__matmul__)
_PRODUCTS = (torch.matmul, operator.matmul, torch.mm, Tensor.mm, torch.sparse.mm, *_OPERATORS)
_REDUCTIONS = {"sum": "sum", "mean": "mean", "amax": "max", "amin": "min", "max": "max", "min": "min"}

_dynamo_reflects = False


class _MendsDynamo(classmethod):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        global _dynamo_reflects
        _dynamo_reflects = _dynamo_reflects or reflect_matmul_in_dynamo()
        return super().__get__(instance, owner)


@_MendsDynamo
def torch_function(_: type, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
    """For a class with `_times_vectors`, `_times_matrices`, `_reduced` and `__rmatmul__`."""
    if function is Tensor.__rmatmul__:
        function, args = torch.matmul, args[::-1]
    elif function in _OPERATORS and torch.compiler.is_dynamo_compiling() and not _dynamo_reflects:
        return NotImplemented  # the operands may have been swapped
    kwargs = kwargs or {}
    if function is torch.sparse.mm and len(args) + len(kwargs) == 3 and not isinstance(args[0], Tensor):
        reduce = args[2] if len(args) == 3 else kwargs.get("reduce", "")
        check_choice("reduce", reduce, tuple(_REDUCTIONS))
        return args[0]._reduced(args[1], _REDUCTIONS[reduce], first_takes_all=True)
    if len(args) != 2 or kwargs.keys() - {"out"} or function not in (*_VECTOR_PRODUCTS, *_PRODUCTS):
        return NotImplemented
    (left, right), given = args, all_checked("Tensor?", **kwargs)
    if isinstance(left, Tensor):
        return right.__rmatmul__(left) if function in _PRODUCTS and not given else NotImplemented
    if not isinstance(right, Tensor):
        return NotImplemented
    if function in _VECTOR_PRODUCTS and right.dim() != 1:
        raise ValueError(f"vec must be 1-D, got shape {tuple(right.shape)}")
    return left._times_vectors(right, **given) if right.dim() < 2 else left._times_matrices(right, **given)
