"""`segmented_sum`."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import Destination, KernelChoice, Unsized
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, kernel_choice, sum_dtype, wrap_dim
from mmvram_torch.ops.common.index_values import run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real, real_target
from mmvram_torch.ops.common.outputs import check_no_overlap, resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import Descriptor, describe


@define(
    "segmented_sum",
    f"Tensor x, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, int dim=0, ScalarType? out_dtype=None, "
    + KERNEL_ARGUMENTS,
    has_out=True,
    syncs=True,
)
def segmented_sum(
    launch: bool,
    x: Tensor,
    *descriptors: Tensor | None,
    num_segments: int | None = None,
    dim: int = 0,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    out: Tensor | None = None,
) -> Tensor:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim, allow_scalar=False)
    descriptor = describe(x, dim, *descriptors)
    choice = kernel_choice(unit, s)
    dtype = sum_dtype(x.dtype, out_dtype, out)
    count = descriptor.count_or(num_segments)

    def allocate(length: int) -> Tensor:
        return result_for(launch, x, resized(x, dim, length), dtype, out)

    if out is not None:
        check_tensor("out", out, DATA_TYPES, x)
    if not launch:
        if count is None and out is not None and out.dim() == x.dim():
            count = out.shape[dim]
        return allocate(size_from_data(x, "num_segments") if count is None else count)
    if out is not None:
        check_no_overlap(out, {"x": x, descriptor.name: descriptor.data})
        count = descriptor.segment_count() if count is None else count
    return _launch(x, dim, descriptor, count, dtype, allocate, choice)


def _launch(
    x: Tensor,
    dim: int,
    descriptor: Descriptor,
    count: int | None,
    dtype: torch.dtype,
    allocate: Callable[[int], Tensor],
    choice: KernelChoice,
) -> Tensor:
    backend = backend_for(x)
    source, n = as_real(x), x.shape[dim]
    if count is None and (descriptor.name == "ids" or x.numel() == 0):
        count = descriptor.segment_count()
    if x.numel() == 0:
        descriptor.check_without_data(backend, n, count)
        return allocate(count or 0).zero_()

    # Only flags get here without a count: the back end tallies them anyway, so it allocates.
    results = [] if count is None else [allocate(count)]
    target = real_target(results[0], x.is_complex()) if results else None
    lanes = Lanes(dim, source, target)

    def allocate_counted(length: int) -> Tensor:
        results.append(allocate(length))
        return lanes.write(real_target(results[0], x.is_complex()))

    def launch() -> None:
        destination: Destination = Unsized(dtype.to_real(), allocate_counted)
        if target is not None:
            destination = lanes.write(target)
            described = descriptor.static_count()
            if described is not None and described != count:
                destination[:, described:].zero_()
                destination = destination[:, :described]
        segments = descriptor.for_kernel(backend.launchers, choice)
        backend.launchers.segmented_sum(lanes.read(source), destination, segments, choice)
        lanes.finish()

    run_checked(backend, lambda: descriptor.check_values(n, count), launch)
    return results[0]
