"""Parts of the records of ops that have nothing to plan, since they only call other ops."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Call, Launch, Spec
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, wrap_dim


def check_along_dim(*operands: str, dtype: torch.dtype | None = None) -> Callable[[Call], Spec]:
    """For an op on x along `dim`, whose result has x's type unless `dtype` is given."""

    def check(call: Call) -> Spec:
        check_tensor("x", call.x, DATA_TYPES)
        return Spec(dtype or call.x.dtype, ("x", *operands), dim=wrap_dim(call.x, call.dim))

    return check


def with_spec(body: Callable[..., Any]) -> Callable[[Spec, Backend], Launch]:
    """The planner whose launch is `body(spec, backend, shape, *operands)`."""
    return lambda spec, backend: functools.partial(body, spec, backend)
