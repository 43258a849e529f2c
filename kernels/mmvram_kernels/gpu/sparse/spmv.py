"""SpMV: a segmented sum of products. With real values, x may have any width, which makes it SpMM."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.products import factors_of, terms_of
from mmvram_kernels.gpu.reduce.reduce import plan_reduction
from mmvram_kernels.gpu.runtime.heuristics import NARROWEST_COLUMNS, Configs
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import KernelChoice, Product, Prologue, Segments, Step, View, through


def plan_spmv(gpu: Gpu, types: Product, choice: KernelChoice) -> Step:
    dtype = types.accumulator
    rows = Segments("offsets", torch.int64)
    configs = Configs(gpu, "spmv", types.left, dtype, choice)
    by_lines = plan_reduction(gpu, configs, Prologue("x", types.left), dtype, rows, is_crow=True)
    weighted = Prologue("w * x", types.right, w=types.left, wide=dtype)
    by_rows = plan_reduction(
        gpu, Configs(gpu, "spmv", types.right, dtype, choice), weighted, dtype, rows, is_crow=True
    )

    def spmv(crow: Tensor, col: Tensor, values: View, x: View, out: View) -> None:
        if x.inner < NARROWEST_COLUMNS:
            by_lines(out, crow, terms_of(values, x), None, None, None, factors_of(col, x), values.inner)
        else:
            by_rows(out, crow, through(x._replace(outer=out.outer), col), None, None, terms_of(values, x))

    return spmv
