"""Sorts all the rows and segments at once: by key, and then stably by the segment that each came from."""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.radix import load_keys, plan_radix_sort
from mmvram_kernels.interface import (
    SIGNED_OF_SIZE,
    KernelChoice,
    Prologue,
    Step,
    infinity_bits,
    position_dtype,
    view_of,
)

_ELEMENTWISE = Config(1024, 1, tiles=1, s=0)


def plan_keys(gpu: Gpu, dtype: torch.dtype, descending: bool) -> Callable[[Tensor], Tensor]:
    """`keys_of(x)` gives signed integers of x's size that rise in the order wanted."""
    launch = launcher(gpu, keys_kernel)
    bits = SIGNED_OF_SIZE[dtype.itemsize]
    constants = infinity_bits(dtype), dtype in (torch.bool, torch.uint8), descending

    def keys_of(x: Tensor) -> Tensor:
        keys = torch.empty_like(x, dtype=bits)
        launch(_ELEMENTWISE, _ELEMENTWISE.num_chunks(x.numel()), x.view(bits), keys, x.numel(), *constants)
        return keys

    return keys_of


def plan_owners(gpu: Gpu) -> Callable[[Tensor, int], tuple[Tensor, Tensor]]:
    """`owners_of(offsets, n)` adds a segment at each end for uncovered elements, and numbers them all."""
    expand = plan_expand(gpu, Prologue("p", p=torch.int64), torch.int32, torch.int64)

    def owners_of(offsets: Tensor, n: int) -> tuple[Tensor, Tensor]:
        bounds = torch.cat([offsets.new_zeros(1), offsets, offsets.new_full((1,), n)]).long()
        owners = bounds.new_empty(n, dtype=torch.int32)
        numbers = torch.arange(len(offsets) + 1, device=gpu.device)
        expand(view_of(owners), bounds, None, None, view_of(numbers), None)
        return bounds, owners

    return owners_of


def plan_sort_keys(gpu: Gpu, choice: KernelChoice) -> Callable[..., Tensor]:
    """`step(keys, owners, segments)` gives the positions in each row of keys. `owners` may be None."""
    sort = plan_radix_sort(gpu, choice)

    def sort_keys(keys: Tensor, owners: Tensor | None, segments: int) -> Tensor:
        rows, n = keys.shape
        positions = sort(keys.view(-1), None, 8 * keys.element_size(), is_signed=True)[1]
        if (groups := rows * segments) > 1:
            group = (positions // n).to(position_dtype(groups))
            if owners is not None:
                group.mul_(segments).add_(owners.index_select(0, positions % n))
            positions = sort(group, positions, (groups - 1).bit_length())[1]
        return positions.remainder_(n).view(rows, n)

    return sort_keys


def plan_sort(gpu: Gpu, dtype: torch.dtype, descending: bool, choice: KernelChoice) -> Step:
    keys_of = plan_keys(gpu, dtype, descending)
    owners_of = plan_owners(gpu)
    sort_keys = plan_sort_keys(gpu, choice)

    def sort(x: Tensor, offsets: Tensor | None) -> Tensor:
        if offsets is None:
            return sort_keys(keys_of(x), None, 1).long()
        _, owners = owners_of(offsets, x.shape[1])
        # Uncovered elements all get one key, so that they keep their places.
        keys = keys_of(x).masked_fill_((owners == 0) | (owners == len(offsets)), 0)
        return sort_keys(keys, owners, len(offsets) + 1).long()

    return sort


@triton.jit(do_not_specialize=["first_program", "n"])
def keys_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [n], as signed integers of its size
    keys: tl.tensor,
    n: tl.int64,
    INFINITY: tl.constexpr,  # its bits, or 0 for integers
    IS_UNSIGNED: tl.constexpr,
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program turns one tile of values into keys. Every NaN gets the largest, and both zeros the same."""
    start = (first_program + tl.program_id(0)) * CONFIG.rows
    bits, inside = load_keys(x, start, n, CONFIG.rows)
    LARGEST: tl.constexpr = 2 ** (bits.dtype.primitive_bitwidth - 1) - 1
    if INFINITY:
        size = bits & LARGEST
        bits = tl.where(size > INFINITY, LARGEST, tl.where(bits < 0, -size, size))
    elif IS_UNSIGNED:
        bits = ~(bits ^ LARGEST)
    tl.store(keys + start + tl.arange(0, CONFIG.rows), ~bits if DESCENDING else bits, inside)
