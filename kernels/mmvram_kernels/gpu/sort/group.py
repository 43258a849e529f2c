"""Groups elements by an unsorted index. As an unsigned number -1 is the largest, so padding comes last."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.offsets import plan_boundaries
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.sort.radix import plan_radix_sort
from mmvram_kernels.interface import VECTOR, KernelChoice, Segments, Step


def plan_group(gpu: Gpu, dtype: torch.dtype, choice: KernelChoice) -> Step:
    sort = plan_radix_sort(gpu, choice)

    def group(index: Tensor, count: int) -> tuple[Tensor, Tensor]:
        offsets = index.new_empty(count + 1, dtype=torch.int64)
        return sort(index, None, min(count.bit_length(), 8 * dtype.itemsize), False, offsets)[1], offsets

    return group


def plan_arrange(gpu: Gpu, dtype: torch.dtype) -> Step:
    """It sorts by every bit, since finding the largest index would wait for the device."""
    sort = plan_radix_sort(gpu, VECTOR)
    boundaries = plan_boundaries(gpu, Segments("ids", dtype))

    def arrange(index: Tensor) -> tuple[Tensor, Tensor]:
        ids, order = sort(index, None, 8 * dtype.itemsize)
        return order.long(), boundaries(ids)

    return arrange
