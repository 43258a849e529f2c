"""Sums by unsorted indices, which are grouped first: atomic additions would come in any order."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.reduce import plan_sum
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.sort.group import plan_group
from mmvram_kernels.interface import KernelChoice, Segments, Step, View, through


def plan_scatter_sum(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, index: torch.dtype, choice: KernelChoice
) -> Step:
    group = plan_group(gpu, index, choice)
    add_up = plan_sum(gpu, x, out, Segments("offsets", torch.int64), choice)

    def scatter_sum(x: View, out: View, index: Tensor) -> None:
        order, offsets = group(index.contiguous(), out.n)
        add_up(out, offsets, through(x, order))

    return scatter_sum
