"""SpMV: a segmented sum of products. With real values, x may have any width, which makes it SpMM."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.products import factors_of, terms_of
from mmvram_kernels.gpu.reduce.reduce import plan_reduction
from mmvram_kernels.gpu.runtime.heuristics import Configs
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import KernelChoice, Product, Prologue, Segments, Step, View


def plan_spmv(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype = types.accumulator
    rows = Segments("offsets", torch.int64)
    reduce = plan_reduction(
        gpu, Configs(gpu, "spmv", types.left, dtype, choice), Prologue("x", types.left), dtype, rows
    )

    def spmv(crow: Tensor, col: Tensor, values: View, x: View, out: View) -> None:
        reduce(out, crow, terms_of(values, x), None, None, None, factors_of(col, x), values.inner)

    return spmv
