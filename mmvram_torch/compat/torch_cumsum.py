"""`torch.cumsum`."""

import warnings

import torch
from torch import Tensor

from mmvram_torch import api
from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.ops.common.checks import INTEGERS, sum_dtype

_HALVES = (torch.float16, torch.bfloat16)


def cumsum(
    input: Tensor,
    dim: int | None = None,
    *,
    dtype: torch.dtype | None = None,
    out: Tensor | None = None,
    axis: int | None = None,
) -> Tensor:
    """`torch.cumsum`: running sums along a dimension.

    As in torch's loop on the CPU, a sum never falls over a non-negative term, and never moves across a zero.

    Args:
        input: The data.
        dim: The dimension to run along.
        dtype: If given, the input is cast to it first.
        out: A tensor to write to, which sets the dtype. It is resized if need be, and may be the input.
        axis: Another name for `dim`.

    Returns:
        A tensor of the input's shape.

    Raises:
        TypeError: Not exactly one of `dim` and `axis` is given, or `dtype` is not that of `out`.
        IndexError: `dim` is out of range.

    >>> cumsum(torch.tensor([1.5, 1.5, 1.5]), 0, dtype=torch.int32)
    tensor([1, 2, 3], dtype=torch.int32)
    """
    if not isinstance(input, Tensor):
        raise TypeError(f"input must be a tensor, got {type(input).__name__}")
    along = axis if dim is None else dim
    if along is None or (dim is not None and axis is not None):
        raise TypeError(f"give exactly one of dim and axis, got dim={dim} and axis={axis}")
    if dtype is not None and not isinstance(dtype, torch.dtype):
        dtype = torch.empty(0, dtype=dtype).dtype  # torch takes Python's number types too
    if out is not None:
        checked("out", out, "Tensor")
        if dtype not in (None, out.dtype):
            raise TypeError(f"out must have the given dtype, {dtype}, got {out.dtype}")
        if torch.is_grad_enabled() and (input.requires_grad or out.requires_grad):
            raise ValueError("out cannot be used when it or the input requires grad")
        dtype = out.dtype
    dtype = sum_dtype(input.dtype, None, None) if dtype is None else dtype
    x = input if _kernel_casts(input.dtype, dtype) else input.to(dtype)
    if out is None:
        return api.scan(x, along, out_dtype=dtype)
    if out.device != x.device:
        raise ValueError(f"out must be on the same device as the input, {x.device}, got {out.device}")
    if out.shape == x.shape and not _may_overlap(out, x):
        return api.scan(x, along, out=out)
    result = api.scan(x, along, out_dtype=dtype)
    if out.shape != x.shape:
        if out.numel():
            warnings.warn(f"out was resized from {tuple(out.shape)} to {tuple(x.shape)}", stacklevel=2)
        out.resize_(x.shape)
    return out.copy_(result)


def _kernel_casts(source: torch.dtype, wanted: torch.dtype) -> bool:
    """Whether casting first would change no value, so that the scan can read the input as it is."""
    if source in INTEGERS:
        return wanted in (torch.int32, torch.int64) and source.itemsize <= wanted.itemsize
    return source in _HALVES and wanted == torch.float32


def _may_overlap(a: Tensor, b: Tensor) -> bool:
    """The compiler cannot compare addresses."""
    return torch.compiler.is_compiling() or a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()
