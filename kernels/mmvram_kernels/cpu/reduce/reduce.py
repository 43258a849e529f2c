"""Segmented sums and the other reductions."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce import picked_rows
from mmvram_kernels.cpu.reduce.offsets import plan_offsets
from mmvram_kernels.cpu.reduce.reduction import Reduction, plan_reduction, reduce_segments
from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.runtime.entries import entry, linked
from mmvram_kernels.cpu.segments.counts import plan_counts
from mmvram_kernels.cpu.segments.indices import Indices, indices_of
from mmvram_kernels.cpu.segments.merge_path import (
    next_by_flags,
    next_by_offsets,
    path_of_flags,
    path_of_offsets,
)
from mmvram_kernels.cpu.segments.partition import LINE_CHUNK, Loader
from mmvram_kernels.cpu.segments.prologue import Operands, PlannedPrologue, operand_views, plan_prologue
from mmvram_kernels.cpu.simd.front_end import routine
from mmvram_kernels.cpu.simd.pointers import spill
from mmvram_kernels.cpu.tile.views import (
    ALONG_N,
    NO_VIEW,
    TILE,
    Access,
    Strided,
    flat,
    geometry_of,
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
    Reordered,
    Segments,
    Step,
    View,
    accumulator,
)

_NO_LOADER = Loader(0, 0, 0)


class _Plan(NamedTuple):
    x: Access
    lister: int
    reduction: Reduction


class _TermsPlan(NamedTuple):
    formula: PlannedPrologue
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
    offsets_of, reduce = plan_offsets(segments), plan_reduce(Prologue("x", x), out, torch.int64, SUM, choice)
    return lambda out, ids, x: reduce(out, offsets_of(ids, out.n), x)


def _plan_sum_by_flags(x: torch.dtype, out: torch.dtype, flags: torch.dtype) -> Step:
    dtype, count = accumulator(out, x), plan_counts(flags)
    plan = _Plan(reading(x, dtype), compiler.helper(next_by_flags), plan_reduction(out, dtype, SUM))
    enter, span_for = entry(_sum_by_flags, plan), entry(_span_for, plan)

    def sum_by_flags(out: Destination, flags: Tensor, x: View) -> None:
        source = flat(x)
        tally, segments = count(flags, LINE_CHUNK if x.outer == x.inner == 1 else span_for(*source), True)
        out = out if isinstance(out, View) else out(segments)
        if out.n < segments:
            raise BadIndexError
        if out.n > segments:
            out.strided()[:, segments:].zero_()
        enter(*source, *flat(out), tally.buffer_info()[0], segments)

    return sum_by_flags


@routine
def _span_for(plan: _Plan, x: Strided, call: Any) -> int:
    return LINE_CHUNK if geometry_of(x).axis == ALONG_N else TILE


@routine
def _sum_by_flags(plan: _Plan, x: Strided, out: Strided, tally: int, segments: int, call: Any) -> int:
    geometry, cuts = geometry_of(x), path_of_flags(tally, segments, linked(call, plan.lister))
    return reduce_segments(
        call, plan.reduction, tile_view(call, x, plan.x, geometry), _NO_LOADER, out, cuts, geometry
    )


def plan_reduce(
    terms: Prologue, out: torch.dtype, offsets: torch.dtype, operator: Operator, choice: KernelChoice
) -> Step:
    """`step(out, offsets, x, y=None, p=None, w=None)` totals each segment's terms, from the identity."""
    dtype, is_wide = terms.accumulator(out, operator), offsets == torch.int64
    shared = compiler.helper(next_by_offsets), plan_reduction(out, dtype, operator)
    is_plain = terms.formula == "x"
    plan = (
        _Plan(reading(terms.x, dtype), *shared)
        if is_plain
        else _TermsPlan(plan_prologue(terms, dtype), *shared)
    )
    enter = entry(_reduce if is_plain else _reduce_terms, plan)
    may_pick = terms.formula in ("x", "w * x") and {terms.x, terms.w or dtype, out} == {dtype}
    total_picked = functools.cache(lambda: picked_rows.plan_picked_rows(dtype, operator, terms.w is not None))

    def reduce(out: View, offsets: Tensor, x: View, y: Any = None, p: Any = None, w: Any = None) -> None:
        if type(x[0]) is Reordered and may_pick and picked_rows.suits(x, out):
            total_picked()(out, offsets, x, w)
        elif is_plain:
            enter(*flat(x), *flat(out), offsets.data_ptr(), out.n + 1, is_wide)
        else:
            enter(*flat(x), *flat(y), *flat(p), *flat(None), *flat(w), *flat(out), *indices_of(offsets))

    return reduce


def plan_sum_of_line(x: torch.dtype, out: torch.dtype, offsets: torch.dtype, choice: KernelChoice) -> Step:
    """`step(out, m, offsets, x, n)` is a sum by offsets, for contiguous 1-D tensors in place of views."""
    dtype, is_wide = accumulator(out, x), offsets == torch.int64
    plan = _Plan(reading(x, dtype), compiler.helper(next_by_offsets), plan_reduction(out, dtype, SUM))
    enter = entry(_reduce, plan)
    return lambda out, m, offsets, x, n: enter(
        x.data_ptr(), 0, 1, 0, 1, n, 1, out.data_ptr(), 0, 1, 0, 1, m, 1, offsets.data_ptr(), m + 1, is_wide
    )


@routine
def _reduce(plan: _Plan, x: Strided, out: Strided, offsets: Indices, call: Any) -> int:
    geometry, cuts = geometry_of(x), path_of_offsets(call, offsets, x.n, linked(call, plan.lister))
    return reduce_segments(
        call, plan.reduction, tile_view(call, x, plan.x, geometry), _NO_LOADER, out, cuts, geometry
    )


@routine
def _reduce_terms(plan: _TermsPlan, given: Operands, out: Strided, offsets: Indices, call: Any) -> int:
    geometry = geometry_of(given.x)
    cuts = path_of_offsets(call, offsets, given.x.n, linked(call, plan.lister))
    operands = operand_views(call, plan.formula, given, geometry, cuts.segments)
    loader = Loader(linked(call, plan.formula.helper), 0, spill(operands))
    return reduce_segments(call, plan.reduction, NO_VIEW, loader, out, cuts, geometry)
