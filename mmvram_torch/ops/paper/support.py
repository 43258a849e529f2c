"""What the paper's ops share. They all run along dimension 0."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import REVSPEC_VARIANTS
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Call, Launch, Shape, Spec
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    check_choice,
    check_tensor,
    check_vector,
    kernel_choice,
    sum_dtype,
)
from mmvram_torch.ops.common.views import fold, real_target
from mmvram_torch.ops.paper.pipelines import Pipelines

PAPERS_S = 128
"""The steps' results depend on s, so its default is the same on every device, and can never change."""

_WIDENED = {torch.float16: torch.float32, torch.int8: torch.int32}


def paper_spec(call: Call, dtype: torch.dtype, *operands: str) -> Spec:
    """The op may lack `s`, `unit` and `variant`."""
    unit = getattr(call, "unit", "vector")
    variant = getattr(call, "variant", "vector")
    check_choice("variant", variant, REVSPEC_VARIANTS)
    return Spec(dtype, operands, s=kernel_choice(unit, getattr(call, "s", None)).s or PAPERS_S, unit=unit)


def with_pipelines(body: Callable[..., Tensor]) -> Callable[[Spec, Backend], Launch]:
    """The planner whose launch is `body(spec, pipelines, shape, *operands)`."""
    return lambda spec, backend: functools.partial(body, spec, Pipelines(backend, spec.s, spec.unit))


def on_sequences(step: Callable[..., None], x: Tensor, out: Tensor, *others: Any) -> Tensor:
    """Calls `step` with x and `out` as [outer, n, inner], unless x is empty. It returns `out`."""
    if x.numel():
        step(*(view.strided() for view in fold(0, x, real_target(out, x.is_complex()))), *others)
    return out


def check_data(name: str, x: Tensor) -> None:
    check_tensor(name, x, DATA_TYPES)
    if x.dim() == 0:
        raise ValueError(f"{name} must have at least one dimension, got a 0-d tensor")


def check_along(
    name: str, tensor: Tensor, dtypes: frozenset[torch.dtype], data_name: str, data: Tensor
) -> None:
    """Checks the data, and a tensor with one entry for each of its rows."""
    check_data(data_name, data)
    check_tensor(name, tensor, dtypes, data)
    check_vector(name, tensor)


def shape_beside(spec: Spec, data: Tensor, tensor: Tensor, *_: Any) -> Shape:
    """The `shape` of such an op, if it keeps the data's."""
    check_vector(str(spec.operands[1]), tensor, data.shape[0], str(spec.operands[0]))
    return data.shape


def product_dtype(source: torch.dtype, out_dtype: torch.dtype | None, *, sums: bool = True) -> torch.dtype:
    """fp16 and int8 widen, as in the paper. Other types are typed as sums, or else are kept."""
    kept = None if sums or source == torch.bool else source
    return sum_dtype(source, out_dtype or _WIDENED.get(source, kept), None)
