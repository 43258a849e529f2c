"""Chooses how to sort: by the network alone, by merging its tiles, or by digits."""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.sort import radix
from mmvram_kernels.gpu.sort.keys import (
    count_below,
    keys_of,
    last_key,
    load_tile,
    require_offsets,
    segment_count,
)
from mmvram_kernels.gpu.sort.merge import plan_merge_sort
from mmvram_kernels.gpu.sort.short import LONGEST_SHORT_ROW, plan_short_sort
from mmvram_kernels.interface import SIGNED_OF_SIZE, KernelChoice, Step, position_dtype

_ELEMENTWISE = Config(1024, 1, tiles=1, s=0)
# From here on, torch's radix sort of a lone row is estimated to beat merging.
_SHORTEST_FOR_TORCH = 1 << 20


def plan_sort(gpu: Gpu, dtype: torch.dtype, descending: bool, choice: KernelChoice) -> Step:
    sort_short = plan_short_sort(gpu, descending)
    sort_long = plan_merge_sort(gpu, descending)
    order_by_digits = _plan_by_digits(gpu, choice)
    make_keys = launcher(gpu, keys_kernel)
    finish = launcher(gpu, finish_kernel)

    def keys_for(x: Tensor, offsets: Tensor | None, as_unsigned: bool) -> Tensor:
        keys = x.new_empty(x.numel(), dtype=SIGNED_OF_SIZE[dtype.itemsize])
        sizes = x.numel(), x.shape[1], segment_count(offsets)
        make_keys(
            _ELEMENTWISE,
            _ELEMENTWISE.num_chunks(x.numel()),
            x,
            offsets,
            keys,
            *sizes,
            as_unsigned,
            descending,
        )
        return keys

    def sort(x: Tensor, offsets: Tensor | None) -> tuple[Tensor, Tensor]:
        (rows, n), elements = x.shape, None
        is_bool = x.dtype is torch.bool
        x, offsets = x.view(torch.uint8) if is_bool else x, None if offsets is None else offsets.long()
        if radix.product_side(gpu, choice):
            elements = order_by_digits(keys_for(x, offsets, True), offsets, rows, n)
        elif choice.unit == "auto" and offsets is None and rows == 1 and n >= _SHORTEST_FOR_TORCH:
            elements = keys_for(x, None, False).sort(stable=True).indices
        values, positions = torch.empty_like(x), torch.empty_like(x, dtype=torch.int64)
        if elements is not None:
            finish(
                _ELEMENTWISE, _ELEMENTWISE.num_chunks(rows * n), x, elements, values, positions, rows * n, n
            )
        elif offsets is None and n <= LONGEST_SHORT_ROW:
            sort_short(x, None, values, positions, rows, n, n)
        else:
            sort_long(x, None, offsets, values, positions, rows, n)
        return values.view(torch.bool) if is_bool else values, positions

    return sort


def _plan_by_digits(gpu: Gpu, choice: KernelChoice) -> Callable[..., Tensor]:
    """`step(keys, offsets, rows, n)` orders all the elements: by key, and then stably by their segments."""
    sort = radix.plan_radix_sort(gpu, choice)
    number = launcher(gpu, number_segments_kernel)

    def order(keys: Tensor, offsets: Tensor | None, rows: int, n: int) -> Tensor:
        elements, m = sort(keys, None, 8 * keys.element_size(), True)[1], segment_count(offsets)
        del keys
        if (count := rows if offsets is None else rows * (m + 2)) == 1:
            return elements
        numbers = torch.empty_like(elements, dtype=position_dtype(count))
        programs = _ELEMENTWISE.num_chunks(rows * n if offsets is None else max(rows * n, m + 1))
        number(_ELEMENTWISE, programs, elements, offsets, numbers, rows * n, n, m)
        return sort(numbers, elements, (count - 1).bit_length(), True)[1]

    return order


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments"])
def keys_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    offsets: tl.tensor,  # or None
    keys: tl.tensor,  # like x
    count: tl.int64,  # rows * n
    n: tl.int64,
    num_segments: tl.int64,
    AS_UNSIGNED: tl.constexpr,  # whether the keys are to be compared so
    DESCENDING: tl.constexpr,
    CONFIG: tl.constexpr,
) -> None:
    """One program turns one tile of values into keys. Elements in no segment all get the same."""
    start = (first_program + tl.program_id(0)) * CONFIG.rows
    values, inside = load_tile(x, start, count, CONFIG.rows)
    own = keys_of(values, DESCENDING) ^ (~last_key(values.dtype) if AS_UNSIGNED else 0)
    if offsets is not None:
        positions = ((start % n).to(tl.uint32) + tl.arange(0, CONFIG.rows).to(tl.uint32)) % n.to(tl.uint32)
        own = tl.where(
            (positions >= tl.load(offsets)) & (positions < tl.load(offsets + num_segments)), own, 0
        )
    tl.store(keys + start + tl.arange(0, CONFIG.rows), own, inside)


@triton.jit(do_not_specialize=["first_program", "count", "n", "num_segments"])
def number_segments_kernel(
    first_program: tl.int64,
    elements: tl.tensor,  # [count]: flat indices into [rows, n]
    offsets: tl.tensor,  # or None
    numbers: tl.tensor,  # [count]
    count: tl.int64,
    n: tl.int64,
    num_segments: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program numbers one tile's segments, across rows. A row's two uncovered ends count as segments."""
    places = (first_program + tl.program_id(0)) * CONFIG.rows + tl.arange(0, CONFIG.rows)
    own = tl.load(elements + places, places < count, 0)
    rows = own // n.to(own.dtype)
    if offsets is not None:
        checked = tl.minimum(places, num_segments)
        require_offsets(
            tl.load(offsets + checked), tl.load(offsets + tl.minimum(checked + 1, num_segments)), n
        )
        rows = rows * (num_segments + 2) + count_below(offsets, num_segments + 1, own - rows * n + 1)
    tl.store(numbers + places, rows, places < count)


@triton.jit(do_not_specialize=["first_program", "count", "n"])
def finish_kernel(
    first_program: tl.int64,
    x: tl.tensor,  # [rows, n]
    elements: tl.tensor,  # like x: flat indices, in order
    values: tl.tensor,
    positions: tl.tensor,
    count: tl.int64,
    n: tl.int64,
    CONFIG: tl.constexpr,
) -> None:
    """One program fills one tile of the results."""
    start = (first_program + tl.program_id(0)) * CONFIG.rows
    own, inside = load_tile(elements, start, count, CONFIG.rows)
    tl.store(values + start + tl.arange(0, CONFIG.rows), tl.load(x + own), inside)
    tl.store(positions + start + tl.arange(0, CONFIG.rows), own % n.to(own.dtype), inside)
