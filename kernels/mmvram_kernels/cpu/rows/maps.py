"""A result for each element, from its segment's row: that row times a weight, or its dot with another row."""

import functools
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from mmvram_kernels.cpu.rows.blocks import chunk_size_for, work_of
from mmvram_kernels.cpu.rows.listing import (
    NOTHING_PICKED,
    Picked,
    PlannedWeights,
    Weights,
    fetch_weights,
    list_rows,
    picked,
    plan_weights,
    rows_in_tile,
    weighting_of,
    weights_of,
)
from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.entries import entry, launch, linked
from mmvram_kernels.cpu.segments.indices import NO_INDICES, Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    BAD,
    MergePath,
    chunk_start,
    next_by_offsets,
    next_tile,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import PADDED_TILE
from mmvram_kernels.cpu.simd.elements import INT32, INT64
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.llvm import LANES
from mmvram_kernels.cpu.simd.pointers import address_of, call_address, spill, stack
from mmvram_kernels.cpu.simd.row_maps import Mapping, dot_rows, expand_rows
from mmvram_kernels.cpu.simd.strips import Variant, Weighting
from mmvram_kernels.cpu.simd.vectors import ceil_div, splat, store
from mmvram_kernels.cpu.tile.views import TILE, Strided, fill_outside, flat
from mmvram_kernels.interface import SIGNED_OF_SIZE, Step, View, accumulator

# Outer indices that share a task's lists of addresses hold about this many columns.
_SHARING_COLUMNS = 1024


class _Plan(NamedTuple):
    weights: PlannedWeights
    values_size: int
    weight_size: int
    out_size: int
    lister: int
    helper: int
    map_rows: int


class _Problem(NamedTuple):
    values: Picked
    """Without offsets, it has a row for each element."""
    x: Picked
    out: Picked
    num_outer: int
    n: int
    width: int
    offsets: Indices


class _Job(NamedTuple):
    plan: _Plan
    problem: _Problem
    path: MergePath
    weights: Weights
    outers: int
    chunk_size: int
    num_chunks: int
    num_tasks: int
    helper: int


def _plan_map(body: Any, variant: Variant, values: torch.dtype, weights: torch.dtype | None) -> Step:
    """`step(out, offsets, values, x, w)`. It gives zeros to the elements in no segment."""
    sizes = values.itemsize, variant.dtype.itemsize, variant.out.itemsize
    links = compiler.helper(next_by_offsets), compiler.helper(body, variant), pool.worker(map_rows)
    enter = entry(_map, _Plan(plan_weights(weights, variant.dtype), *sizes, *links))

    def map_each(out: View, offsets: Tensor | None, values: View, x: View | None, w: View | None) -> None:
        own = NOTHING_PICKED if x is None else picked(x, variant.x.itemsize)
        rows = *picked(values, sizes[0]), *own, *picked(out, sizes[2])
        segments = NO_INDICES if offsets is None else indices_of(offsets)
        if enter(*rows, out.outer, out.n, values.inner, *segments, *flat(w)):
            fill_outside(out, offsets)  # type: ignore[arg-type]

    return map_each


def plan_expansion(values: torch.dtype, weights: torch.dtype | None, out: torch.dtype) -> Step:
    """`step(out, offsets, values, w)`, for contiguous rows. Without offsets, `values` is reordered."""

    @functools.cache
    def plan(weighting: Weighting) -> Step:
        if weights is None and values == out:  # only the bits move
            bits = SIGNED_OF_SIZE[values.itemsize]
            return _plan_map(_expand_rows, Variant(bits, bits, bits), bits, None)
        variant = Variant(values, accumulator(out, values, weights or values), out, weighting)
        return _plan_map(_expand_rows, variant, values, weights)

    return lambda out, offsets, values, w: plan(weighting_of(w))(out, offsets, values, None, w)


def plan_dots(x: torch.dtype, q: torch.dtype, out: torch.dtype) -> Step:
    """`step(out, offsets, x, q)`, for contiguous rows. Without offsets, q is reordered."""
    map_each = _plan_map(_dot_rows, Variant(x, accumulator(out, x, q), out, q=q), q, None)
    return lambda out, offsets, x, q: map_each(out, offsets, q, x, None)


@routine
def _expand_rows(mapping: Mapping, variant: Any) -> int:
    expand_rows(mapping, variant)
    return 0


