"""Reads and checks offsets and ids that come with no data."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import LARGEST_UNCHECKED_COUNT, BadIndexError, Step, assert_on_device


def plan_last(gpu: Gpu, dtype: torch.dtype) -> Step:
    def last_of(indices: Tensor) -> int:
        last = int(indices[-1])
        if last > len(indices) + LARGEST_UNCHECKED_COUNT and not _in_order(indices):
            raise BadIndexError
        return last

    return last_of


def _in_order(indices: Tensor) -> Tensor:
    return (indices[0] >= 0) & (indices[:-1] <= indices[1:]).all()


def plan_check_order(gpu: Gpu) -> Step:
    def check_order(indices: Tensor) -> None:
        assert_on_device(
            _in_order(indices), "offsets must be sorted and not negative, and lengths not negative"
        )

    return check_order
