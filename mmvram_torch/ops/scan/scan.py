"""`scan` and `segmented_scan`."""

from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    SCAN_OPERATORS,
    KernelChoice,
    Launchers,
    Parts,
    ScanMode,
    Segments,
    operator_for,
)
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    REAL_TYPES,
    check_choice,
    check_tensor,
    kernel_choice,
    sum_dtype,
    wanted_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.index_values import run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real, real_target
from mmvram_torch.ops.common.outputs import check_no_overlap, result_for
from mmvram_torch.ops.common.segments import Descriptor, describe

_OPTIONS = (
    f'str op="sum", bool exclusive=False, bool reverse=False, ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}'
)


@define("scan", f"Tensor x, int dim=0, *, {_OPTIONS}", has_out=True)
def scan(
    launch: bool,
    x: Tensor,
    dim: int = 0,
    *,
    descriptors: tuple[Tensor | None, ...] | None = None,
    op: str = "sum",
    exclusive: bool = False,
    reverse: bool = False,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
    out: Tensor | None = None,
) -> Tensor:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim)
    descriptor = None if descriptors is None else describe(x, dim, *descriptors, per_element=True)
    check_choice("op", op, SCAN_OPERATORS)
    choice = kernel_choice(unit, s)
    result = result_for(launch, x, x.shape, _result_dtype(x, op, out_dtype, out), out)
    if launch:
        check_no_overlap(out, {"x": x} if descriptor is None else {"x": x, descriptor.name: descriptor.data})
        if op == "prod" and x.is_complex():
            return result.copy_(complex_products(x, dim, descriptor, exclusive, reverse))
        mode = ScanMode(operator_for(op, x.dtype), exclusive, reverse)
        launch_scan(x, result, dim, descriptor, mode, choice)
    return result


@define("segmented_scan", f"Tensor x, {SEGMENT_ARGUMENTS}, *, int dim=0, {_OPTIONS}", has_out=True)
def segmented_scan(launch: bool, x: Tensor, *descriptors: Tensor | None, **options: object) -> Tensor:
    return scan(launch, x, descriptors=descriptors, **options)  # type: ignore[arg-type]


def _result_dtype(x: Tensor, op: str, out_dtype: torch.dtype | None, out: Tensor | None) -> torch.dtype:
    if op in ("max", "min"):
        check_tensor(f"x, for op={op!r},", x, REAL_TYPES)
        if wanted_dtype(out_dtype, out) in (None, x.dtype):
            return x.dtype
    return sum_dtype(x.dtype, out_dtype, out)


def complex_products(
    x: Tensor, dim: int, descriptor: Descriptor | None, exclusive: bool, reverse: bool
) -> Tensor:
    """The operators take one real number at a time, but a recurrence multiplies complex ones."""
    given = (
        {}
        if descriptor is None
        else {descriptor.name: descriptor.data.reshape(-1) if x.dim() == 0 else descriptor.data}
    )
    factors = torch.atleast_1d(x).to(torch.complex128)
    along = Along(given, factors.shape, dim, x.device, reverse)
    firsts = torch.where(along.continues, 0, torch.ones_like(factors) if exclusive else factors)
    return along.recur(along.previous(factors, 0) if exclusive else factors, firsts).view(x.shape)


def launch_scan(
    x: Tensor, out: Tensor, dim: int, descriptor: Descriptor | None, mode: ScanMode, choice: KernelChoice
) -> None:
    def launch(launchers: Launchers, inputs: Parts, outputs: Parts, segments: Segments | None) -> None:
        launchers.scan(inputs[0], outputs[0], segments, mode, choice)

    run_scanning((as_real(x),), (real_target(out, x.is_complex()),), dim, descriptor, choice, launch)


def run_scanning(
    inputs: Parts,
    outputs: Parts,
    dim: int,
    descriptor: Descriptor | None,
    choice: KernelChoice,
    kernel: Callable[[Launchers, Parts, Parts, Segments | None], None],
) -> None:
    """Calls `kernel` with real tensors of one shape as lanes, and with the segments as a scan takes them."""
    backend, shape = backend_for(inputs[0]), inputs[0].shape
    if inputs[0].numel() == 0:
        if descriptor is not None:
            descriptor.check_without_data(backend, shape[dim])
        return

    def check() -> None:
        if descriptor is not None:
            descriptor.check_values(shape[dim])

    def launch() -> None:
        segments = None if descriptor is None else descriptor.for_kernel(backend.launchers, choice)
        if segments is None or segments.data.dim() == 1:
            lanes = Lanes(dim, *inputs, *outputs)
        else:  # a complex number's parts share a flag
            flags = (
                segments.data.unsqueeze(-1) if segments.data.dim() < len(shape) else segments.data
            ).expand(shape)
            lanes = Lanes(dim, *inputs, *outputs, flags)
            segments = segments._replace(data=lanes.read(flags))
        kernel(backend.launchers, tuple(map(lanes.read, inputs)), tuple(map(lanes.write, outputs)), segments)
        lanes.finish()

    run_checked(backend, check, launch)
