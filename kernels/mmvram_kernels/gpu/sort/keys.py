"""What sorting and selection work on: each element's key, and its segment.

A *key* is a signed integer of the element's size that rises in the order wanted. An element's *owner* is its
segment's number plus one, or 0 if it is in no segment.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.reduce.expand import plan_expand
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.radix import load_keys
from mmvram_kernels.interface import SIGNED_OF_SIZE, Prologue, infinity_bits, view_of

ELEMENTWISE = Config(1024, 1, tiles=1, s=0)


def segment_count(offsets: Tensor | None) -> int:
    """With no offsets, a row is one segment."""
    return 1 if offsets is None else offsets.numel() - 1


def plan_keys(gpu: Gpu, dtype: torch.dtype, descending: bool) -> Callable[..., Tensor]:
    """`keys_of(x, offsets, out)` takes rows. Elements that the offsets leave out all get the same key."""
    launch = launcher(gpu, keys_kernel)
    bits = SIGNED_OF_SIZE[dtype.itemsize]
    constants = infinity_bits(dtype), dtype in (torch.bool, torch.uint8), descending

    def keys_of(x: Tensor, offsets: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        keys = torch.empty_like(x, dtype=bits) if out is None else out.view(bits)
        sizes = x.numel(), x.shape[1], segment_count(offsets)
        launch(
            ELEMENTWISE, ELEMENTWISE.num_chunks(x.numel()), x.view(bits), offsets, keys, *sizes, *constants
        )
        return keys

    return keys_of


def plan_owners(gpu: Gpu) -> Callable[[Tensor, int], Tensor]:
    """`owners_of(offsets, n)` takes int64 offsets, and checks them."""
    expand = plan_expand(gpu, Prologue("p", p=torch.int32), torch.int32, torch.int64)

    def owners_of(offsets: Tensor, n: int) -> Tensor:
        owners = offsets.new_empty(n, dtype=torch.int32)
        numbers = torch.arange(1, offsets.numel() + 1, dtype=torch.int32, device=offsets.device)
        expand(view_of(owners), offsets, None, None, view_of(numbers), None)
        return owners

    return owners_of


@triton.jit
def elements_of(first_program: tl.tensor, count: tl.tensor, TILE: tl.constexpr) -> tuple:
    """This program's tile of the numbers from 0, and which of them are below `count`."""
    elements = (first_program + tl.program_id(0)) * TILE + tl.arange(0, TILE)
    return elements, elements < count


@triton.jit
def rows_and_positions(first_program: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> tuple:
    """That tile's places in rows of n, which is under 2³¹. Only its start takes a 64-bit division."""
    start = (first_program + tl.program_id(0)) * TILE
    first_row = start // n
    positions = (start - first_row * n).to(tl.uint32) + tl.arange(0, TILE).to(tl.uint32)
    later = positions // n.to(tl.uint32)
    return first_row + later.to(tl.int64), (positions - later * n.to(tl.uint32)).to(tl.int32)


@triton.jit
def extent_of(owners: tl.tensor, offsets: tl.tensor) -> tuple:
    """The start and the length of each owner's segment. Both are 0 where there is none."""
    first = tl.load(offsets + owners - 1, owners > 0, 0).to(tl.int32)
    return first, tl.load(offsets + owners, owners > 0, 0).to(tl.int32) - first


@triton.jit
def keys_from(
    bits: tl.tensor, INFINITY: tl.constexpr, IS_UNSIGNED: tl.constexpr, DESCENDING: tl.constexpr
) -> tl.tensor:
    """Every NaN counts as the largest value, and both zeros get the same key."""
    LARGEST: tl.constexpr = 2 ** (bits.dtype.primitive_bitwidth - 1) - 1
    if INFINITY:
        size = bits & LARGEST
        bits = tl.where(size > INFINITY, LARGEST, tl.where(bits < 0, -size, size))
    elif IS_UNSIGNED:
        bits = ~(bits ^ LARGEST)
    return ~bits if DESCENDING else bits


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments"])
def keys_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n], as signed integers of its size
    offsets: tl.tensor,  # or None
    keys: tl.tensor,  # like x
    count: tl.int64,  # rows * n
    n: tl.int64,
    num_segments: tl.int64,
    INFINITY: tl.constexpr,  # its bits, or 0 for integers
    IS_UNSIGNED: tl.constexpr,
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program turns one tile of values into keys."""
    start = (first_program + tl.program_id(0)) * CONFIG.rows
    elements = start + tl.arange(0, CONFIG.rows)
    bits, inside = load_keys(x, start, count, CONFIG.rows)
    if offsets is not None:
        positions = rows_and_positions(first_program, n, CONFIG.rows)[1]
        bits = tl.where(
            (positions >= tl.load(offsets)) & (positions < tl.load(offsets + num_segments)), bits, 0
        )
    tl.store(keys + elements, keys_from(bits, INFINITY, IS_UNSIGNED, DESCENDING), inside)
