"""Reads and checks offsets and ids that come with no data."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import Step, assert_on_device


def plan_last(gpu: Gpu, dtype: torch.dtype) -> Step:
    return lambda indices: int(indices[-1])


def plan_check_order(gpu: Gpu) -> Step:
    def check_order(indices: Tensor) -> None:
        in_order = (indices[0] >= 0) & (indices[:-1] <= indices[1:]).all()
        assert_on_device(in_order, "offsets must be sorted and not negative, and lengths not negative")

    return check_order
