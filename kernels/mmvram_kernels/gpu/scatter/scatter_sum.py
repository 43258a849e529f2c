"""Sums by unsorted indices: a stable sort, since atomic additions would come in any order."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.reduce import plan_sum
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import KernelChoice, Segments, Step, View, view_of


def plan_scatter_sum(gpu: Gpu, x: torch.dtype, out: torch.dtype, index: torch.dtype) -> Step:
    sum_by_ids = plan_sum(gpu, x, out, Segments("ids", index), KernelChoice())

    def scatter_sum(x: View, out: View, index: Tensor) -> None:
        ids, order = torch.sort(index.contiguous(), stable=True)
        sum_by_ids(out, ids, view_of(x.strided().index_select(1, order)))

    return scatter_sum
