"""`compress`, and its adjoint."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Unsized
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    FLAG_TYPES,
    SIGNED_OF_SIZE,
    check_count,
    check_tensor,
    check_vector,
    kernel_choice,
    wrap_dim,
)
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import as_flags


@define("compress", f"Tensor x, Tensor mask, *, int dim=0, SymInt? size=None, {KERNEL_ARGUMENTS}", syncs=True)
def compress(
    launch: bool,
    x: Tensor,
    mask: Tensor,
    *,
    dim: int = 0,
    size: int | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim, allow_scalar=False)
    check_tensor("mask", mask, FLAG_TYPES, x)
    check_vector("mask", mask, x.shape[dim], f"x along dim {dim}")
    check_count("size", size)
    choice = kernel_choice(unit, s)
    results = []

    def allocate(length: int) -> Tensor:
        results.append(result_for(launch, x, resized(x, dim, length), x.dtype, None))
        return results[0]

    if not launch:
        return allocate(size_from_data(x, "size") if size is None else size)
    backend, mask = backend_for(x), as_flags(mask)
    if x.numel() == 0 or size == 0:
        return allocate(int(torch.count_nonzero(mask)) if size is None else size).zero_()

    source = _as_bits(x)
    lanes = Lanes(dim, source)

    def destination(length: int) -> Tensor:
        return lanes.write(_as_bits(allocate(length)))

    out = Unsized(source.dtype, destination) if size is None else destination(size)
    backend.launchers.compress(lanes.read(source), out, mask, choice)
    return results[0]


@define("_uncompress", "Tensor x, Tensor mask, *, int dim")
def uncompress(launch: bool, x: Tensor, mask: Tensor, *, dim: int) -> Tensor:
    """x's slices in the places that the mask keeps, as far as there are any, and zeros elsewhere."""
    check_tensor("mask", mask, FLAG_TYPES, x)
    check_vector("mask", mask)
    dim %= x.dim()
    result = result_for(launch, x, resized(x, dim, mask.shape[0]), x.dtype, None)
    if not launch:
        return result
    if x.numel() == 0 or result.numel() == 0:
        return result.zero_()
    backend, source, target = backend_for(x), _as_bits(x), _as_bits(result)
    lanes = Lanes(dim, source, target)
    if backend.on_host and (folded := lanes.write(target)).is_contiguous():
        launchers: Any = backend.launchers  # only the CPU has this kernel
        launchers.uncompress(lanes.read(source), folded, as_flags(mask))
        return result
    # A slice of zeros stands after the last, for the places that get none.
    kept, size = mask.bool(), x.shape[dim]
    ranks = torch.ops.mmvram.scan(kept, exclusive=True).clamp_(max=size).masked_fill_(~kept, size)
    return torch.index_select(torch.cat([x, x.new_zeros(resized(x, dim, 1))], dim), dim, ranks, out=result)


def _as_bits(tensor: Tensor) -> Tensor:
    if tensor.element_size() not in SIGNED_OF_SIZE:
        tensor = as_real(tensor)
    return tensor.view(SIGNED_OF_SIZE[tensor.element_size()])
