"""Checks that the caller's `out` is safe to write."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmvram_torch.dispatch.internals import check_when_known

# Deciding overlap exactly is NP-complete; past this many steps, assume the worst.
_OVERLAP_STEPS = 100_000


def wanted_dtype(out_dtype: torch.dtype | None, out: Tensor | None) -> torch.dtype | None:
    if out is not None and out_dtype is not None and out.dtype != out_dtype:
        raise TypeError(f"out must have out_dtype, {out_dtype}, got {out.dtype}")
    return out_dtype if out is None else out.dtype


def copied_to(out: Tensor, op: Callable[..., Tensor], arguments: dict[str, Any]) -> Tensor:
    """For the compiler, which can neither trace an op that returns its argument, nor compare addresses."""
    for name, value in arguments.items():
        if value is out:
            raise ValueError(f"out must not overlap {name}: inputs are never changed")
    result = op(**{**arguments, "out_dtype": wanted_dtype(arguments.get("out_dtype"), out)})
    for size, wanted in zip(out.shape, result.shape, strict=True):
        check_when_known(size == wanted, lambda: "out must have the result's shape")
    return out.copy_(result)


def check_fits(out: Tensor, shape: Sequence[int | None]) -> None:
    """Sizes that depend on data, or that are symbolic, are left to whoever learns them."""
    pairs = zip(out.shape, shape, strict=False)
    if out.dim() != len(shape) or any(type(a) is type(b) is int and a != b for a, b in pairs):
        wanted = str(tuple(shape)).replace("None", "segments")
        raise ValueError(f"out must have shape {wanted}, got {tuple(out.shape)}")


def check_no_overlap(out: Tensor, inputs: dict[str, Tensor]) -> None:
    if out.numel() == 0:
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
