"""Reads and checks offsets and ids that come with no data."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.interface import LARGEST_UNCHECKED_COUNT, BadIndexError, Step, assert_on_device


def plan_last(gpu: Gpu, dtype: torch.dtype, are_ids: bool) -> Step:
    def last_of(indices: Tensor) -> int:
        last = int(indices.max() if are_ids else indices[-1])
        is_large = last > len(indices) + LARGEST_UNCHECKED_COUNT
        if is_large and not _in_order(indices[indices >= 0] if are_ids else indices):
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


def plan_check_positions(gpu: Gpu, dtype: torch.dtype, is_permutation: bool) -> Step:
    """Kernels check the range of an order's entries as they read them. Only a repeat would escape them."""

    def check_permutation(order: Tensor, size: int) -> None:
        is_met = order.new_zeros(size, dtype=torch.bool).index_fill_(0, order.clamp(0, size - 1).long(), True)
        assert_on_device(is_met.all(), "order must hold each position once")

    return check_permutation if is_permutation else lambda order, size: None


def plan_check_ends(gpu: Gpu) -> Step:
    rule = "crow must run from 0 to the number of values"
    return lambda crow, stored: assert_on_device((crow[0] == 0) & (crow[-1] == stored), rule)
