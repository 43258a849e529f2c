"""The ways to describe segments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.interface import SIGNED_OF_SIZE, Segments
from mmvram_torch.dispatch.backends import Backend, backend_for
from mmvram_torch.dispatch.op import Call, Shape, Spec
from mmvram_torch.ops.common import index_values
from mmvram_torch.ops.common.checks import (
    FLAG_TYPES,
    INDEX_TYPES,
    WIDE_UNSIGNED,
    check_count,
    check_tensor,
    check_vector,
    differ,
    is_one,
    resized,
)
from mmvram_torch.ops.common.index_values import PAST_EMPTY

GROUP_ARGUMENTS = "Index? index=None, Index? order=None"
"""With an order, the offsets are places in it."""
NAMES = ("flags", "offsets", "lengths", "ids", "index")
LONGEST = 2**62
"""Stands for the number of elements where there is no data."""


class Descriptor(NamedTuple):
    """Which argument describes a call's segments, and its type. Methods take that tensor as `data`."""

    name: Any
    dtype: torch.dtype
    per_sequence: bool = False
    """Whether they are flags that may differ from sequence to sequence."""
    room: str = "num_segments"
    """What an error calls the number of segments that there is room for."""
    is_ordered: bool = False
    """Whether they are offsets into an `order`."""

    def keywords(self, data: Tensor, order: Tensor | None) -> dict[str, Tensor]:
        """For a call of another op on the same segments."""
        return {self.name: data} if order is None else {self.name: data, "order": order}

    # Sizes. These take symbolic ones too.

    def static_count(self, data: Tensor) -> Any:
        """The number of segments, where the shape alone tells it."""
        if self.name != "offsets":
            return data.numel() if self.name == "lengths" else None
        count = data.numel() - 1
        if type(count) is int and count < 0:
            raise ValueError("offsets must have one entry more than there are segments, got an empty tensor")
        return count

    def check_fits(self, data: Tensor, order: Tensor | None, shape: Shape, dim: int, of: str = "") -> None:
        """For a descriptor of the elements of a tensor of this shape, which an error calls `of`."""
        n = shape[dim] if len(shape) else 1
        if self.name == "offsets":
            self.static_count(data)
            if order is not None and differ(order.shape[0], n):
                check_vector("order", order, n, of or f"the data along dim {dim}")
        elif self.per_sequence:
            flags_shape(data.shape, shape)
        elif self.name != "lengths" and differ(data.shape[0], n):
            check_vector(self.name, data, n, of or f"x along dim {dim}")

    def count_or(self, data: Tensor, num_segments: Any) -> Any:
        """The number of segments in a result, or None if only the values can tell."""
        described = self.static_count(data)
        if num_segments is None:
            return described
        check_count("num_segments", num_segments)
        if isinstance(num_segments, int) and isinstance(described, int):
            self.check_room(num_segments, described)
        return num_segments

    def size_or(self, data: Tensor, order: Tensor | None, size: Any) -> Any:
        """The number of elements in a result, or None if only the values can tell."""
        check_count("size", size)
        if self.static_count(data) is not None and order is None:
            return size
        name, each = (self.name, data) if order is None else ("order", order)
        check_vector(name, each, size, "size")
        return each.shape[0]

    def check_room(self, num_segments: int, count: int) -> None:
        if num_segments < count:
            raise ValueError(
                f"{self.room} must be at least {count}, as {self.name} describes, got {num_segments}"
            )

    # Values. Reading them waits for a GPU.

    def segment_count(self, backend: Backend, data: Tensor) -> int:
        if self.name in ("offsets", "lengths") or data.numel() == 0:
            return self.static_count(data) or 0
        if self.name == "ids":
            return max(backend.plan("segments.indices.plan_last", self.dtype, True)(data), -1) + 1
        if self.name == "index":
            return max(int(data.max()), -1) + 1
        return 1 + int(torch.count_nonzero(as_flags(data)[1:]))

    def extent(self, backend: Backend, data: Tensor) -> int:
        """Where the last segment of offsets or lengths ends."""
        dtype, offsets_of = plan_offsets(backend, self)
        return max(backend.plan("segments.indices.plan_last", dtype, False)(offsets_of(data, None)), 0)

    def check_values(
        self, data: Tensor, n: int, num_segments: int | None = None, order: Tensor | None = None
    ) -> None:
        if order is not None:
            n = len(order)
            index_values.check_permutation("order", order)
        if self.name == "offsets":
            index_values.check_offsets(data, n)
        elif self.name == "lengths":
            index_values.check_lengths(data, n)
        elif self.name == "ids":
            index_values.check_ids(data)
        elif self.name == "index":
            index_values.check_index(data, num_segments, self.room)
        if num_segments is not None:
            self.check_room(num_segments, self.segment_count(backend_for(data.device), data))

    def check_without_data(
        self, backend: Backend, data: Tensor, n: int, num_segments: int | None = None
    ) -> None:
        """With n = 0, the only valid offsets and lengths are zeros."""
        backend.require(
            lambda: (data == 0).all() if n == 0 else data.new_ones((), dtype=torch.bool),
            PAST_EMPTY,
            lambda: self.check_values(data, n, num_segments),
        )

    def check_without_segments(self, backend: Backend, data: Tensor, n: int) -> None:
        """For n > 0 elements and room for no segment."""

        def valid() -> Tensor:
            if self.name == "offsets":
                return (data[0] >= 0) & (data[0] <= min(n, torch.iinfo(data.dtype).max))
            if self.name in ("ids", "index"):
                return (data == -1).all()
            return data.new_full((), self.name == "lengths", dtype=torch.bool)

        backend.require(valid, PAST_EMPTY, lambda: self.check_values(data, n, 0))


