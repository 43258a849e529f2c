"""The paper's pipelines as ops. Each works in an accumulator's type, and converts its result last."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import accumulator
from mmvram_kernels.pipelines import Pipelines
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.common.checks import FLAG_TYPES, check_count
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import resized, result_for, size_from_data
from mmvram_torch.ops.common.segments import as_flags
from mmvram_torch.ops.paper.steps import compress_gather
from mmvram_torch.ops.paper.support import check_along, check_data, check_variant, product_dtype, setting
from mmvram_torch.ops.sparse import csr

_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"


def _working_dtype(source: torch.dtype, result: torch.dtype) -> torch.dtype:
    real = accumulator(result.to_real(), source.to_real())
    return real.to_complex() if source.is_complex else real


def _marks(flags: Tensor) -> Tensor:
    return as_flags(flags).bool()


def _keeping_shape(
    launch: bool,
    x: Tensor,
    work: Callable[[Pipelines, Tensor, Tensor], None],
    *,
    sums: bool = True,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    chosen, dtype = setting(s, unit), product_dtype(x.dtype, out_dtype, sums=sums)
    if not launch:
        return x.new_empty(x.shape, dtype=dtype)
    result = result_for(launch, x, x.shape, _working_dtype(x.dtype, dtype), None)
    chosen.run(x, result, work)
    return result.to(dtype)


@define("paper_scan", f"Tensor x, *, {_OPTIONS}")
def scan(launch: bool, x: Tensor, **options: Any) -> Tensor:
    check_data("x", x)
    return _keeping_shape(launch, x, Pipelines.scan, **options)


@define("paper_diff", f"Tensor x, *, {_OPTIONS}")
def diff(launch: bool, x: Tensor, **options: Any) -> Tensor:
    check_data("x", x)
    return _keeping_shape(launch, x, Pipelines.diff, sums=False, **options)


@define("paper_compress", f"Tensor x, Tensor mask, *, SymInt? size=None, {KERNEL_ARGUMENTS}", syncs=True)
def compress(
    launch: bool,
    x: Tensor,
    mask: Tensor,
    *,
    size: int | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    check_along("mask", mask, FLAG_TYPES, "x", x)
    check_count("size", size)
    chosen = setting(s, unit)
    if launch and len(mask):
        mask_hat = Pipelines(backend_for(x).launchers, *chosen).scan_flags(_marks(mask))
    else:
        mask_hat = mask.new_empty(mask.shape, dtype=torch.int32)
    return compress_gather(launch, x, mask_hat, size=size)


@define("paper_scd", f"Tensor x, Tensor flags, *, {_OPTIONS}", syncs=True)
def scd(
    launch: bool,
    x: Tensor,
    flags: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    check_along("flags", flags, FLAG_TYPES, "x", x)
    chosen, dtype = setting(s, unit), product_dtype(x.dtype, out_dtype)
    if not launch:
        return x.new_empty(resized(x, 0, size_from_data(x)), dtype=dtype)
    if x.numel() == 0:
        return x.new_empty(resized(x, 0, min(len(x), 1) + int(_marks(flags)[1:].sum())), dtype=dtype)
    source, working, results = as_real(x), _working_dtype(x.dtype, dtype), []
    lanes = Lanes(0, source)

    def allocate(length: int) -> Tensor:
        results.append(result_for(launch, x, resized(x, 0, length), working, None))
        return lanes.write(as_real(results[0]))

    pipelines = Pipelines(backend_for(x).launchers, *chosen)
    pipelines.scd(lanes.read(source), _marks(flags), working.to_real(), allocate)
    return results[0].to(dtype)


@define("paper_sscr", f"Tensor x, Tensor flags, *, {_OPTIONS}")
def sscr(launch: bool, x: Tensor, flags: Tensor, **options: Any) -> Tensor:
    check_along("flags", flags, FLAG_TYPES, "x", x)
    return _keeping_shape(launch, x, lambda p, source, out: p.sscr(source, out, _marks(flags)), **options)


@define("paper_block_segmented_scan", f'Tensor x, Tensor flags, *, {_OPTIONS}, str variant="vector"')
def block_segmented_scan(
    launch: bool, x: Tensor, flags: Tensor, *, variant: str = "vector", **options: Any
) -> Tensor:
    check_along("flags", flags, FLAG_TYPES, "x", x)
    check_variant(variant)

    def work(pipelines: Pipelines, source: Tensor, out: Tensor) -> None:
        pipelines.block_segmented_scan(source, out, _marks(flags), variant)

    return _keeping_shape(launch, x, work, **options)


@define("paper_spmv", f"Tensor crow, Tensor col, Tensor values, Tensor x, *, {_OPTIONS}")
def spmv(
    launch: bool,
    crow: Tensor,
    col: Tensor,
    values: Tensor,
    x: Tensor,
    *,
    out_dtype: torch.dtype | None = None,
    unit: str = "auto",
    s: int | None = None,
) -> Tensor:
    csr.check_operands(x, col, values, crow)
    source = torch.promote_types(values.dtype, x.dtype)
    chosen, dtype, shape = setting(s, unit), product_dtype(source, out_dtype), (crow.shape[0] - 1,)
    if not launch:
        return x.new_empty(shape, dtype=dtype)
    result = result_for(launch, x, shape, _working_dtype(source, dtype), None)
    csr.multiply(crow, col, values, x, result, lambda steps, *arrays: Pipelines(steps, *chosen).spmv(*arrays))
    return result.to(dtype)
