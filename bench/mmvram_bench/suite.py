"""The workloads of `pytest bench`, and the lead over the best peer that each should reach on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mmvram_bench import matrices, model_workloads, workloads
from mmvram_bench.workloads import Workload

N = 1 << 24
DENSITIES = (0.0001, 0.001, 0.01, 0.03, 0.1, 0.5)
MEAN_LENGTHS = (10, 1000)
SMALL_N = 1000
SMALL_CALL_SECONDS, SMALL_CALL_CUMSUMS = 25e-6, 4
"""A small call should take under the longer of these."""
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


def _model_cases(n: int) -> list[Case]:
    rows, passes, found = (n // 64, 64), {"": False, "-backward": True}, []
    for length in MEAN_LENGTHS:
        for reduce in ("mean", "max"):
            build = partial(model_workloads.reduction, reduce)
            found.append(Case(f"{reduce}-{length}", partial(build, (n,), length, False), 2))
            found += [
                Case(f"{reduce}_rows-{length}{name}", partial(build, rows, length, back), 2)
                for name, back in passes.items()
            ]
        found.append(Case(f"sum_rows-{length}", partial(model_workloads.bag_sum, rows, length), 1))
        found += [
            Case(f"softmax-{length}{name}", partial(model_workloads.softmax, n, length, back), 3)
            for name, back in passes.items()
        ]
    return [*found, Case("recurrence", partial(model_workloads.recurrence, (max(n // 4096, 2), 256)), 10)]


def cases(n: int = N) -> list[Case]:
    return [
        Case("scan", partial(workloads.scan, n), 3),
        *_by_density(workloads.segmented_scan, n, 6),
        *_by_density(workloads.segmented_sum, n, 2),
        *_by_density(workloads.compress, n, 1.5),
        Case("diff", partial(workloads.diff, n)),
        Case("revert-1%", partial(workloads.revert, n, 0.01)),
        *_model_cases(n),
        *(spmv_case(name, make, 0.9) for name, make in MATRICES.items()),
    ]