def given_descriptors(call: Call) -> list[str]:
    if getattr(call, "order", None) is not None and call.offsets is None:
        raise ValueError("order must come with offsets, which say where each segment lies in it")
    return [name for name in NAMES if getattr(call, name, None) is not None]


def choose(call: Call, beside: Tensor | None = None, per_sequence: bool = False) -> Descriptor:
    """The one descriptor that is given. With `per_sequence`, flags may have any rank."""
    found = given_descriptors(call)
    if len(found) != 1:
        raise ValueError(
            f"give exactly one of flags, offsets, lengths and ids, got {' and '.join(found) or 'none'}; "
            "or else index alone"
        )
    name, data = found[0], getattr(call, found[0])
    check_tensor(name, data, FLAG_TYPES if name == "flags" else INDEX_TYPES, beside)
    if not (per_sequence and name == "flags"):
        check_vector(name, data)
    if (order := getattr(call, "order", None)) is not None:
        check_tensor("order", order, INDEX_TYPES, data)
        check_vector("order", order)
    return Descriptor(name, data.dtype, data.dim() != 1, is_ordered=order is not None)


# An op on segments hands on its data, its descriptor and its order first, as these four expect.


def shape_per_element(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, *_: Any) -> Shape:
    """The `shape` of an op that gives a value for each element."""
    shape = x.shape
    if spec.descriptor is not None:
        spec.descriptor.check_fits(segments, order, shape, spec.dim)
    return shape


def explain_per_element(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, *_: Any) -> None:
    if spec.descriptor is not None:
        spec.descriptor.check_values(segments, x.shape[spec.dim] if x.dim() else 1, None, order)


def shape_per_segment(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, num_segments: Any, *_: Any
) -> Shape:
    """The `shape` of an op that gives a value for each segment."""
    descriptor = spec.descriptor
    count = descriptor.static_count(segments)
    if count is None or order is not None:
        descriptor.check_fits(segments, order, x.shape, spec.dim)
    if num_segments is not None:
        count = descriptor.count_or(segments, num_segments)
    return (count,) if x.ndim == 1 else resized(x, spec.dim, count)


def explain_per_segment(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, num_segments: int | None, *_: Any
) -> None:
    if spec.descriptor is not None:
        spec.descriptor.check_values(segments, x.shape[spec.dim], num_segments, order)


