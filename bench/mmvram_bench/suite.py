"""The workloads of `pytest bench`, and the lead over the best peer that each should reach on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_bench import matrices, workloads
from mmvram_bench.workloads import Workload

N = 1 << 24
DENSITIES = (0.0001, 0.001, 0.01, 0.03, 0.1, 0.5)
MATRICES: dict[str, Callable[[], Tensor]] = {
    **{f"bigbird-b{b}-r2": partial(matrices.bigbird, 65536, b, 2) for b in (2, 4, 16, 64)},
    "power-law": partial(matrices.power_law, 1 << 20, 16),
    "banded-5": partial(matrices.banded, 1 << 22, 2),
    "banded-17": partial(matrices.banded, 1 << 20, 8),
    "banded-65": partial(matrices.banded, 1 << 18, 32),
}


class Case(NamedTuple):
    name: str
    build: Callable[[torch.device], Workload]
    target: float | None = None


def spmv_case(name: str, make: Callable[[], Tensor], target: float | None = None) -> Case:
    return Case(f"spmv-{name}", lambda device: workloads.spmv(make(), device), target)


def _by_density(build: Callable[..., Workload], n: int, target: float) -> list[Case]:
    return [Case(f"{build.__name__}-{100 * p:g}%", partial(build, n, p), target) for p in DENSITIES]


def cases(n: int = N) -> list[Case]:
    return [
        Case("scan", partial(workloads.scan, n), 3),
        *_by_density(workloads.segmented_scan, n, 6),
        *_by_density(workloads.segmented_sum, n, 2),
        *_by_density(workloads.compress, n, 1.5),
        Case("diff", partial(workloads.diff, n)),
        Case("revert-1%", partial(workloads.revert, n, 0.01)),
        *(spmv_case(name, make, 0.9) for name, make in MATRICES.items()),
    ]
