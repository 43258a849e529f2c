"""Allocates a result, or checks that the caller's `out` is safe to write."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_kernels.memory import empty
from mmvram_torch.ops.common.checks import DATA_TYPES, check_shape, check_tensor

# Deciding overlap exactly is NP-complete; past this many steps, assume the worst.
_OVERLAP_STEPS = 100_000


def resized(x: Tensor, dim: int, length: Any) -> tuple[int, ...]:
    return (*x.shape[:dim], length, *x.shape[dim + 1 :])


def size_from_data(x: Tensor, argument: str | None = None) -> Any:
    """Stands in for an output length while tracing. `argument` is the one that could have given it."""
    if type(x) is Tensor and x.is_meta:
        if argument is None:
            raise ValueError("x must not be a meta tensor: the result's length depends on values")
        raise ValueError(f"{argument} is needed for meta tensors, which have no values to count; got None")
    return torch.library.get_ctx().new_dynamic_size()


def result_for(
    launch: bool, x: Tensor, shape: Sequence[int], dtype: torch.dtype, out: Tensor | None
) -> Tensor:
    if out is None:
        return empty(x, shape, dtype) if launch else x.new_empty(shape, dtype=dtype)
    check_tensor("out", out, DATA_TYPES, x)
    check_shape("out", out, shape)
    return out


def check_no_overlap(out: Tensor | None, inputs: Mapping[str, Tensor | None]) -> None:
    if out is None or out.layout != torch.strided or out.numel() == 0:
        return
    reach = 1
    for stride, size in sorted(zip(out.stride(), out.shape, strict=True)):
        if size > 1 and stride < reach:
            raise ValueError(
                f"out must not overlap itself, got shape {tuple(out.shape)}, strides {out.stride()}"
            )
        reach += stride * (size - 1)
    start = out.data_ptr()
    stop = start + reach * out.element_size()
    for name, tensor in inputs.items():
        if tensor is None:
            continue
        storage = tensor.untyped_storage()
        nearby = storage.data_ptr() < stop and start < storage.data_ptr() + storage.nbytes()
        if nearby and _share_bytes(out, tensor):
            raise ValueError(f"out must not overlap {name}: inputs are never changed")


def _share_bytes(a: Tensor, b: Tensor) -> bool:
    try:
        return np.shares_memory(_footprint(a), _footprint(b), max_work=_OVERLAP_STEPS)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True


def _footprint(tensor: Tensor) -> np.ndarray:
    """An array over the tensor's addresses, on any device. It is never read."""
    size = tensor.element_size()
    interface = {
        "version": 3,
        "data": (tensor.data_ptr() or 1, True),
        "typestr": f"|V{size}",
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * size for stride in tensor.stride()),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))
