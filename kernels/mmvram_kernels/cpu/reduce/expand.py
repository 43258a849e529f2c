"""Stores a value for each element of each segment."""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.rows.listing import has_rows, with_rows
from mmvram_kernels.cpu.rows.maps import plan_expansion
from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    BAD,
    chunk_start,
    next_by_offsets,
    next_tile,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import (
    COMPUTED_COST,
    PADDED_TILE,
    Loader,
    Partition,
    Tile,
    load_tile,
    partition_of,
    place,
)
from mmvram_kernels.cpu.segments.prologue import Operands, PlannedPrologue, operand_views, plan_prologue
from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import NOTHING_AHEAD, address_of, spill, stack
from mmvram_kernels.cpu.tile.views import (
    TILE,
    Access,
    Strided,
    TileView,
    commit_rows,
    fill_outside,
    flat,
    geometry_of,
    locate,
    reserve_rows,
    tile_view,
    writing,
)
from mmvram_kernels.interface import Prologue, Step, View

_LONGEST_CONTENDED = 1 << 18


class _Job(NamedTuple):
    loader: Loader
    out: TileView
    partition: Partition


class _Plan(NamedTuple):
    prologue: PlannedPrologue
    out: Access
    lister: int
    store_terms: int


def plan_expand(prologue: Prologue, out: torch.dtype, offsets: torch.dtype, outside: int = 0) -> Step:
    """`step(out, offsets, x, y, p, q)` stores the terms, and `outside` for the elements in no segment."""
    dtype = prologue.dtype
    links = compiler.helper(next_by_offsets), pool.worker(store_terms, dtype)
    plan = _Plan(plan_prologue(prologue, dtype), writing(out, dtype), *links)
    enter = functools.cache(lambda: entry(_expand, plan))
    is_expansion = prologue.formula in ("p", "x * p") and outside == 0
    expand_rows = prologue.p and plan_expansion(prologue.p, prologue.x, out)
    no_weights = flat(None)

    def expand(out: View, offsets: Tensor, x: View | None, y: View | None, p: View, q: View | None) -> None:
        if is_expansion and expand_rows and out.inner > 1 and has_rows(out):
            expand_rows(out, offsets, with_rows(p), x)
        elif enter()(*flat(x), *flat(y), *flat(p), *flat(q), *no_weights, *flat(out), *indices_of(offsets)):
            fill_outside(out, offsets, outside)

    return expand


@routine
def _expand(plan: _Plan, given: Operands, out: Strided, offsets: Indices, call: Any) -> int:
    """Returns whether any element is in no segment."""
    geometry = geometry_of(out)
    path = path_of_offsets(call, offsets, out.n, linked(call, plan.lister))
    operands = operand_views(call, plan.prologue, given, geometry, path.num_segments)
    loader = Loader(linked(call, plan.prologue.helper), 0, spill(operands))
    job = _Job(loader, tile_view(call, out, plan.out, geometry), partition_of(path, geometry))
    # Threads that scatter one line would take the same cache lines from each other.
    is_contended = out.address < 0 and out.outer * out.inner == 1 and out.n < _LONGEST_CONTENDED
    work = 0 if is_contended else COMPUTED_COST * out.outer * path.work * out.inner
    launch(call, plan.store_terms, spill(job), work)
    return path.last - path.first < out.n


@routine
def store_terms(job: _Job, control: Any, element: Any) -> None:
    """One task applies the prologue to one chunk, and stores the result."""
    partition = job.partition
    buffer = stack(element, TILE)
    bounds = stack(INT32, PADDED_TILE)
    bounds[0] = 0
    for task in pool.claim_own_tasks(control, partition.num_tasks):
        outer, column, width, chunk = place(partition, task)
        segment, position = chunk_start(partition.path, chunk, partition.chunk_size)
        stop = chunk_start(partition.path, chunk + 1, partition.chunk_size)
        while (segment, position) != stop:
            count = next_tile(partition.path, segment, position, stop, TILE // width, bounds)
            if count == BAD:
                pool.report_bad_index(control)
                return
            length = int64(bounds[count + 1])
            tile = Tile(
                outer, column, width, position, length, segment, count + 1, address_of(bounds), NOTHING_AHEAD
            )
            address = locate(job.out, outer, position, column)
            load_tile(
                job.loader.terms, job.loader, tile, reserve_rows(job.out, address, length, width, buffer)
            )
            commit_rows(job.out, address, length, width, buffer)
            segment, position = segment + count, position + length
