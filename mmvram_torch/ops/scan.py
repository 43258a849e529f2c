"""`scan` and `segmented_scan`."""

import torch
from torch import Tensor

from mmvram_kernels.interface import SCAN_OPERATORS, KernelChoice, ScanMode
from mmvram_torch.backends import backend_for
from mmvram_torch.ops.checks import DATA_TYPES, check_tensor, kernel_choice, sum_dtype, wrap_dim
from mmvram_torch.ops.index_values import run_checked
from mmvram_torch.ops.lanes import Lanes, as_real, real_target
from mmvram_torch.ops.library import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.outputs import check_no_overlap, result_for
from mmvram_torch.ops.segments import Descriptor, describe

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
    if op not in SCAN_OPERATORS:
        raise ValueError(f"op must be one of {SCAN_OPERATORS}, got {op!r}")
    choice = kernel_choice(unit, s)
    result = result_for(launch, x, x.shape, sum_dtype(x.dtype, out_dtype, out), out)
    if launch:
        check_no_overlap(out, {"x": x} if descriptor is None else {"x": x, descriptor.name: descriptor.data})
        _launch(x, result, dim, descriptor, ScanMode(op, exclusive, reverse), choice)
    return result


@define("segmented_scan", f"Tensor x, {SEGMENT_ARGUMENTS}, *, int dim=0, {_OPTIONS}", has_out=True)
def segmented_scan(launch: bool, x: Tensor, *descriptors: Tensor | None, **options: object) -> Tensor:
    return scan(launch, x, descriptors=descriptors, **options)  # type: ignore[arg-type]


def _launch(
    x: Tensor, out: Tensor, dim: int, descriptor: Descriptor | None, mode: ScanMode, choice: KernelChoice
) -> None:
    backend = backend_for(x)
    source, target = as_real(x), real_target(out, x.is_complex())
    n = source.shape[dim]
    if x.numel() == 0:
        if descriptor is not None:
            descriptor.check_without_data(backend, n)
        return

    def check() -> None:
        if descriptor is not None:
            descriptor.check_values(n)

    def launch() -> None:
        segments = None if descriptor is None else descriptor.for_kernel(backend.launchers, choice)
        if segments is None or segments.data.dim() == 1:
            lanes = Lanes(dim, source, target)
        else:
            flags = (segments.data.unsqueeze(-1) if x.is_complex() else segments.data).expand(source.shape)
            lanes = Lanes(dim, source, target, flags)
            segments = segments._replace(data=lanes.read(flags))
        backend.launchers.scan(lanes.read(source), lanes.write(target), segments, mode, choice)
        lanes.finish()

    run_checked(backend, check, launch)
