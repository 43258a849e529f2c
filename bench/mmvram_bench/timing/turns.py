"""Times contenders in turns, so that a slow spell of the machine hits them all."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_SHORTEST_SAMPLE = 1e-3
_LONG_CALL = 0.04
"""Beside a call this long, filling the caches counts for nothing."""
SETTLING_SECONDS, _SETTLING_TURNS = 2e-3, 4
"""A call this short speeds up over its first turns, as caches fill."""
_FEWEST_TURNS = 3
FEWEST_SAMPLES = 6

_Name = TypeVar("_Name")
_Run = TypeVar("_Run")


def reuse_memory() -> None:
    """Makes glibc keep freed memory, for the rest of the process, so that no contender pays for page faults.

    They would dominate large results, and unequally: we and NumPy ask for huge pages, and torch does not.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)


def release_memory() -> None:
    """Gives back what `reuse_memory` has kept so far."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def finish(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def seconds(device: torch.device, run: Callable[[], object], calls: int, warm: bool) -> float:
    """The time of one call by the host's clock, averaged over `calls`.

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


def _pace(one_call: float) -> tuple[int, bool]:
    """The `calls` and `warm` that suit a contender, from the seconds of one call."""
    return max(int(_SHORTEST_SAMPLE / one_call), 1), one_call < _LONG_CALL


def take_turns(
    runs: Mapping[_Name, _Run],
    clock: Callable[[_Run, int, bool], float],
    rounds: int,
    budgets: Mapping[_Name, float] | None = None,
) -> dict[_Name, list[float]]:
    """Each contender's seconds per call, in each round. Quick ones are called several times a turn.

    `clock(run, calls, warm)` times a turn, as `seconds` does. A contender with a budget of seconds sits out
    rounds to stay near it.
    """
    paces, rounds_of = {}, {}
    for name, run in runs.items():
        one_call = clock(run, 1, False)
        if one_call < SETTLING_SECONDS:
            for _ in range(_SETTLING_TURNS):
                one_call = clock(run, *_pace(one_call))
        paces[name], turns = _pace(one_call), rounds
        if budgets and name in budgets:
            turns = min(max(int(budgets[name] / one_call), _FEWEST_TURNS), rounds)
        rounds_of[name] = {(2 * i + 1) * rounds // (2 * turns) for i in range(turns)}  # evenly spread
    samples: dict[_Name, list[float]] = {name: [] for name in runs}
    for number in range(rounds):
        for name, run in runs.items():
            if number in rounds_of[name]:
                samples[name].append(clock(run, *paces[name]))
    return samples


def interleave(
    runs: Mapping[str, Callable[[], object]], device: torch.device, rounds: int
) -> dict[str, float]:
    """Each contender's median seconds per call."""
    samples = take_turns(runs, partial(seconds, device), rounds)
    return {name: statistics.median(times) for name, times in samples.items()}


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """Two samples that hold the true median with at least 95% confidence, whatever the distribution."""
    if len(samples) < FEWEST_SAMPLES:
        raise ValueError(f"a 95% interval needs at least {FEWEST_SAMPLES} samples, got {len(samples)}")
    from scipy.stats import quantile_test  # a slow import, which the other commands can do without

    low, high = quantile_test(samples, p=0.5).confidence_interval(0.95)
    return float(low), float(high)
