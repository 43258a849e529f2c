"""The four ways to describe segments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import VECTOR, KernelChoice, Launchers, ScanMode, Segments, Unsized
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend, backend_for
from mmvram_torch.ops.common import index_values
from mmvram_torch.ops.common.checks import (
    FLAG_TYPES,
    INDEX_TYPES,
    SIGNED_OF_SIZE,
    WIDE_UNSIGNED,
    check_count,
    check_shape,
    check_tensor,
    check_vector,
)

NAMES = ("flags", "offsets", "lengths", "ids")
LONGEST = 2**62
"""Stands for the number of elements where there is no data."""


class Descriptor(NamedTuple):
    name: str
    data: Tensor
    room: str = "num_segments"
    """What an error calls the number of segments that there is room for."""

    def static_count(self) -> Any:
        """The number of segments, where the shape alone tells it."""
        if self.name == "offsets":
            return self.data.shape[0] - 1
        return self.data.shape[0] if self.name == "lengths" else None

    def check_values(self, n: int, num_segments: int | None = None) -> None:
        if self.name == "offsets":
            index_values.check_offsets(self.data, n)
        elif self.name == "lengths":
            index_values.check_lengths(self.data, n)
        elif self.name == "ids":
            index_values.check_sorted_from_zero("ids", self.data)
        if num_segments is not None:
            self.check_room(num_segments, self.segment_count())

    def check_room(self, num_segments: int, count: int) -> None:
        if num_segments < count:
            raise ValueError(
                f"{self.room} must be at least {count}, as {self.name} describes, got {num_segments}"
            )

    def count_or(self, num_segments: Any) -> Any:
        """The number of segments in a result, or None if only the values can tell."""
        check_count("num_segments", num_segments)
        described = self.static_count()
        if isinstance(num_segments, int) and isinstance(described, int):
            self.check_room(num_segments, described)
        return described if num_segments is None else num_segments

    def size_or(self, size: Any) -> Any:
        """The number of elements in a result, or None if only the values can tell."""
        check_count("size", size)
        if self.name in ("offsets", "lengths"):
            return size
        check_vector(self.name, self.data, size, "size")
        return self.data.shape[0]

    def check_without_data(self, backend: Backend, n: int, num_segments: int | None = None) -> None:
        """With n = 0, the only valid offsets and lengths are zeros."""
        valid = (self.data == 0).all() if n == 0 else self.data.new_ones((), dtype=torch.bool)
        index_values.assert_on_device(backend, valid, lambda: self.check_values(n, num_segments))

    def describes_nothing(self, n: int) -> Tensor:
        """Whether it is valid for n > 0 elements and no segments, as a tensor."""
        if self.name == "offsets":
            return (self.data[0] >= 0) & (self.data[0] <= min(n, torch.iinfo(self.data.dtype).max))
        return self.data.new_full((), self.name == "lengths", dtype=torch.bool)

    def segment_count(self) -> int:
        """The number of segments. For flags and ids this waits for the device."""
        if self.name in ("offsets", "lengths") or len(self.data) == 0:
            return self.static_count() or 0
        if self.name == "ids":
            return max(backend_for(self.data).launchers.last_of(self.data), 0) + 1
        return 1 + int(torch.count_nonzero(as_flags(self.data)[1:]))

    def for_kernel(self, launchers: Launchers, choice: KernelChoice) -> Segments:
        if self.name == "flags":
            return Segments("flags", as_flags(self.data))
        if self.name == "lengths":
            return Segments("offsets", _offsets_of(self.data, launchers, choice))
        return Segments("ids" if self.name == "ids" else "offsets", self.data.contiguous())

    def extent(self) -> int:
        """How many elements it describes. For offsets and lengths this waits for the device."""
        if self.name in ("flags", "ids"):
            return len(self.data)
        launchers = backend_for(self.data).launchers
        return max(launchers.last_of(self.offsets(launchers, None)), 0)

    def offsets(self, launchers: Launchers, count: int | None) -> Tensor:
        """With `count` segments, or else as many as there are, which may wait for the device."""
        segments = self.for_kernel(launchers, VECTOR)
        if segments.kind == "offsets":
            spare = 0 if count is None else count + 1 - len(segments.data)
            return torch.cat([segments.data, segments.data[-1:].expand(spare)]) if spare else segments.data
        results = []

        def allocate(length: int) -> Tensor:
            results.append(empty(self.data, (length,), torch.int64))
            return results[0]

        count = self.segment_count() if count is None and self.name == "ids" else count
        launchers.offsets_of(
            segments, Unsized(torch.int64, allocate) if count is None else allocate(count + 1)
        )
        return results[0]

    def boundaries(self, backend: Backend) -> Tensor:
        """Offsets for an op that ignores empty segments. They never wait for the device."""
        if self.name == "flags":
            return self.offsets(backend.launchers, None if backend.on_host else len(self.data))
        if self.name != "ids" or (backend.on_host and self.segment_count() <= len(self.data)):
            return self.offsets(backend.launchers, None)
        return Descriptor("flags", torch.ops.mmvram.to_flags(ids=self.data)).boundaries(backend)


def choose(*given: Tensor | None, beside: Tensor | None = None) -> Descriptor:
    """The one of flags, offsets, lengths and ids, in that order, that is given."""
    found = [Descriptor(name, data) for name, data in zip(NAMES, given, strict=False) if data is not None]
    if len(found) != 1:
        names = " and ".join(descriptor.name for descriptor in found) or "none"
        raise ValueError(f"give exactly one of flags, offsets, lengths and ids, got {names}")
    name, data, _ = found[0]
    check_tensor(name, data, FLAG_TYPES if name == "flags" else INDEX_TYPES, beside)
    if name != "flags":
        check_vector(name, data)
    if name == "offsets" and isinstance(data.shape[0], int) and data.shape[0] == 0:
        raise ValueError("offsets must have one entry more than there are segments, got an empty tensor")
    return found[0]


def describe(x: Tensor, dim: int, *given: Tensor | None, per_element: bool = False) -> Descriptor:
    """`choose`, for the elements of x. With `per_element`, flags may have x's shape."""
    name, data, _ = descriptor = choose(*given, beside=x)
    if name == "flags" and per_element and data.dim() != 1:
        check_shape(name, data, x.shape)
    elif name in ("flags", "ids"):
        check_vector(name, data, x.shape[dim] if x.dim() else 1, f"x along dim {dim}")
    return descriptor


def as_flags(flags: Tensor) -> Tensor:
    """Only zero or not matters, so kernels need not know the wide unsigned types."""
    return flags.view(SIGNED_OF_SIZE[flags.element_size()]) if flags.dtype in WIDE_UNSIGNED else flags


def _offsets_of(lengths: Tensor, launchers: Launchers, choice: KernelChoice) -> Tensor:
    offsets = lengths.new_empty(len(lengths) + 1, dtype=torch.int64)
    offsets[:1].zero_()
    if len(lengths):
        launchers.scan(lengths[None, :, None], offsets[None, 1:, None], None, ScanMode(), choice)
    return offsets
