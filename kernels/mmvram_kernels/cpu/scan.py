"""Scans and segmented scans."""

import torch
from torch import Tensor

from mmvram_kernels.cpu import heads as marking
from mmvram_kernels.cpu.indices import ends_of, require_sorted
from mmvram_kernels.cpu.scan_columns import scan_columns
from mmvram_kernels.cpu.scan_lines import scan_lines
from mmvram_kernels.cpu.streams import ALONG_N, lanes_swap, reader, run_axis, writer
from mmvram_kernels.interface import KernelChoice, ScanMode, Segments, accumulator


def scan(x: Tensor, out: Tensor, segments: Segments | None, mode: ScanMode, choice: KernelChoice) -> None:
    per_lane = segments is not None and segments.data.dim() == 3
    if lanes_swap(x):
        x, out = x.transpose(0, 2), out.transpose(0, 2)
        if segments is not None and per_lane:
            segments = segments._replace(data=segments.data.transpose(0, 2))
    axis = run_axis(x)

    if segments is None:
        heads = marking.Heads(marking.NONE)
    elif segments.kind == "flags":
        heads = marking.heads_of_flags(segments.data, axis if per_lane else ALONG_N, mode.reverse)
    elif segments.kind == "ids":
        ends_of(segments.data, torch.iinfo(torch.int64).max)
        require_sorted(segments.data)
        heads = marking.heads_of_ids(segments.data, mode.reverse)
    else:
        first, last = ends_of(segments.data, x.shape[1])
        require_sorted(segments.data)
        heads = marking.heads_of_offsets(segments.data, last if mode.reverse else first, mode.reverse)
        if last - first < x.shape[1]:
            out[:, :first].zero_()
            out[:, last:].zero_()
            x, out = x[:, first:last], out[:, first:last]
        if first == last:
            return

    dtype = accumulator(out.dtype, x.dtype)
    source, target = reader(x, dtype, axis, mode.reverse), writer(out, dtype, axis, mode.reverse)
    if axis == ALONG_N:
        scan_lines(source, target, heads, x.shape, dtype, mode.exclusive)
    else:
        scan_columns(source, target, heads, x.shape, dtype, mode.exclusive, per_lane)
