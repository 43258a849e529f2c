"""Exact segmented sums: the exact scan, at each segment's last element."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.scan.exact import plan_exact_scan
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments, Step, View, view_of


def plan_exact_sum(
    gpu: Gpu, x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice
) -> Step:
    scan = plan_exact_scan(gpu, x, out, Segments("offsets", offsets), ScanMode(), choice)

    def add_up(target: View, offsets: Tensor, x: View) -> None:
        sums = offsets.new_empty(x[4:], dtype=out)
        scan(x, view_of(sums), offsets)
        lasts = sums.index_select(1, (offsets[1:].long() - 1).clamp_(0, x.n - 1))
        target.strided().copy_(lasts.masked_fill_((offsets[1:] == offsets[:-1])[:, None], 0))

    return add_up
