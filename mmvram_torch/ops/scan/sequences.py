"""Gives the tensors and the segments of a recurrence, or of its adjoint, the form that their steps take."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Segments, View, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.op import Spec, TensorType
from mmvram_torch.ops.common.segments import aligned_flags, as_flags, plan_segments
from mmvram_torch.ops.common.views import plan_views


def plan_sequences(spec: Spec, backend: Backend, rank: int) -> tuple[Segments | None, Callable[..., Any]]:
    """The segments' kind, and `sequences_of(tensors, segments, order)`, for real tensors of one shape."""
    descriptor = spec.descriptor
    kind, prepare = plan_segments(backend, descriptor) if descriptor else (None, None)
    views = plan_views(spec.dim, TensorType(torch.float32, rank, False))

    def sequences_of(
        tensors: Sequence[Tensor], segments: Tensor, order: Tensor | None
    ) -> tuple[Sequence[View], Any]:
        if descriptor and descriptor.per_sequence:
            *sequences, flags = views(*tensors, as_flags(aligned_flags(segments, tensors[0].shape)))
            return sequences, flags.strided()
        return [through(view, order) for view in views(*tensors)], prepare(segments) if prepare else segments

    return kind, sequences_of
