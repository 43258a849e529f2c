"""Segmented sums and the other reductions."""

import torch
from torch import Tensor

from mmvram_kernels.cpu.reduce.offsets import offsets_of
from mmvram_kernels.cpu.reduce.reduction import reduce_segments
from mmvram_kernels.cpu.segments import tally
from mmvram_kernels.cpu.segments.cuts import cuts_of_flags, cuts_of_offsets
from mmvram_kernels.cpu.segments.terms import terms_loader
from mmvram_kernels.cpu.segments.walks import Loader, span_for
from mmvram_kernels.cpu.tile.streams import NO_STREAM, lanes_swap, reader, run_axis, writer
from mmvram_kernels.interface import (
    SUM,
    BadIndexError,
    Destination,
    KernelChoice,
    Operator,
    Segments,
    Terms,
    accumulator,
)


def segmented_sum(x: Tensor, out: Destination, segments: Segments, choice: KernelChoice) -> None:
    if segments.kind == "flags":
        return _sum_by_flags(x, out, segments.data)
    assert isinstance(out, Tensor)
    offsets = segments.data
    if segments.kind == "ids":
        offsets_of(segments, offsets := x.new_empty(out.shape[1] + 1, dtype=torch.int64))
    return reduce(Terms("x", x), out, offsets, SUM, choice)


def _sum_by_flags(x: Tensor, out: Destination, flags: Tensor) -> None:
    swap = lanes_swap(x)
    x = x.transpose(0, 2) if swap else x
    axis = run_axis(x)
    counts, total, _memory = tally.count(flags, span_for(axis))
    cuts = cuts_of_flags(counts, total, flags)
    out = out if isinstance(out, Tensor) else out.allocate(cuts.segments)
    if out.shape[1] < cuts.segments:
        raise BadIndexError
    if out.shape[1] > cuts.segments:
        out[:, cuts.segments :].zero_()
    out = out.transpose(0, 2) if swap else out
    dtype = accumulator(out.dtype, x.dtype)
    reduce_segments(reader(x, dtype, axis), Loader(), writer(out, dtype, axis), cuts, x.shape, axis, dtype)


def reduce(terms: Terms, out: Tensor, offsets: Tensor, operator: Operator, choice: KernelChoice) -> None:
    assert terms.x is not None
    if lanes_swap(terms.x):
        terms, out = terms.swapped(), out.transpose(0, 2)
    x, dtype = terms.x, terms.accumulator(out.dtype, operator)
    assert x is not None
    axis, cuts = run_axis(x), cuts_of_offsets(offsets, x.shape[1])
    if terms.formula == "x":
        source, loader = reader(x, dtype, axis), Loader()
    else:
        source, (_owner, loader) = NO_STREAM, terms_loader(terms, axis, cuts.segments, x.shape[1], dtype)
    reduce_segments(source, loader, writer(out, dtype, axis), cuts, x.shape, axis, dtype, operator)
