"""Notices other work on the machine: one competing process erases most leads."""

import os
import time
from pathlib import Path

import torch

_STATISTICS = Path("/proc/stat")
_IDLE_COLUMNS, _COLUMNS = (3, 4), 8  # idle and I/O wait, of the columns up to time stolen by a hypervisor
_BUSY_CORES, _BUSY_SHARE = 0.2, 0.05


def cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _worked_seconds() -> float | None:
    """By anyone, on the cores that this process may use."""
    if not _STATISTICS.exists():
        return None
    names, ticks = {f"cpu{core}" for core in cores()}, 0
    for name, *columns in map(str.split, _STATISTICS.read_text().splitlines()):
        if name in names:
            ticks += sum(int(count) for i, count in enumerate(columns[:_COLUMNS]) if i not in _IDLE_COLUMNS)
    return ticks / os.sysconf("SC_CLK_TCK")


def _own_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class Watch:
    def __init__(self) -> None:
        self._start, self._worked, self._own = time.perf_counter(), _worked_seconds(), _own_seconds()

    def other_cores(self) -> float | None:
        """The cores that others have kept busy since the start, on average. Only Linux tells."""
        if self._worked is None or (worked := _worked_seconds()) is None:
            return None
        rounding = 2 * len(cores()) / os.sysconf("SC_CLK_TCK")
        others = worked - self._worked - (_own_seconds() - self._own) - rounding
        return round(max(others, 0) / (time.perf_counter() - self._start), 2)


def is_busy(other_cores: float | None) -> bool:
    return other_cores is not None and other_cores > max(_BUSY_CORES, _BUSY_SHARE * len(cores()))


def gpu_percent(device: torch.device) -> int | None:
    """How busy the GPU is, to be asked while we leave it idle. None without the vendor's Python bindings."""
    try:
        return torch.cuda.utilization(device)
    except Exception:  # the bindings have errors of their own
        return None
