"""Finds and names bad index values. It reads them on the host, so a GPU runs it only on request."""

import numpy as np
import torch
from torch import Tensor

PAST_EMPTY = "the indices point past an empty tensor"
"""What a GPU says of a call that has indices, but no data to launch a kernel on."""


def first_where(faults: Tensor) -> int | None:
    return int(faults.view(torch.uint8).argmax()) if faults.any() else None


def entry(name: str, values: Tensor, at: int) -> str:
    """`at` counts through all the dimensions."""
    position = [int(i) for i in np.unravel_index(at, values.shape)]
    return f"{name}{position} = {int(values[tuple(position)])}"


def check_range(index: Tensor, size: int) -> None:
    """For an index of any shape, which has no padding."""
    if (i := first_where(((index < 0) | (index.long() >= size)).flatten())) is not None:
        raise IndexError(f"index must be in [0, {size}), got {entry('index', index, i)}")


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


def check_ids(ids: Tensor) -> None:
    """They may start and end with -1."""
    if (i := first_where(ids < -1)) is not None:
        raise ValueError(f"ids must not be negative, but for -1 at either end, got {entry('ids', ids, i)}")
    covered = (ids != -1).nonzero()
    first, last = (int(covered[0]), int(covered[-1])) if len(covered) else (0, 0)
    if (i := first_where(ids[first + 1 : last + 1] < ids[first:last])) is not None:
        found = f"{entry('ids', ids, first + i)} and {entry('ids', ids, first + i + 1)}"
        raise ValueError(f"ids must be sorted, got {found}; `index` takes them in any order")


def check_index(index: Tensor, count: int | None, room: str = "num_segments", name: str = "index") -> None:
    if (i := first_where(index < -1)) is not None:
        raise IndexError(f"{name} must not be negative, but for -1, got {entry(name, index, i)}")
    if count is not None and (i := first_where(index.long() >= count)) is not None:
        raise IndexError(f"{name} must be below {count}, {room}, got {entry(name, index, i)}")


def check_permutation(name: str, order: Tensor) -> None:
    n = len(order)
    if (i := first_where((order < 0) | (order.long() >= n))) is not None:
        raise IndexError(f"{name} must be in [0, {n}), got {entry(name, order, i)}")
    if (i := first_where(order.bincount(minlength=n) != 1)) is not None:
        raise ValueError(f"{name} must hold each position once, got {i} {int((order == i).sum())} times")
