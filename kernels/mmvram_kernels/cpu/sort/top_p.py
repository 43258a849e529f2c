"""Top-p, which finds each row's cut and then writes the logits that it keeps."""

import math
from typing import Any, NamedTuple

import torch
from numba import float64, int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import FLOAT64, INT64, convert
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.keys import key_of
from mmvram_kernels.cpu.simd.pointers import Address, advance, pointer, stack
from mmvram_kernels.cpu.sort import nucleus
from mmvram_kernels.cpu.sort import rows as sharing
from mmvram_kernels.cpu.sort.nucleus import DESCENDING, LIST_WORDS, Cut, Setting, setting_at
from mmvram_kernels.cpu.sort.rows import Rows
from mmvram_kernels.cpu.sort.words import POSITION, key_dtype
from mmvram_kernels.interface import Step, mass_scale


class _Job(NamedTuple):
    rows: Rows
    out: Address
    p: Setting
    k: Setting
    scale: int


def plan_top_p(dtype: torch.dtype) -> Step:
    """`step(x, out, p, k)` takes contiguous tensors. p and k are numbers, or have one for each row."""
    launch_job = plan_launch(filter_rows, dtype, key_dtype(dtype))

    def top_p(x: Tensor, out: Tensor, p: Tensor | float, k: Tensor | int) -> None:
        x = x.view(-1, x.shape[-1])
        rows, n = x.shape
        settings = [nucleus.in_64_bits(p), nucleus.in_64_bits(k)]
        launch_job(
            rows * min(nucleus.WORK_A_LOGIT * n, pool.WORK_PER_THREAD),
            *sharing.rows_of(x, None, True),
            out.data_ptr(),
            *nucleus.fields_of(settings),
            int(mass_scale(n)),
        )

    return top_p


@inlined
def _cut_of(x: Any, n: int, p: float, k: int, scale: float, words: Any, element: Any, key_type: Any) -> Cut:
    if nucleus.is_listed(n, p, k):
        count, weighing = nucleus.list_nucleus(x, n, p, k, 1.0, scale, words, element, key_type)
        if weighing.peak == weighing.peak:
            last = words[count - 1] & POSITION
            return Cut(int64(key_of(x[last], DESCENDING, element)), last)
    return nucleus.find_cut(x, n, p, k, 1.0, scale, element, key_type)[0]


@routine
def filter_rows(job: _Job, control: Any, element: Any, key_type: Any) -> None:
    """One task finds the last logit that one row keeps, and drops all that come after it in order."""
    n = job.rows.n
    dropped = convert(-math.inf, FLOAT64, element)
    words = stack(INT64, LIST_WORDS)
    for row in pool.claim_tasks(control, job.rows.height, sharing.tasks_per_claim(job.rows)):
        x = advance(pointer(job.rows.x, element), row * n)
        out = advance(pointer(job.out, element), row * n)
        p, k = setting_at(job.p, row, FLOAT64), setting_at(job.k, row, INT64)
        if not (0 <= p <= 1 and k >= 0):
            pool.report_bad_index(control)
            return
        cut = _cut_of(x, n, p, min(k, n) if k else n, float64(job.scale), words, element, key_type)
        for i in range(n):
            out[i] = x[i] if nucleus.is_kept(x[i], i, cut, element) else dropped
