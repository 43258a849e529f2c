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
from mmvram_bench.timing import turns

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
    for name, contender in contenders.items():
        if not np.array_equal(torch.as_tensor(contender.run()).cpu().numpy(), contender.expected):
            raise WrongResultError(f"{name} gave a wrong result on {case}")
    runs = {name: contender.run for name, contender in contenders.items()}
    rows, clock = [], partial(turns.seconds, setup.device)
    for name, seconds in turns.take_turns(runs, clock, setup.scale.rounds).items():
        times = [float(f"{1e3 * time:.5g}") for time in seconds]
        summary = {"median_ms": statistics.median(times), "interval_ms": turns.median_interval(times)}
        rows.append({**case, "series": name, "bytes": contenders[name].bytes_moved, **summary, "ms": times})
    return rows
