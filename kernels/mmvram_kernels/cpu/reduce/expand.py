"""Stores a value for each element of each segment."""

from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    BAD,
    chunk_start,
    cuts_of_offsets,
    next_block,
    next_by_offsets,
)
from mmvram_kernels.cpu.segments.partition import (
    NOTHING_AHEAD,
    PADDED_BLOCK,
    Loader,
    Piece,
    Walk,
    load_piece,
    place,
    walk_of,
)
from mmvram_kernels.cpu.segments.prologue import Formula, Operands, plan_formula, streams_of
from mmvram_kernels.cpu.simd.elements import INT32
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import address_of, spill, stack
from mmvram_kernels.cpu.tile.views import (
    BLOCK,
    Access,
    Stream,
    Strided,
    commit_rows,
    fill_outside,
    flat,
    geometry_of,
    locate,
    reserve_rows,
    stream_of,
    writing,
)
from mmvram_kernels.interface import Prologue, Step, View


class _Job(NamedTuple):
    loader: Loader
    out: Stream
    walk: Walk


class _Plan(NamedTuple):
    formula: Formula
    out: Access
    lister: int
    store_terms: int


def plan_expand(terms: Prologue, out: torch.dtype, offsets: torch.dtype, outside: int = 0) -> Step:
    """`step(out, offsets, x, y, p, q)` stores the terms, and `outside` for the elements in no segment."""
    dtype = terms.dtype
    links = compiler.helper(next_by_offsets), pool.worker(store_terms, dtype)
    enter = entry(_expand, _Plan(plan_formula(terms, dtype), writing(out, dtype), *links))
    no_weights = flat(None)

    def expand(out: View, offsets: Tensor, x: View | None, y: View | None, p: View, q: View | None) -> None:
        if enter(*flat(x), *flat(y), *flat(p), *flat(q), *no_weights, *flat(out), *indices_of(offsets)):
            fill_outside(out, offsets, outside)

    return expand


@routine
def _expand(plan: _Plan, given: Operands, out: Strided, offsets: Indices, call: Any) -> int:
    """Returns whether any element is in no segment."""
    geometry, cuts = geometry_of(out), cuts_of_offsets(call, offsets, out.n, linked(call, plan.lister))
    operands = streams_of(call, plan.formula, given, geometry, cuts.segments)
    loader = Loader(linked(call, plan.formula.helper), 0, spill(operands))
    job = _Job(loader, stream_of(call, out, plan.out, geometry), walk_of(cuts, geometry))
    launch(call, plan.store_terms, spill(job), out.outer * cuts.work * out.inner)
    return cuts.last - cuts.first < out.n


@routine
def store_terms(job: _Job, control: Any, element: Any) -> None:
    walk, buffer, bounds = job.walk, stack(element, BLOCK), stack(INT32, PADDED_BLOCK)
    bounds[0] = 0
    for task in pool.share(control, walk.tasks, walk.batch):
        outer, column, width, chunk = place(walk, task)
        segment, position = chunk_start(walk.cuts, chunk, walk.span)
        stop = chunk_start(walk.cuts, chunk + 1, walk.span)
        while (segment, position) != stop:
            count = next_block(walk.cuts, segment, position, stop, BLOCK // width, bounds)
            if count == BAD:
                pool.report_bad_index(control)
                return
            length = int64(bounds[count + 1])
            piece = Piece(
                outer, column, width, position, length, segment, count + 1, address_of(bounds), NOTHING_AHEAD
            )
            address = locate(job.out, outer, position, column)
            load_piece(
                job.loader.terms, job.loader, piece, reserve_rows(job.out, address, length, width, buffer)
            )
            commit_rows(job.out, address, length, width, buffer)
            segment, position = segment + count, position + length
