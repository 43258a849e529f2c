"""`gather`, by which element i is x[gather[i]], or no element for -1."""

from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import View, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.dispatch.op import Call, Shape, Spec
from mmvram_torch.ops.common.checks import INDEX_TYPES, check_tensor, check_vector
from mmvram_torch.ops.common.index_values import check_index
from mmvram_torch.ops.common.segments import shape_per_segment


def check_gather(call: Call) -> None:
    if (gather := getattr(call, "gather", None)) is not None:
        check_tensor("gather", gather, INDEX_TYPES, call.x)
        check_vector("gather", gather)


def elements_shape(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, gather: Any) -> Shape:
    """That of the elements, which the segments must fit."""
    shape, descriptor = list(x.shape), spec.descriptor
    if gather is not None:
        shape[spec.dim] = gather.numel()
    if order is not None or descriptor.name != "offsets":
        descriptor.check_fits(segments, order, shape, spec.dim, "" if gather is None else "gather")
    return shape


def totals_shape(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, num_segments: Any, gather: Any, *_: Any
) -> Shape:
    """`shape_per_segment`, for an op that takes `gather`."""
    if gather is None:
        return shape_per_segment(spec, x, segments, order, num_segments)
    shape = elements_shape(spec, x, segments, order, gather)
    shape[spec.dim] = spec.descriptor.count_or(segments, num_segments)
    return shape


def explain_totals(
    spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, count: int | None, gather: Any, *_: Any
) -> None:
    rows = x.shape[spec.dim]
    spec.descriptor.check_values(segments, rows if gather is None else len(gather), count, order)
    if gather is not None:
        check_index(gather, rows, f"the length of x along dim {spec.dim}", "gather")


def has_elements(
    spec: Spec, backend: Backend, x: Tensor, segments: Tensor, gather: Tensor | None, count: int | None
) -> bool:
    """Whether a kernel has anything to read, for `count` segments. If not, it checks the indices."""
    if x.numel() and count != 0 and (gather is None or gather.numel()):
        return True
    rows = x.shape[spec.dim]
    n = rows if gather is None else gather.numel()
    if n and count == 0:
        spec.descriptor.check_without_segments(backend, segments, n)
    else:
        spec.descriptor.check_without_data(backend, segments, n, count)
    if gather is not None and n:
        backend.require(
            lambda: ((gather >= -1) & (gather.long() < rows)).all(),
            "gather must index x, or be -1",
            lambda: check_index(gather, rows, f"the length of x along dim {spec.dim}", "gather"),
        )
    return False


def gathered(x: View, gather: Tensor | None, order: Tensor | None) -> View:
    """x's elements, in the order of their segments."""
    if gather is None:
        return through(x, order)
    return through(x, gather.contiguous() if order is None else gather.index_select(0, order), pads=True)


def without_skips(gather: Tensor, count: int, **segments: Tensor) -> tuple[Tensor, Tensor]:
    """The order and offsets of the same segments, less the elements that `gather` skips."""
    ids = OPS.to_ids(**segments, size=gather.shape[0])
    return OPS.group(torch.where(gather == -1, -1, ids), count)
