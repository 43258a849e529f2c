"""Finds and names bad index values. It reads them on the host, so a GPU runs it only on request."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.dispatch.backends import Backend


def run_checked(backend: Backend, check: Callable[[], None], launch: Callable[[], None]) -> None:
    """Launches, with `check` either first or, if a kernel reports a bad index, afterwards."""
    if backend.checks_first:
        check()
    try:
        return launch()
    except BadIndexError:
        pass
    check()
    raise ValueError("an index tensor changed while the op was reading it")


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


def assert_on_device(backend: Backend, valid: Tensor, check: Callable[[], None]) -> None:
    """For calls that launch no kernel because they have no data, yet have indices to check."""
    if backend.on_host or backend.checks_first:
        check()
    else:
        torch._assert_async(valid, "mmvram: the indices point past an empty tensor")