@routine
def _dot_rows(mapping: Mapping, variant: Any) -> int:
    dot_rows(mapping, variant)
    return 0


@routine
def _map(plan: _Plan, problem: _Problem, weights: Strided, call: Any) -> int:
    """Returns whether any element is outside the offsets."""
    path = MergePath(0, 0, problem.n, problem.n, NO_INDICES, 0, 0, 0)
    if problem.offsets.address:
        path = path_of_offsets(call, problem.offsets, problem.n, linked(call, plan.lister))
    outers = min(problem.num_outer, max(_SHARING_COLUMNS // problem.width, 1))
    layers = ceil_div(problem.num_outer, outers)
    chunk_size = chunk_size_for(path.work * layers, outers, min(problem.width, _SHARING_COLUMNS))
    num_chunks = ceil_div(path.work, chunk_size)
    fetched, helper = weights_of(call, plan.weights, weights), linked(call, plan.helper)
    job = _Job(plan, problem, path, fetched, outers, chunk_size, num_chunks, layers * num_chunks, helper)
    launch(call, plan.map_rows, spill(job), work_of(path.work, problem.num_outer, problem.width))
    return path.last - path.first < problem.n


@routine
def _list_segments(values: Picked, segment: int, bounds: Any, num_fragments: int, addresses: Any) -> None:
    """Lists each element's segment's row. A fragment is written past its end, which saves a branch."""
    for fragment in range(num_fragments):
        address, at = splat(values.address + (segment + fragment) * values.step), int64(bounds[fragment])
        while True:
            store(addresses, at, address)
            at += LANES
            if at >= bounds[fragment + 1]:
                break


@routine
def _map_tile(job: _Job, first_outer: int, start: int, count: int, lists: Any) -> None:
    """`lists` are the addresses of the lists of values, of x and of results, and of a buffer."""
    problem, plan, weights = job.problem, job.plan, 0
    piece = min(problem.width, TILE) if job.weights.by_element else problem.width
    for outer in range(first_outer, min(first_outer + job.outers, problem.num_outer)):
        for column in range(0, problem.width, piece):
            width = min(piece, problem.width - column)
            if outer == first_outer or job.weights.view.outer_step or piece < problem.width:
                weights = fetch_weights(job.weights, outer, start, column, count, width, lists[3])
            mapping = Mapping(
                lists[0],
                outer * problem.values.outer_step + column * plan.values_size,
                lists[1],
                outer * problem.x.outer_step,
                lists[2],
                outer * problem.out.outer_step + column * plan.out_size,
                count,
                width,
                weights,
                plan.weight_size * (width if job.weights.by_element else 1),
            )
            call_address(job.helper, mapping)


@routine
def map_rows(job: _Job, control: Any) -> None:
    """One task takes one chunk of a few outer indices, a tile at a time."""
    values, x, out = stack(INT64, PADDED_TILE), stack(INT64, PADDED_TILE), stack(INT64, PADDED_TILE)
    lists = address_of(values), address_of(x), address_of(out), address_of(stack(INT64, PADDED_TILE))
    bounds, problem, path = stack(INT32, PADDED_TILE), job.problem, job.path
    most = (
        max(TILE // problem.width, 1) if job.weights.by_element else rows_in_tile(job.outers * problem.width)
    )
    bounds[0] = 0
    for task in pool.claim_own_tasks(control, job.num_tasks):
        layer, chunk = divmod(task, job.num_chunks)
        segment, position = chunk_start(path, chunk, job.chunk_size)
        stop = chunk_start(path, chunk + 1, job.chunk_size)
        while (segment, position) != stop:
            if path.lister:
                count = next_tile(path, segment, position, stop, most, bounds)
                length, is_valid = int64(bounds[count + 1]), count != BAD
                _list_segments(problem.values, segment, bounds, count + 1, values)
            else:
                count, length = 0, min(most, stop[1] - position)
                is_valid = list_rows(problem.values, position, length, values)
            is_valid = is_valid and list_rows(problem.out, position, length, out)
            if not is_valid or (problem.x.address and not list_rows(problem.x, position, length, x)):
                pool.report_bad_index(control)
                return
            if length:
                _map_tile(job, layer * job.outers, position, length, lists)
            segment, position = segment + count, position + length
