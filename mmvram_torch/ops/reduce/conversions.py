"""Conversions among flags, offsets, lengths and ids, and each element's position in its segment."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import SUM, VECTOR, ScanMode, Terms, operator_for
from mmvram_kernels.memory import constant
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.by_offsets import Segmented, fill_elements
from mmvram_torch.ops.common.checks import check_vector
from mmvram_torch.ops.common.index_values import run_checked
from mmvram_torch.ops.common.outputs import result_for, size_from_data
from mmvram_torch.ops.common.segments import LONGEST, Descriptor, choose
from mmvram_torch.ops.scan.scan import launch_scan


def _per_segment(name: str, extra: int, convert: Callable[[Descriptor, Tensor], Tensor]) -> None:
    """`convert` takes the offsets to a result that has `extra` more entries than there are segments."""

    @define(name, f"{SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None", syncs=True)
    def conversion(launch: bool, *descriptors: Tensor | None, num_segments: int | None = None) -> Tensor:
        descriptor = choose(*descriptors)
        data, count = descriptor.data, descriptor.count_or(num_segments)
        check_vector(descriptor.name, data)
        if launch:
            return convert(descriptor, _offsets(descriptor, count))
        length = size_from_data(data, "num_segments") if count is None else count + extra
        return data.new_empty(length, dtype=torch.int64)


def _offsets(descriptor: Descriptor, count: int | None) -> Tensor:
    data, backend, results = descriptor.data, backend_for(descriptor.data), []

    def check() -> None:
        descriptor.check_values(LONGEST, count)

    def launch() -> None:
        results.append(descriptor.offsets(backend.launchers, count))
        if descriptor.name in ("offsets", "lengths"):  # which no kernel has checked
            backend.launchers.check_offsets(results[0])

    if len(data) == 0:
        return data.new_zeros((count or 0) + 1, dtype=torch.int64)
    run_checked(backend, check, launch)
    return results[0]


def _lengths(_: Descriptor, offsets: Tensor) -> Tensor:
    result = result_for(True, offsets, (len(offsets) - 1,), torch.int64, None)
    if len(result):
        ends, out = offsets[None, 1:, None], result[None, :, None]
        backend_for(offsets).launchers.finish(ends, out, offsets, "length", None, 0)
    return result


def _per_element(name: str, dtype: torch.dtype, fill: Callable[[Descriptor, Tensor], Any]) -> None:
    @define(name, f"{SEGMENT_ARGUMENTS}, *, SymInt? size=None", syncs=True)
    def conversion(launch: bool, *descriptors: Tensor | None, size: int | None = None) -> Tensor:
        descriptor = choose(*descriptors)
        size = descriptor.size_or(size)
        if size is None:
            size = descriptor.extent() if launch else size_from_data(descriptor.data, "size")
        result = result_for(launch, descriptor.data, (size,), dtype, None)
        if launch:
            fill(descriptor, result)
        return result


def _fill_positions(descriptor: Descriptor | None, out: Tensor) -> None:
    ones = constant(out, 1, torch.int8).expand(out.shape)
    launch_scan(ones, out, 0, descriptor, ScanMode(SUM, exclusive=True), VECTOR)


def _fill_flags(descriptor: Descriptor, out: Tensor) -> None:
    """An exclusive minimum is True, the identity, until it meets a False."""
    false = constant(out, False, torch.bool).expand(out.shape)
    launch_scan(false, out, 0, descriptor, ScanMode(operator_for("min", torch.bool), exclusive=True), VECTOR)


def _fill_ids(descriptor: Descriptor, out: Tensor) -> None:
    data, count = descriptor.data, descriptor.static_count()

    def number_segments(segmented: Segmented) -> None:
        numbers = segmented.temporary(out, 1, 1, torch.int64)
        _fill_positions(None, numbers.view(-1))
        segmented.launchers.expand(Terms("p", p=numbers), out[None, :, None], segmented.offsets, outside=-1)

    if descriptor.name == "ids":  # their running max is a copy, and checks them
        launch_scan(data, out, 0, descriptor, ScanMode(operator_for("max", data.dtype)), VECTOR)
    elif descriptor.name == "flags":
        launch_scan(data[1:].bool(), out[1:], 0, None, ScanMode(), VECTOR)
        out[:1].zero_()
    else:
        fill_elements(out, 0, descriptor, count, number_segments)
        if count == 0:
            out.fill_(-1)


_per_segment("to_offsets", 1, lambda given, offsets: offsets.to(torch.int64, copy=given.name == "offsets"))
_per_segment("to_lengths", 0, _lengths)
_per_element("to_flags", torch.bool, _fill_flags)
_per_element("to_ids", torch.int64, _fill_ids)
_per_element("segment_positions", torch.int64, _fill_positions)
