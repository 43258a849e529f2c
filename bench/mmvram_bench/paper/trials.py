"""What the experiments share: sizes, inputs, and timing after an exact check.

Timed data is small whole numbers. Speed does not depend on the values, and on these even the paper's methods
must be exact.
"""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmvram_bench.cases.workloads import WrongResultError
from mmvram_bench.timing import gpu_timing, turns

Row = dict[str, Any]


class Scale(NamedTuple):
    elements: int
    tokens: int
    """Rows of a BigBird matrix."""
    rounds: int


FULL = Scale(1 << 24, 65536, 15)
QUICK = Scale(1 << 18, 2048, 7)


@dataclass(frozen=True)
class Setup:
    device: torch.device
    scale: Scale
    matrices: tuple[Path, ...] = ()
    before_timing: Callable[[], None] = lambda: None
    """It is called once a race's contenders are compiled and verified."""

    @property
    def on_gpu(self) -> bool:
        return self.device.type == "cuda"

    def lengths(self, count: int) -> list[int]:
        """Up to `count` lengths, each four times the last, that end at the largest."""
        return [n for i in reversed(range(count)) if (n := self.scale.elements >> 2 * i) >= 256]


class Experiment(NamedTuple):
    cases: dict[str, Callable[[], list[Row]]]
    left_out: dict[str, str]
    """What this machine cannot measure, and why."""


class Contender(NamedTuple):
    run: Callable[[], Any]
    expected: np.ndarray
    bytes_moved: int
    """The inputs read and the output written, once each."""


def whole_numbers(n: int, dtype: torch.dtype, seed: int = 0) -> Tensor:
    return torch.randint(-2, 3, (n,), dtype=torch.int8, generator=torch.Generator().manual_seed(seed)).to(
        dtype
    )


def copy_of(bytes_moved: int, device: torch.device) -> Contender:
    source = whole_numbers(max(bytes_moved // 8, 1), torch.float32)
    placed = source.to(device)
    return Contender(partial(torch.empty_like(placed).copy_, placed), source.numpy(), 2 * source.nbytes)


def race(contenders: Mapping[str, Contender], setup: Setup, **case: Any) -> list[Row]:
    """A row for each contender, which also holds the fields of `case`."""
    on_gpu = {}
    for name, contender in contenders.items():
        result = torch.as_tensor(contender.run())
        if not np.array_equal(result.cpu().numpy(), contender.expected):
            raise WrongResultError(f"{name} gave a wrong result on {case}")
        if result.is_cuda:
            on_gpu[name] = contender.run
    setup.before_timing()
    runs = {name: contender.run for name, contender in contenders.items()}
    calls = turns.take_turns(runs, partial(turns.seconds, setup.device), setup.scale.rounds)
    fewest_bytes = min(contender.bytes_moved for contender in contenders.values())
    kernels = gpu_timing.kernel_times(on_gpu, setup.device, fewest_bytes, setup.scale.rounds)
    rows = []
    for name, seconds in calls.items():
        times = _milliseconds(seconds)
        summary = {"median_ms": statistics.median(times), "interval_ms": turns.median_interval(times)}
        rows.append({**case, "series": name, "bytes": contenders[name].bytes_moved, **summary, "ms": times})
        if name in kernels.seconds:
            rows[-1]["kernel_ms"] = _milliseconds(kernels.seconds[name])
        elif name in kernels.not_replayed:
            rows[-1]["not_replayed"] = kernels.not_replayed[name]
    return rows


def _milliseconds(seconds: list[float]) -> list[float]:
    return [float(f"{1e3 * time:.5g}") for time in seconds]
