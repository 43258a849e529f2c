"""Sums by unsorted indices. One thread adds a sequence up in order, but whole rows are grouped first."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.reduce import plan_sum
from mmvram_kernels.cpu.runtime import pool
from mmvram_kernels.cpu.runtime.entries import entry, launch
from mmvram_kernels.cpu.simd.elements import INT64, convert
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.operators import ADD, Total
from mmvram_kernels.cpu.simd.pointers import Address, advance, clear, pointer, spill, stack
from mmvram_kernels.cpu.sort.group import plan_group
from mmvram_kernels.cpu.tile.lines import fold
from mmvram_kernels.cpu.tile.views import (
    LINES,
    TILE,
    Access,
    Strided,
    TileView,
    commit,
    fetch,
    flat,
    locate,
    reading,
    reserve,
    tile_view,
    writing,
)
from mmvram_kernels.interface import (
    VECTOR,
    KernelChoice,
    Segments,
    Step,
    View,
    accumulator,
    through,
    view_of,
)
from mmvram_kernels.memory import empty

_NARROWEST_GROUPED = 4


class _Job(NamedTuple):
    x: TileView
    targets: TileView
    out: TileView
    sums: Address
    """For each output, a wider number, or else the two of a `Total`."""
    n: int
    num_segments: int
    num_inner: int
    num_sequences: int


class _Plan(NamedTuple):
    x: Access
    targets: Access
    out: Access
    sum_sequences: int


def plan_scatter_sum(x: torch.dtype, out: torch.dtype, index: torch.dtype, choice: KernelChoice) -> Step:
    """`step(x, out, index)` is a segmented sum by unsorted ids, of which any may be -1."""
    dtype = accumulator(out, x)
    wide = torch.float64 if dtype.is_floating_point else dtype
    accesses = reading(x, dtype), reading(index, torch.int64), writing(out, dtype)
    enter = functools.cache(
        lambda: entry(
            _scatter_sum,
            _Plan(*accesses, pool.worker(sum_sequences, dtype, wide, wide == dtype == torch.float64)),
        )
    )
    group = functools.cache(lambda: plan_group(index, VECTOR))
    add_up = functools.cache(lambda: plan_sum(x, out, Segments("offsets", torch.int64), VECTOR))

    def scatter_sum(x: View, out: View, index: Tensor) -> None:
        if x.inner >= _NARROWEST_GROUPED:
            order, offsets = group()(index.contiguous(), out.n)
            add_up()(out, offsets, through(x, order))
            return
        sums = empty(index, ((1 + (dtype == torch.float64)) * out.outer * out.n * out.inner,), wide)
        enter()(*flat(x), *flat(view_of(index)), *flat(out), sums.data_ptr())

    return scatter_sum


@routine
def _scatter_sum(plan: _Plan, x: Strided, index: Strided, out: Strided, sums: int, call: Any) -> int:
    source = tile_view(call, x, plan.x, LINES)
    target = tile_view(call, out, plan.out, LINES)
    job = _Job(
        source,
        tile_view(call, index, plan.targets, LINES),
        target,
        sums,
        x.n,
        out.n,
        x.inner,
        x.outer * x.inner,
    )
    launch(call, plan.sum_sequences, spill(job), x.outer * x.n * x.inner)
    return 0


@routine
def sum_sequences(job: _Job, control: Any, element: Any, wide: Any, in_pairs: Any) -> None:
    """One task adds all of one sequence into its own sums, and then rounds them into `out`."""
    buffer = stack(element, TILE)
    index_buffer = stack(INT64, TILE)
    pitch = 2 if in_pairs else 1
    for sequence in pool.claim_tasks(control, job.num_sequences, 1):
        outer, inner = divmod(sequence, job.num_inner)
        sums = advance(pointer(job.sums, wide), pitch * sequence * job.num_segments)
        clear(sums, pitch * job.num_segments)
        for start in range(0, job.n, TILE):
            count = min(TILE, job.n - start)
            terms = fetch(job.x, locate(job.x, outer, start, inner), count, buffer)
            targets = fetch(job.targets, locate(job.targets, 0, start, 0), count, index_buffer)
            for i in range(count):
                own = advance(sums, pitch * targets[i])
                term = convert(terms[i], element, wide)
                if not 0 <= targets[i] < job.num_segments:
                    if targets[i] != -1:
                        pool.report_bad_index(control)
                        return
                elif in_pairs:
                    own[0], own[1] = fold(Total(own[0], own[1]), term, ADD)
                else:
                    own[0] += term
        for start in range(0, job.num_segments, TILE):
            count = min(TILE, job.num_segments - start)
            address = locate(job.out, outer, start, inner)
            results = reserve(job.out, address, buffer)
            for i in range(count):
                results[i] = sums[pitch * (start + i)]
            commit(job.out, address, count, buffer)
