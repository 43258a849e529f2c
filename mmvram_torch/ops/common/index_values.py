"""Finds and names bad index values. It reads them on the host, so a GPU runs it only on request."""

import torch
from torch import Tensor

PAST_EMPTY = "the indices point past an empty tensor"
"""What a GPU says of a call that has indices, but no data to launch a kernel on."""


def first_where(faults: Tensor) -> int | None:
    return int(faults.view(torch.uint8).argmax()) if faults.any() else None


def entry(name: str, values: Tensor, index: int) -> str:
    return f"{name}[{index}] = {int(values[index])}"


def check_sorted_from_zero(name: str, values: Tensor) -> None:
    if (i := first_where(values[1:] < values[:-1])) is not None:
        raise ValueError(
            f"{name} must be sorted, got {entry(name, values, i)} and {entry(name, values, i + 1)}"
        )
    if len(values) and values[0] < 0:
        raise ValueError(f"{name} must not be negative, got {entry(name, values, 0)}")


def check_offsets(offsets: Tensor, n: int) -> None:
    check_sorted_from_zero("offsets", offsets)
    if int(offsets[-1]) > n:
        last = entry("offsets", offsets, len(offsets) - 1)
        raise ValueError(f"offsets must not pass x's {n} elements along dim, got {last}")


def check_lengths(lengths: Tensor, n: int) -> None:
    if (i := first_where(lengths < 0)) is not None:
        raise ValueError(f"lengths must not be negative, got {entry('lengths', lengths, i)}")
    if lengths.sum(dtype=torch.float64) > n:  # in floats, so that a huge total cannot wrap
        raise ValueError(
            f"lengths must sum to at most x's {n} elements along dim, got {sum(lengths.tolist())}"
        )
