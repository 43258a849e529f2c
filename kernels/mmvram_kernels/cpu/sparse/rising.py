"""Each row's sum of its entries' weights, in the columns where the entry's row of x is above the row's p."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import plan_launch
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.llvm import LANES, Call, constant, instruction, like_first
from mmvram_kernels.cpu.simd.pointers import (
    CACHE_LINE,
    Address,
    address_of,
    advance,
    clear,
    item_size,
    pointer,
    prefetch,
)
from mmvram_kernels.cpu.simd.vectors import add, load, splat, store
from mmvram_kernels.interface import Step, View

_ROWS_A_CLAIM = 64
_ENTRIES_AHEAD = 8


class _Job(NamedTuple):
    crow: Address
    col: Address
    x: Address
    p: Address
    w: Address
    out: Address
    num_rows: int
    num_columns: int
    stored: int
    heads: int
    width: int


def plan_rising_sums(dtype: torch.dtype) -> Step:
    """`step(out, crow, col, x, p, w)`, for int64 indices, and views by head of contiguous tensors."""
    launch = plan_launch(sum_rising, dtype)

    def rising_sums(out: View, crow: Tensor, col: Tensor, x: View, p: View, w: View) -> None:
        tensors = crow, col, x.tensor, p.tensor, w.tensor, out.tensor
        sizes = out.n, x.n, len(col), x.outer, x.inner
        launch((len(col) + out.n) * x.outer * x.inner, *(each.data_ptr() for each in tensors), *sizes)

    return rising_sums


@instruction(like_first)
def _if_above(call: Call, weights: Any, x: Any, p: Any) -> Any:
    return call.builder.select(call.builder.fcmp_ordered(">", x, p), weights, constant(call.result, 0))


@routine
def sum_rising(job: _Job, control: Any, element: Any) -> None:
    """One task is one row, whose sums stay in the cache."""
    crow, col, w = pointer(job.crow, INT64), pointer(job.col, INT64), pointer(job.w, element)
    width, size = job.width, job.heads * job.width
    whole = width - width % LANES
    for row in pool.claim_tasks(control, job.num_rows, _ROWS_A_CLAIM):
        p, out = advance(pointer(job.p, element), row * size), advance(pointer(job.out, element), row * size)
        if not 0 <= crow[row] <= crow[row + 1] <= job.stored:
            pool.report_bad_index(control)
            return
        clear(out, size)
        for entry in range(crow[row], crow[row + 1]):
            if not 0 <= col[entry] < job.num_columns:
                pool.report_bad_index(control)
                return
            x = advance(pointer(job.x, element), col[entry] * size)
            later = advance(pointer(job.x, element), col[min(entry + _ENTRIES_AHEAD, job.stored - 1)] * size)
            for byte in range(0, size * item_size(x), CACHE_LINE):
                prefetch(address_of(later) + byte)
            for head in range(job.heads):
                weight, first = w[entry * job.heads + head], head * width
                for i in range(first, first + whole, LANES):
                    store(out, i, add(load(out, i), _if_above(splat(weight), load(x, i), load(p, i))))
                for i in range(first + whole, first + width):
                    out[i] = add(out[i], _if_above(weight, x[i], p[i]))
