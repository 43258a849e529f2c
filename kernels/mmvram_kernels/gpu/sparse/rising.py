"""Each row's sum of its entries' weights, in the columns where the entry's row of x is above the row's p."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.reduce import plan_reduce
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import SUM, VECTOR, Prologue, Step, View, through


def plan_rising_sums(gpu: Gpu, dtype: torch.dtype) -> Step:
    reduce = plan_reduce(
        gpu, Prologue("w if x > p", dtype, p=dtype, w=dtype), dtype, torch.int64, SUM, VECTOR
    )

    def rising_sums(out: View, crow: Tensor, col: Tensor, x: View, p: View, w: View) -> None:
        reduce(out, crow, through(x, col), None, p, w)

    return rising_sums
