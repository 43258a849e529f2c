"""Sorts all the rows and segments at once: by key, and then stably by the segment that each came from."""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort.keys import ELEMENTWISE, elements_of, plan_keys, plan_owners, segment_count
from mmvram_kernels.gpu.sort.radix import plan_radix_sort
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_ROW, plan_rank_short
from mmvram_kernels.interface import KernelChoice, Step, position_dtype


def plan_sort(gpu: Gpu, dtype: torch.dtype, descending: bool, choice: KernelChoice) -> Step:
    keys_of = plan_keys(gpu, dtype, descending)
    order = plan_order(gpu, choice)

    def sort(x: Tensor, offsets: Tensor | None) -> Tensor:
        offsets = None if offsets is None else offsets.long()
        return order(keys_of(x, offsets), offsets)

    return sort


def plan_order(gpu: Gpu, choice: KernelChoice) -> Callable[..., Tensor]:
    """`order(keys, offsets, k, origins)` gives the positions that sort each segment. It overwrites the keys.

    They are int64 [rows, n], or with `k`, each segment's first k as [rows * segments, k]. With `origins`,
    which is like the keys, each position is replaced by what `origins` holds there.
    """
    sort = plan_radix_sort(gpu, choice)
    rank_short = plan_rank_short(gpu)
    owners_of = plan_owners(gpu)
    find_groups = launcher(gpu, groups_kernel)
    copy_leading = launcher(gpu, leading_kernel)

    def groups_of(elements: Tensor, offsets: Tensor | None, n: int, num_groups: int) -> Tensor:
        owners = None if offsets is None else owners_of(offsets, n)
        groups = torch.empty_like(elements, dtype=position_dtype(num_groups))
        sizes = elements.numel(), n, segment_count(offsets)
        find_groups(ELEMENTWISE, ELEMENTWISE.num_chunks(sizes[0]), elements, owners, offsets, groups, *sizes)
        return groups

    def order(
        keys: Tensor, offsets: Tensor | None, k: int | None = None, origins: Tensor | None = None
    ) -> Tensor:
        (rows, n), m = keys.shape, segment_count(offsets)
        shape = (rows, n) if k is None else (rows * m, k)
        if offsets is None and n <= LONGEST_SHORT_ROW and choice.unit != "mmu":
            rank_short(keys, None, None, origins, out := keys.new_empty(shape, dtype=torch.int64))
            return out
        elements = sort(keys.view(-1), None, 8 * keys.element_size(), is_signed=True, overwrites=True)[1]
        if (num_groups := rows if offsets is None else rows * (m + 2)) > 1:
            bits = (num_groups - 1).bit_length()
            elements = sort(groups_of(elements, offsets, n, num_groups), elements, bits, overwrites=True)[1]
        out = keys.new_empty(shape, dtype=torch.int64)
        arguments = elements, None if k is None else offsets, origins, out, out.numel(), n, m, shape[1]
        copy_leading(ELEMENTWISE, ELEMENTWISE.num_chunks(out.numel()), *arguments)
        return out

    return order


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments"])
def groups_kernel(
    first_program: tl.int64,
    elements: tl.tensor,  # [count]: flat indices into [rows, n]
    owners: tl.tensor,  # [n], or None if a row is one segment
    offsets: tl.tensor,  # None if `owners` is
    groups: tl.tensor,  # [count]
    count: tl.int64,
    n: tl.int64,
    num_segments: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program numbers one tile's segments, across rows. A row's two uncovered ends count as segments."""
    places, inside = elements_of(first_program, count, CONFIG.rows)
    own = tl.load(elements + places, inside, 0)
    numbers = own // n.to(own.dtype)
    if owners is not None:
        positions = own - numbers * n
        is_past_the_last = positions >= tl.load(offsets + num_segments)
        in_row = tl.where(is_past_the_last, num_segments + 1, tl.load(owners + positions))
        numbers = numbers * (num_segments + 2) + in_row
    tl.store(groups + places, numbers, inside)


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments", "k"])
def leading_kernel(
    first_program: tl.int64,
    elements: tl.tensor,  # [rows, n]: flat indices, sorted within each segment
    offsets: tl.tensor,  # or None if a row is one segment
    origins: tl.tensor,  # [rows, n]: what to store for each element, or None for its position
    out: tl.tensor,  # [rows, num_segments, k]
    count: tl.int64,  # the size of `out`
    n: tl.int64,
    num_segments: tl.int64,
    k: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program fills one tile of the result. A segment with fewer than k elements is padded with -1."""
    slots, inside = elements_of(first_program, count, CONFIG.rows)
    rows = slots // k
    places = slots - rows * k
    exists = inside
    if offsets is not None:
        segments = rows
        rows = rows // num_segments
        segments -= rows * num_segments  # a 64-bit `%` would divide again
        places += tl.load(offsets + segments)
        exists &= places < tl.load(offsets + segments + 1)
    own = tl.load(elements + rows * n + places, exists, 0)
    if origins is None:
        results = own - rows * n
    else:
        results = tl.load(origins + own, exists, 0)
    tl.store(out + slots, tl.where(exists, results, -1), inside)
