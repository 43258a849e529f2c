"""`segmented_reduce`, and the backward of its max and min in two passes."""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import SUM, KernelChoice, Terms, accumulator, operator_for, position_dtype
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.by_offsets import Segmented, fill_elements
from mmvram_torch.ops.common.checks import (
    COMPLEXES,
    DATA_TYPES,
    FLOATS,
    REAL_TYPES,
    check_choice,
    check_shape,
    check_tensor,
    kernel_choice,
    sum_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.index_values import assert_on_device, run_checked
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import Descriptor, describe
from mmvram_torch.ops.scan.scan import complex_products

_TAKES = {
    **dict.fromkeys(("sum", "prod"), DATA_TYPES),
    "mean": FLOATS | COMPLEXES,
    **dict.fromkeys(("min", "max", "argmin", "argmax"), REAL_TYPES),
    "logsumexp": FLOATS,
}
REDUCTIONS = tuple(_TAKES)


@define(
    "segmented_reduce",
    f"Tensor x, str reduce, {SEGMENT_ARGUMENTS}, *, SymInt? num_segments=None, int dim=0, "
    f"Scalar? empty=None, {KERNEL_ARGUMENTS}",
    syncs=True,
)
def segmented_reduce(
    launch: bool,
    x: Tensor,
    reduce: str,
    *descriptors: Tensor | None,
    num_segments: int | None = None,
    dim: int = 0,
    empty: Any = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    check_choice("reduce", reduce, REDUCTIONS)
    check_tensor("x", x, DATA_TYPES)
    check_tensor(f"x, for reduce={reduce!r},", x, _TAKES[reduce])
    dim = wrap_dim(x, dim, allow_scalar=False)
    descriptor, choice = describe(x, dim, *descriptors), kernel_choice(unit, s)
    count, n = descriptor.count_or(num_segments), x.shape[dim]
    dtype = torch.int64 if reduce.startswith("arg") else x.dtype
    dtype = sum_dtype(dtype, None, None) if reduce in ("sum", "prod") else dtype
    empty = _checked_empty(empty, dtype)
    if not launch:
        return x.new_empty(
            resized(x, dim, size_from_data(x, "num_segments") if count is None else count), dtype=dtype
        )

    backend, results = backend_for(x), []

    def check() -> None:
        descriptor.check_values(n, count)

    def launch_kernels() -> None:
        segmented = Segmented(backend.launchers, descriptor.offsets(backend.launchers, count))
        results.append(result_for(launch, x, resized(x, dim, len(segmented.offsets) - 1), dtype, None))
        (_reduce_complex if x.is_complex() else _reduce)(segmented, x, results[0], dim, reduce, empty, choice)

    if x.numel() and count != 0:
        run_checked(backend, check, launch_kernels)
        return results[0]
    if x.numel():
        assert_on_device(backend, descriptor.describes_nothing(n), check)
    else:
        descriptor.check_without_data(backend, n, count)
    shape = resized(x, dim, descriptor.segment_count() if count is None else count)
    return x.new_full(shape, _default_empty(reduce, x.dtype, n) if empty is None else empty, dtype=dtype)


def _checked_empty(empty: Any, dtype: torch.dtype) -> Any:
    if not isinstance(empty, int | float | complex) or dtype.is_complex:  # None, or symbolic
        return empty
    if isinstance(empty, complex):
        raise TypeError(f"empty must be real, like the result, got {empty}")
    if dtype.is_floating_point:
        fits = not math.isfinite(empty) or abs(empty) <= torch.finfo(dtype).max
    else:
        lowest, highest = (operator_for(name, dtype).identity for name in ("max", "min"))
        fits = lowest <= empty <= highest and empty == int(empty)
    if not fits:
        raise ValueError(f"empty must be a value of the result's type, {dtype}, got {empty}")
    return float(empty) if dtype.is_floating_point else int(empty)


def _default_empty(reduce: str, dtype: torch.dtype, n: int) -> float:
    special = {"mean": math.nan, "logsumexp": -math.inf, "argmin": n, "argmax": n}
    return special[reduce] if reduce in special else operator_for(reduce, dtype).identity


def _reduce(
    segmented: Segmented, x: Tensor, result: Tensor, dim: int, reduce: str, empty: Any, choice: KernelChoice
) -> None:
    lanes, (launchers, offsets), n = Lanes(dim, x, result), segmented, x.shape[dim]
    source, out = lanes.read(x), lanes.write(result)
    filler = _default_empty(reduce, x.dtype, n) if empty is None else empty
    if reduce == "mean":
        wide = accumulator(out.dtype)
        sums = out if wide == out.dtype else segmented.temporary(x, out.shape[0], out.shape[2], wide)
        launchers.reduce(Terms("x", source), sums, offsets, SUM, choice)
        launchers.finish(sums, out, offsets, "total / length", None, filler)
    elif reduce == "logsumexp":
        peaks = segmented.total(Terms("x", source), "max")
        sums = segmented.total(Terms("exp(x - p)", source, p=peaks))
        launchers.finish(sums, out, offsets, "p + log(total)", peaks, filler)
    elif reduce.startswith("arg"):
        extremes = segmented.total(Terms("x", source), reduce.removeprefix("arg"))
        positions = Terms("position if tie", source, p=extremes)
        launchers.reduce(positions, out, offsets, operator_for("min", position_dtype(n)), choice)
        launchers.finish(out, out, offsets, "total", None, filler)
    else:
        launchers.reduce(Terms("x", source), out, offsets, operator_for(reduce, x.dtype), choice)
        if empty is not None:
            launchers.finish(out, out, offsets, "total", None, filler)


def _reduce_complex(
    segmented: Segmented, x: Tensor, result: Tensor, dim: int, reduce: str, empty: Any, choice: KernelChoice
) -> None:
    offsets = segmented.offsets
    if reduce == "prod":
        products = complex_products(x, dim, Descriptor("offsets", offsets), exclusive=False, reverse=False)
        result.copy_(products.index_select(dim, (offsets[1:] - 1).clamp(0, x.shape[dim] - 1)))
        empty = 1 if empty is None else empty
    else:
        _reduce(segmented, as_real(x), as_real(result), dim, reduce, None, choice)
    if empty is not None:
        result.movedim(dim, -1).masked_fill_(offsets[1:] == offsets[:-1], empty)


@define("_extreme_backward", f"Tensor x, Tensor extremes, Tensor grad, {SEGMENT_ARGUMENTS}, *, int dim=0")
def extreme_backward(
    launch: bool, x: Tensor, extremes: Tensor, grad: Tensor, *descriptors: Tensor | None, dim: int = 0
) -> Tensor:
    """Shares each segment's gradient among the elements that equal its extreme."""
    for name, tensor in {"x": x, "extremes": extremes, "grad": grad}.items():
        check_tensor(name, tensor, FLOATS, x)
    dim = wrap_dim(x, dim, allow_scalar=False)
    check_shape("extremes", extremes, resized(x, dim, grad.shape[dim]))
    check_shape("grad", grad, extremes.shape)
    descriptor, result = describe(x, dim, *descriptors), result_for(launch, x, x.shape, x.dtype, None)

    def work(segmented: Segmented) -> None:
        lanes = Lanes(dim, x, extremes, grad, result)
        source, p = lanes.read(x), lanes.read(extremes)
        ties = segmented.total(Terms("1 if tie", source, p=p))
        shares = torch.div(lanes.read(grad), ties, out=ties)
        segmented.expand(Terms("q if tie", source, p=p, q=shares), lanes.write(result))

    return (
        fill_elements(result, dim, descriptor, descriptor.count_or(grad.shape[dim]), work)
        if launch
        else result
    )
