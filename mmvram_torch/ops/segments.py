"""The four ways to describe segments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import KernelChoice, Launchers, ScanMode, Segments
from mmvram_torch.backends import Backend
from mmvram_torch.ops import index_values
from mmvram_torch.ops.checks import (
    FLAG_TYPES,
    INDEX_TYPES,
    SIGNED_OF_SIZE,
    WIDE_UNSIGNED,
    check_shape,
    check_tensor,
    check_vector,
)

_NAMES = ("flags", "offsets", "lengths", "ids")


class Descriptor(NamedTuple):
    name: str
    data: Tensor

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
                f"num_segments must be at least {count}, as {self.name} describes, got {num_segments}"
            )

    def check_without_data(self, backend: Backend, n: int, num_segments: int | None = None) -> None:
        """With n = 0, the only valid offsets and lengths are zeros."""
        valid = (self.data == 0).all() if n == 0 else self.data.new_ones((), dtype=torch.bool)
        index_values.assert_on_device(backend, valid, lambda: self.check_values(n, num_segments))

    def segment_count(self) -> int:
        """The number of segments. For flags and ids this waits for the device."""
        if self.name in ("offsets", "lengths") or len(self.data) == 0:
            return self.static_count() or 0
        if self.name == "ids":
            return max(int(self.data[-1]), 0) + 1
        return 1 + int(torch.count_nonzero(as_flags(self.data)[1:]))

    def for_kernel(self, launchers: Launchers, choice: KernelChoice) -> Segments:
        if self.name == "flags":
            return Segments("flags", as_flags(self.data))
        if self.name == "lengths":
            return Segments("offsets", _offsets_of(self.data, launchers, choice))
        return Segments("ids" if self.name == "ids" else "offsets", self.data.contiguous())


def describe(x: Tensor, dim: int, *given: Tensor | None, per_element: bool = False) -> Descriptor:
    """Checks flags, offsets, lengths and ids, in that order. With `per_element`, flags may have x's shape."""
    found = [Descriptor(name, data) for name, data in zip(_NAMES, given, strict=False) if data is not None]
    if len(found) != 1:
        names = " and ".join(descriptor.name for descriptor in found) or "none"
        raise ValueError(f"give exactly one of flags, offsets, lengths and ids, got {names}")
    name, data = found[0]
    check_tensor(name, data, FLAG_TYPES if name == "flags" else INDEX_TYPES, x)
    if name == "flags" and per_element and data.dim() != 1:
        check_shape(name, data, x.shape)
    elif name in ("flags", "ids"):
        check_vector(name, data, x.shape[dim] if x.dim() else 1, f"x along dim {dim}")
    else:
        check_vector(name, data)
    if name == "offsets" and isinstance(data.shape[0], int) and data.shape[0] == 0:
        raise ValueError("offsets must have one entry more than there are segments, got an empty tensor")
    return found[0]


def as_flags(flags: Tensor) -> Tensor:
    """Only zero or not matters, so kernels need not know the wide unsigned types."""
    return flags.view(SIGNED_OF_SIZE[flags.element_size()]) if flags.dtype in WIDE_UNSIGNED else flags


def _offsets_of(lengths: Tensor, launchers: Launchers, choice: KernelChoice) -> Tensor:
    offsets = lengths.new_empty(len(lengths) + 1, dtype=torch.int64)
    offsets[:1].zero_()
    if len(lengths):
        launchers.scan(lengths[None, :, None], offsets[None, 1:, None], None, ScanMode(), choice)
    return offsets
