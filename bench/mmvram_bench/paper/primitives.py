"""Figures 3 and 4: SCD and SSCR by primitive, and each primitive against a copy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mmvram_torch as mm
from mmvram_bench.cases.workloads import COPY, random_flags
from mmvram_bench.paper.trials import Contender, Experiment, Row, Setup, copy_of, race, whole_numbers
from mmvram_torch import reference

DENSITY = 0.001
WHOLE, FUSED = "whole pipeline", "fused op"


def _contender(run: Callable[..., Tensor], oracle: Callable[..., Any], *inputs: Tensor) -> Contender:
    expected: np.ndarray = oracle(*inputs).value
    return Contender(partial(run, *inputs), expected, sum(t.nbytes for t in inputs) + run(*inputs).nbytes)


def _instead(contender: Contender, run: Callable[[], Tensor]) -> Contender:
    return contender._replace(run=run)


def _speculate(x: Tensor, flags: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The paper's x̂, f̂, f⁻ and w."""
    x_hat = mm.scan(x, out_dtype=torch.float32)
    ends = flags.roll(-1)
    return x_hat, mm.scan(flags, out_dtype=torch.int32), ends, mm.compress(x_hat, ends)


def _experiment(setup: Setup, case: Callable[[int], list[Row]], count: int) -> Experiment:
    left_out = {} if setup.on_gpu else {"the products on a matrix unit": "needs a GPU"}
    return Experiment({f"{n:,} elements": partial(case, n) for n in setup.lengths(count)}, left_out)


def breakdown(setup: Setup) -> Experiment:
    def case(n: int) -> list[Row]:
        x = whole_numbers(n, torch.float16).to(setup.device)
        flags = random_flags(n, DENSITY, setup.device)
        x_hat, f_hat, ends, w = _speculate(x, flags)
        scan = _contender(mm.paper.scan, reference.scan, x)
        compress = _contender(mm.paper.compress, reference.compress, x_hat, ends)
        sums = _contender(mm.paper.scd, lambda *_: reference.segmented_sum(x, flags=flags), x, flags)
        scans = _contender(mm.paper.sscr, lambda *_: reference.segmented_scan(x, flags=flags), x, flags)
        scd = {
            "SCAN": scan,
            "COMPRESS": compress,
            "DIFF": _contender(mm.paper.diff, reference.diff, w),
            WHOLE: sums,
            FUSED: _instead(sums, partial(mm.segmented_sum, x, flags=flags, out_dtype=torch.float32)),
        }
        sscr = {
            "SCAN": scan,
            "SCAN of flags": _contender(partial(mm.paper.scan, out_dtype=torch.int32), reference.scan, flags),
            "COMPRESS": compress,
            "REVERT": _contender(mm.revert, reference.revert, x_hat, f_hat, w),
            WHOLE: scans,
            FUSED: _instead(scans, partial(mm.segmented_scan, x, flags=flags, out_dtype=torch.float32)),
        }
        return race(scd, setup, pipeline="SCD", elements=n) + race(sscr, setup, pipeline="SSCR", elements=n)

    return _experiment(setup, case, 4)


def bandwidth(setup: Setup) -> Experiment:
    def case(n: int) -> list[Row]:
        x = whole_numbers(n, torch.float32).to(setup.device)
        contenders = {}
        primitives: dict[str, tuple[str, tuple[Tensor, ...], dict[str, Any]]] = {
            "SCAN fp16": ("scan", (x.half(),), {"out_dtype": torch.float32}),
            "SCAN int8": ("scan", (x.to(torch.int8),), {"out_dtype": torch.int32}),
            "COMPRESS": ("compress", (x, random_flags(n, DENSITY, setup.device)), {}),
            "DIFF": ("diff", (x,), {}),
        }
        for name, (op, inputs, options) in primitives.items():
            contenders[name] = _contender(getattr(mm.paper, op), getattr(reference, op), *inputs)
            contenders[f"{name}, fused"] = _instead(
                contenders[name], partial(getattr(mm, op), *inputs, **options)
            )
        for density in (DENSITY, 10 * DENSITY):
            x_hat, f_hat, _, w = _speculate(x, random_flags(n, density, setup.device))
            contenders[f"REVERT {100 * density:g}%"] = _contender(
                mm.revert, reference.revert, x_hat, f_hat, w
            )
        return race(contenders | {COPY: copy_of(2 * x.nbytes, setup.device)}, setup, elements=n)

    return _experiment(setup, case, 5)
