"""Parts of the records of ops that have nothing to plan, since they only call other ops."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Call, Launch, Spec
from mmvram_torch.ops.common.checks import DATA_TYPES, INDEX_TYPES, check_tensor, wrap_dim


def check_along_dim(*operands: str, dtype: torch.dtype | None = None) -> Callable[[Call], Spec]:
    """For an op on x along `dim`, whose result has x's type unless `dtype` is given.

    Its first further operand, if it has any, is an index tensor: 1-D, or for "positions" of x's rank.
    """

    def check(call: Call) -> Spec:
        check_tensor("x", call.x, DATA_TYPES)
        for name in operands[:1]:
            check_tensor(name, index := getattr(call, name), INDEX_TYPES, call.x)
            if index.dim() != (rank := call.x.dim() if name == "positions" else 1):
                raise ValueError(f"{name} must be {rank}-D, got shape {tuple(index.shape)}")
        return Spec(
            dtype or call.x.dtype, ("x", *operands), dim=wrap_dim(call.x, call.dim, allow_scalar=not operands)
        )

    return check


def require_within(backend: Backend, name: str, index: Tensor, size: int) -> None:
    """Torch's own indexing reports such a fault in several ways, and not always."""

    def valid() -> Tensor:
        lowest, highest = torch.aminmax(index)
        return (lowest >= 0) & (highest.long() < size)

    def explain() -> None:
        if not valid():
            outside = index[(index < 0) | (index.long() >= size)]
            raise IndexError(f"{name} must be in [0, {size}), got {int(outside[0])}")

    if index.numel():
        backend.require(valid, f"{name} must be in range", explain)


def with_spec(body: Callable[..., Any]) -> Callable[[Spec, Backend], Launch]:
    """The planner whose launch is `body(spec, backend, shape, *operands)`."""
    return lambda spec, backend: functools.partial(body, spec, backend)