def flag_dtype(dtype: torch.dtype) -> torch.dtype:
    """Only zero or not matters, so kernels need not know the wide unsigned types."""
    return SIGNED_OF_SIZE[dtype.itemsize] if dtype in WIDE_UNSIGNED else dtype


def as_flags(flags: Tensor) -> Tensor:
    return flags.view(flag_dtype(flags.dtype)) if flags.dtype in WIDE_UNSIGNED else flags


def flags_shape(given: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """The shape of flags, with the data's rank. They may stand for its first dimensions, or for its last."""
    ones = [1] * (len(shape) - len(given))
    fitting = [
        padded
        for padded in (
            [(*given, *ones), (*ones, *given)] if ones and not all(map(is_one, given)) else [(*given, *ones)]
        )
        if len(padded) == len(shape)
        and not any(differ(own, size) and not is_one(own) for own, size in zip(padded, shape, strict=True))
    ]
    if not fitting:
        raise ValueError(
            f"flags must have shape {tuple(shape)}, or one that broadcasts to it, got {tuple(given)}"
        )
    if len(fitting) > 1 and all(isinstance(size, int) for size in (*given, *shape)):
        raise ValueError(
            f"flags of shape {tuple(given)} fit both the first and the last dimensions of {tuple(shape)}; "
            f"give them the shape {fitting[0]} or {fitting[1]}"
        )
    return fitting[0]


def aligned_flags(flags: Tensor, shape: Sequence[int]) -> Tensor:
    """Flags for each sequence, as a view of the data's whole shape."""
    return flags if flags.shape == shape else flags.reshape(flags_shape(flags.shape, shape)).expand(shape)


def flags_of_one_line(flags: Tensor, dim: int) -> Tensor:
    """For the sequences laid end to end."""
    marks = (as_flags(flags) != 0).movedim(dim, -1).contiguous()
    marks[..., 0] = True
    return marks.view(-1)


def _as_given(descriptor: Descriptor) -> tuple[Segments, Callable[[Tensor], Tensor]]:
    if descriptor.name != "flags":
        return Segments(descriptor.name, descriptor.dtype), Tensor.contiguous
    return Segments(
        "sequence flags" if descriptor.per_sequence else "flags", flag_dtype(descriptor.dtype)
    ), as_flags


def plan_segments(backend: Backend, descriptor: Descriptor) -> tuple[Segments, Callable[[Tensor], Tensor]]:
    """How a scan or a sum takes these segments, and the function that gives them that form."""
    if descriptor.name != "lengths":
        return _as_given(descriptor)
    dtype, offsets_of = plan_offsets(backend, descriptor)
    return Segments("offsets", dtype), lambda lengths: offsets_of(lengths, None)


def plan_offsets(
    backend: Backend, descriptor: Descriptor
) -> tuple[torch.dtype, Callable[[Tensor, Any], Tensor]]:
    """The offsets' dtype, and `offsets_of(data, count)`. With no `count`, flags and ids wait for a GPU."""
    segments, prepare = _as_given(descriptor)
    convert = None if descriptor.name == "offsets" else backend.plan("reduce.offsets.plan_offsets", segments)

    def offsets_of(data: Tensor, count: int | None) -> Tensor:
        offsets = prepare(data) if convert is None else convert(prepare(data), count)
        spare = 0 if count is None else count + 1 - offsets.numel()
        return torch.cat([offsets, offsets[-1:].expand(spare)]) if spare else offsets

    return descriptor.dtype if convert is None else torch.int64, offsets_of


def plan_boundaries(
    backend: Backend, descriptor: Descriptor
) -> tuple[torch.dtype, Callable[[Tensor, Any], Tensor]]:
    """As `plan_offsets` with no count, for an op that ignores empty segments. It never waits for a GPU."""
    if descriptor.name in ("offsets", "lengths"):
        return plan_offsets(backend, descriptor)
    segments, prepare = _as_given(descriptor)
    boundaries = backend.plan("reduce.offsets.plan_boundaries", segments)
    return torch.int64, lambda data, _: boundaries(prepare(data))
