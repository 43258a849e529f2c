"""Offsets from flags, lengths or ids: each segment's length, and then their scan."""

import torch
from torch import Tensor

from mmvram_kernels.gpu.reduce.reduce import plan_sum
from mmvram_kernels.gpu.runtime.launch import Gpu
from mmvram_kernels.gpu.scan.scan import plan_carry_scan, plan_scan
from mmvram_kernels.gpu.segments import ids
from mmvram_kernels.gpu.segments.indices import plan_last
from mmvram_kernels.gpu.tile import tiles
from mmvram_kernels.interface import SUM, VECTOR, ScanMode, Segments, Step, View, operator_for, view_of
from mmvram_kernels.memory import repeated


def plan_offsets(gpu: Gpu, segments: Segments) -> Step:
    if segments.kind == "lengths":
        return _plan_from_lengths(gpu, segments.dtype)
    add_up = plan_sum(gpu, torch.int8, torch.int64, segments, VECTOR)
    last_of = plan_last(gpu, segments.dtype, True)
    scan = plan_carry_scan(gpu, torch.int64, SUM, is_segmented=False)
    find_covered = ids.plan_covered(gpu)

    def offsets_of(data: Tensor, count: int | None) -> Tensor:
        results = []

        def lengths_for(count: int) -> View:
            results.append(data.new_empty(count + 1, dtype=torch.int64))
            return view_of(results[0][1:])

        if count is None and segments.kind == "ids":
            count = max(last_of(data), -1) + 1
        add_up(
            lengths_for if count is None else lengths_for(count),
            data,
            repeated(data, 1, torch.int8, len(data)),
        )
        if segments.kind == "ids":
            find_covered(data, results[0], None)
        else:
            results[0][:1].zero_()
        scan(tiles.strided(view_of(results[0])), None, 1, len(results[0]), 1)
        return results[0]

    return offsets_of


def _plan_from_lengths(gpu: Gpu, dtype: torch.dtype) -> Step:
    scan = plan_scan(gpu, dtype, torch.int64, None, ScanMode(), VECTOR)

    def offsets_of(lengths: Tensor, _: int | None) -> Tensor:
        offsets = lengths.new_empty(len(lengths) + 1, dtype=torch.int64)
        offsets[:1].zero_()
        if len(lengths):
            scan(view_of(lengths), view_of(offsets[1:]), None)
        return offsets

    return offsets_of


def plan_boundaries(gpu: Gpu, segments: Segments) -> Step:
    """There is room for as many segments as elements, since counting them would wait for the device."""
    offsets_of = plan_offsets(gpu, segments if segments.kind == "flags" else Segments("flags", torch.bool))
    if segments.kind == "flags":
        return lambda flags: offsets_of(flags, len(flags))
    # An exclusive minimum is True, the identity, until it meets a False.
    mode = ScanMode(operator_for("min", torch.bool), exclusive=True)
    mark_heads = plan_scan(gpu, torch.bool, torch.bool, segments, mode, VECTOR)

    find_covered = ids.plan_covered(gpu)

    def boundaries(data: Tensor) -> Tensor:
        flags = torch.empty_like(data, dtype=torch.bool)
        ends = data.new_empty(2, dtype=torch.int64)
        mark_heads(repeated(data, False, torch.bool, len(data)), view_of(flags), data)
        find_covered(data, ends, ends[1:])
        return offsets_of(flags, len(flags)).clamp_(ends[0], ends[1])

    return boundaries
