"""Figure 6, which the paper lacks: what its pipelines and the fused ops do to floats. Nothing is timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import random_flags
from mmvram_bench.paper.trials import Experiment, Row, Setup
from mmvram_torch import reference

MEAN_LENGTH = 10


def _as_spmv(spmv: Callable[[Tensor, Tensor], Any], x: Tensor, *, flags: Tensor) -> Any:
    """x as a matrix with a row for each segment, times a vector of uniform numbers."""
    crow = torch.from_numpy(reference.to_offsets(flags=flags)).to(x.device)
    shape = len(crow) - 1, len(x)
    A = torch.sparse_csr_tensor(crow, torch.arange(len(x), device=x.device), x, shape, check_invariants=False)
    return spmv(A, _uniform(len(x), seed=2).to(x.device))


def _uniform(n: int, seed: int) -> Tensor:
    return torch.rand(n, generator=torch.Generator().manual_seed(seed))


_TASKS: list[tuple[Callable[..., reference.Expected], dict[str, Callable[..., Tensor]]]] = [
    (reference.segmented_sum, {"SCD": mm.paper.scd, "fused segmented_sum": mm.segmented_sum}),
    (
        reference.segmented_scan,
        {
            "SSCR": mm.paper.sscr,
            "block-recursive": mm.paper.block_segmented_scan,
            "fused segmented_scan": mm.segmented_scan,
        },
    ),
    (
        partial(_as_spmv, reference.spmv),
        {"paper's SpMV": partial(_as_spmv, mm.paper.spmv), "fused spmv": partial(_as_spmv, mm.spmv)},
    ),
]


def _case(n: int, device: torch.device) -> list[Row]:
    # Above zero, so that every output has a magnitude to divide by.
    x = (1 - _uniform(n, seed=0)).to(device)
    flags = random_flags(n, 1 / MEAN_LENGTH, device)
    with_nan, rows = x.clone(), []
    with_nan[n // 2 + 1] = torch.nan
    for oracle, series in _TASKS:
        expected = oracle(x, flags=flags)
        rightly_nan = np.isnan(oracle(with_nan, flags=flags).value)
        for name, run in series.items():
            errors = np.abs(reference.widen(run(x, flags=flags)) - expected.value)
            errors /= np.maximum(expected.magnitude, np.finfo(np.float32).tiny)
            spoilt = run(with_nan, flags=flags).isnan().cpu().numpy() & ~rightly_nan
            summary = {"median_error": float(np.median(errors)), "largest_error": float(errors.max())}
            rows.append(
                {
                    "elements": n,
                    "series": name,
                    **summary,
                    "outputs": len(errors),
                    "spoilt": int(spoilt.sum()),
                }
            )
    return rows


def experiment(setup: Setup) -> Experiment:
    return Experiment({f"{n:,} elements": partial(_case, n, setup.device) for n in setup.lengths(8)}, {})
