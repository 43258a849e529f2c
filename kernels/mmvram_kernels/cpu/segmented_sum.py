"""Segmented sums."""

from torch import Tensor

from mmvram_kernels.cpu import tally
from mmvram_kernels.cpu.cuts import cuts_of_flags, cuts_of_offsets
from mmvram_kernels.cpu.indices import offsets_of_ids
from mmvram_kernels.cpu.reduction import Loader, reduce_segments, span_for
from mmvram_kernels.cpu.streams import lanes_swap, reader, run_axis, writer
from mmvram_kernels.interface import BadIndexError, Destination, KernelChoice, Segments, accumulator


def segmented_sum(x: Tensor, out: Destination, segments: Segments, choice: KernelChoice) -> None:
    swap = lanes_swap(x)
    x = x.transpose(0, 2) if swap else x
    axis, n = run_axis(x), x.shape[1]

    if segments.kind == "flags":
        flags, total, _memory = tally.count(segments.data, span_for(axis))
        cuts = cuts_of_flags(flags, total, bool(segments.data[0]))
        out = out if isinstance(out, Tensor) else out.allocate(cuts.segments)
        if out.shape[1] < cuts.segments:
            raise BadIndexError
        if out.shape[1] > cuts.segments:
            out[:, cuts.segments :].zero_()
    else:
        assert isinstance(out, Tensor)
        offsets = offsets_of_ids(segments.data, out.shape[1]) if segments.kind == "ids" else segments.data
        cuts = cuts_of_offsets(offsets, n)

    out = out.transpose(0, 2) if swap else out
    dtype = accumulator(out.dtype, x.dtype)
    reduce_segments(reader(x, dtype, axis), Loader(), writer(out, dtype, axis), cuts, x.shape, axis, dtype)
