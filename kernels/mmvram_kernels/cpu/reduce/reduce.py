"""Segmented sums and the other reductions. Rows go to the row engine, and lines to `reduction`."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.offsets import plan_offsets
from mmvram_kernels.cpu.reduce.reduction import Reduction, plan_reduction, reduce_segments
from mmvram_kernels.cpu.rows import totals as rows
from mmvram_kernels.cpu.rows.blocks import chunk_size_for
from mmvram_kernels.cpu.rows.listing import has_rows
from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.runtime.entries import entry, linked
from mmvram_kernels.cpu.segments.counts import GRAIN, plan_counts
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    next_by_flags,
    next_by_offsets,
    path_of_flags,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import LINE_CHUNK, NO_LOADER, Loader
from mmvram_kernels.cpu.segments.prologue import Operands, PlannedPrologue, operand_views, plan_prologue
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import spill
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    NO_VIEW,
    Access,
    Geometry,
    Strided,
    flat,
    reading,
    tile_view,
)
from mmvram_kernels.interface import (
    SUM,
    BadIndexError,
    Destination,
    KernelChoice,
    Operator,
    Prologue,
    Segments,
    Step,
    View,
    accumulator,
    ceil_div,
)

# Beside rows of this many bytes, offsets take no memory to speak of.
_WIDE_ROW = 1024


class _Plan(NamedTuple):
    x: Access
    lister: int
    reduction: Reduction


class _TermsPlan(NamedTuple):
    prologue: PlannedPrologue
    lister: int
    reduction: Reduction


def plan_sum(x: torch.dtype, out: torch.dtype, segments: Segments, choice: KernelChoice) -> Step:
    """`step(out, segments, x)`. With offsets, `out` has exactly m entries; otherwise spare ones become zero.

    Only flags may leave the length of `out` to be counted.
    """
    if segments.kind == "flags":
        return _plan_sum_by_flags(x, out, segments.dtype)
    if segments.kind == "offsets":
        return plan_reduce(Prologue("x", x), out, segments.dtype, SUM, choice)
    offsets_of = plan_offsets(segments)
    reduce = plan_reduce(Prologue("x", x), out, torch.int64, SUM, choice)
    return lambda out, ids, x: reduce(out, offsets_of(ids, out.n), x)


def _plan_sum_by_flags(x: torch.dtype, out: torch.dtype, flags: torch.dtype) -> Step:
    dtype, count = accumulator(out, x), plan_counts(flags)
    plan = _Plan(reading(x, dtype), compiler.helper(next_by_flags), plan_reduction(out, dtype, SUM))
    enter = functools.cache(lambda: entry(_sum_by_flags, plan))
    total_rows = functools.cache(lambda: rows.plan_totals(Prologue("x", x), out, SUM))
    offsets_of = functools.cache(lambda: plan_offsets(Segments("flags", flags)))
    size = x.itemsize

    def sum_by_flags(out: Destination, flags: Tensor, x: View) -> None:
        chunk_size = LINE_CHUNK
        if are_rows := rows.suits(x):
            if not (x.inner > 1 and has_rows(x) and x.outer * x.inner * size < _WIDE_ROW) or x.n < GRAIN:
                offsets = offsets_of()(flags, out.n if isinstance(out, View) else None)
                out = out if isinstance(out, View) else out(offsets.numel() - 1)
                total_rows()(out, (*indices_of(offsets), 0), x)
                return
            chunk_size = ceil_div(chunk_size_for.py_func(x.n, x.outer, x.inner), GRAIN) * GRAIN
        flag_counts, num_segments = count(flags, chunk_size, True)
        out = out if isinstance(out, View) else out(num_segments)
        if out.n < num_segments:
            raise BadIndexError
        if out.n > num_segments:
            out.strided()[:, num_segments:].zero_()
        if are_rows:
            total_rows()(
                out._replace(n=num_segments), (0, num_segments + 1, 0, flag_counts.buffer_info()[0]), x
            )
        else:
            enter()(*flat(x), *flat(out), flag_counts.buffer_info()[0], num_segments)

    return sum_by_flags


@routine
def _sum_by_flags(
    plan: _Plan, x: Strided, out: Strided, flag_counts: int, num_segments: int, call: Any
) -> int:
    geometry = Geometry(x.outer, x.inner, 0, ALONG_N)
    path = path_of_flags(flag_counts, num_segments, linked(call, plan.lister))
    return reduce_segments(
        call, plan.reduction, tile_view(call, x, plan.x, geometry), NO_LOADER, out, path, geometry
    )


def plan_reduce(
    prologue: Prologue, out: torch.dtype, offsets: torch.dtype, operator: Operator, choice: KernelChoice
) -> Step:
    """`step(out, offsets, x, y=None, p=None, w=None)` totals each segment's terms, from the identity."""
    dtype = prologue.accumulator(out, operator)
    is_wide = offsets == torch.int64
    shared = compiler.helper(next_by_offsets), plan_reduction(out, dtype, operator)
    is_plain = prologue.formula == "x"
    plan = (
        _Plan(reading(prologue.x, dtype), *shared)
        if is_plain
        else _TermsPlan(plan_prologue(prologue, dtype), *shared)
    )
    enter = functools.cache(lambda: entry(_reduce if is_plain else _reduce_terms, plan))
    total_rows = functools.cache(lambda: rows.plan_totals(prologue, out, operator))

    def reduce(out: View, offsets: Tensor, x: View, y: Any = None, p: Any = None, w: Any = None) -> None:
        if rows.suits(x):
            total_rows()(out, (*indices_of(offsets), 0), x, y, p, w)
        elif is_plain:
            enter()(*flat(x), *flat(out), offsets.data_ptr(), out.n + 1, is_wide)
        else:
            enter()(*flat(x), *flat(y), *flat(p), *flat(None), *flat(w), *flat(out), *indices_of(offsets))

    return reduce


def plan_sum_of_line(x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice) -> Step:
    """`step(out, m, offsets, x, n)` is a sum by offsets, for contiguous 1-D tensors in place of views."""
    dtype = accumulator(out, x)
    is_wide = offsets == torch.int64
    plan = _Plan(reading(x, dtype), compiler.helper(next_by_offsets), plan_reduction(out, dtype, SUM))
    enter = entry(_reduce, plan)
    return lambda out, m, offsets, x, n: enter(
        x.data_ptr(), 0, 1, 0, 1, n, 1, out.data_ptr(), 0, 1, 0, 1, m, 1, offsets.data_ptr(), m + 1, is_wide
    )


@routine
def _reduce(plan: _Plan, x: Strided, out: Strided, offsets: Indices, call: Any) -> int:
    """The entry for terms that are x itself."""
    geometry = Geometry(x.outer, x.inner, 0, ALONG_N)
    path = path_of_offsets(call, offsets, x.n, linked(call, plan.lister))
    return reduce_segments(
        call, plan.reduction, tile_view(call, x, plan.x, geometry), NO_LOADER, out, path, geometry
    )


@routine
def _reduce_terms(plan: _TermsPlan, given: Operands, out: Strided, offsets: Indices, call: Any) -> int:
    """The entry for terms that a prologue computes."""
    geometry = Geometry(given.x.outer, given.x.inner, 0, ALONG_N)
    path = path_of_offsets(call, offsets, given.x.n, linked(call, plan.lister))
    operands = operand_views(call, plan.prologue, given, geometry, path.num_segments)
    loader = Loader(linked(call, plan.prologue.helper), 0, spill(operands))
    return reduce_segments(call, plan.reduction, NO_VIEW, loader, out, path, geometry)
