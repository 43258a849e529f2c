"""Times contenders in turns, so that a slow spell of the machine hits them all."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence

import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_SHORTEST_SAMPLE = 1e-3
_LONG_CALL = 0.04
"""Beside a call this long, filling the caches counts for nothing."""
FEWEST_SAMPLES = 6


def reuse_memory() -> None:
    """Makes glibc keep freed memory, for the rest of the process, so that no contender pays for page faults.

    They would dominate large results, and unequally: we and NumPy ask for huge pages, and torch does not.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)


def finish(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def seconds(run: Callable[[], object], device: torch.device, calls: int = 1, warm: bool = True) -> float:
    """The time of one call, averaged over `calls`.

    With `warm`, an untimed call goes first. Otherwise whoever follows a rival would find their shared input
    in the cache, and whoever follows the copy would not.
    """
    if warm:
        run()
    finish(device)
    start = time.perf_counter()
    for _ in range(calls):
        run()
    finish(device)
    return (time.perf_counter() - start) / calls


def pace(one_call: float) -> tuple[int, bool]:
    """The `calls` and `warm` that suit a contender, from the seconds of one call."""
    return max(int(_SHORTEST_SAMPLE / one_call), 1), one_call < _LONG_CALL


def take_turns(
    runs: Mapping[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, list[float]]:
    """Each contender's seconds per call, in each round. Quick ones are called several times a turn."""
    calls = {}
    for name, run in runs.items():
        calls[name] = max(int(_SHORTEST_SAMPLE / seconds(run, device)), 1)
    samples: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            samples[name].append(seconds(run, device, calls[name]))
    return samples


def interleave(
    runs: Mapping[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, float]:
    """Each contender's median seconds per call."""
    return {name: statistics.median(times) for name, times in take_turns(runs, device, rounds).items()}


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """Two samples that hold the true median with at least 95% confidence, whatever the distribution."""
    if len(samples) < FEWEST_SAMPLES:
        raise ValueError(f"a 95% interval needs at least {FEWEST_SAMPLES} samples, got {len(samples)}")
    from scipy.stats import quantile_test  # a slow import, which the other commands can do without

    low, high = quantile_test(samples, p=0.5).confidence_interval(0.95)
    return float(low), float(high)
