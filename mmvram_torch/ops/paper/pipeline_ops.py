"""The paper's pipelines as ops. Each works in an accumulator's type, and converts its result last."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import View, accumulator
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Op, Shape, Spec, Tags, same_shape
from mmvram_torch.ops.common.batching import ALONG_FIRST, ONE_BY_ONE
from mmvram_torch.ops.common.checks import FLAG_TYPES, resized
from mmvram_torch.ops.common.segments import as_flags
from mmvram_torch.ops.common.views import counted, fold
from mmvram_torch.ops.paper.derivatives import WholeDiff, WholeScan
from mmvram_torch.ops.paper.pipelines import Pipelines
from mmvram_torch.ops.paper.steps import compress_gather, compressed_shape
from mmvram_torch.ops.paper.support import (
    check_along,
    check_data,
    on_sequences,
    paper_spec,
    product_dtype,
    shape_beside,
    with_pipelines,
)
from mmvram_torch.ops.reduce.row_derivatives import Sum
from mmvram_torch.ops.sort.derivatives import Compress
from mmvram_torch.ops.sparse import csr
from mmvram_torch.ops.sparse.derivatives import VectorProduct

_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"


def _working_dtype(source: torch.dtype, result: torch.dtype) -> torch.dtype:
    real = accumulator(result.to_real(), source.to_real())
    return real.to_complex() if source.is_complex else real


def _marks(flags: Tensor) -> Tensor:
    return as_flags(flags).bool()


def _check(call: Call, sums: bool = True) -> Spec:
    flagged = hasattr(call, "flags")
    if flagged:
        check_along("flags", call.flags, FLAG_TYPES, "x", call.x)
    else:
        check_data("x", call.x)
    return paper_spec(call, product_dtype(call.x.dtype, call.out_dtype, sums=sums), "x", *["flags"] * flagged)


def _define_keeping_shape(
    schema: str, pipeline: Callable[..., None], derivative: type, sums: bool = True
) -> None:
    """`pipeline` is a method of `Pipelines`, which takes x, `out`, and any flags and variant."""

    @with_pipelines
    def planner(spec: Spec, steps: Pipelines, shape: Shape, x: Tensor, *flags: Tensor) -> Tensor:
        result = empty(x, shape, _working_dtype(x.dtype, spec.dtype))
        variant = [spec.variant] if hasattr(spec, "variant") else []
        return on_sequences(functools.partial(pipeline, steps), x, result, *map(_marks, flags), *variant).to(
            spec.dtype
        )

    check = functools.partial(_check, sums=sums)
    shape = shape_beside if "flags" in schema else same_shape
    define(
        Op(
            schema=f"{schema} -> Tensor",
            check=check,
            shape=shape,
            planner=planner,
            derivative=derivative,
            vmap=ALONG_FIRST,
        )
    )


_define_keeping_shape(f"paper_scan(Tensor x, *, {_OPTIONS})", Pipelines.scan, WholeScan)
_define_keeping_shape(f"paper_diff(Tensor x, *, {_OPTIONS})", Pipelines.diff, WholeDiff, sums=False)
_define_keeping_shape(f"paper_sscr(Tensor x, Index flags, *, {_OPTIONS})", Pipelines.sscr, WholeScan)
_define_keeping_shape(
    f'paper_block_segmented_scan(Tensor x, Index flags, *, {_OPTIONS}, str variant="vector")',
    Pipelines.block_segmented_scan,
    WholeScan,
)


def _check_compress(call: Call) -> Spec:
    check_along("mask", call.mask, FLAG_TYPES, "x", call.x)
    return paper_spec(call, call.x.dtype, "x", "mask", "size")


@with_pipelines
def _compress(
    spec: Spec, steps: Pipelines, shape: Shape, x: Tensor, mask: Tensor, size: int | None
) -> Tensor:
    return compress_gather(spec, steps, shape, x, steps.scan_flags(_marks(mask)) if len(mask) else mask, size)


_SCHEMA = f"paper_compress(Tensor x, Index mask, *, SymInt? size=None, {KERNEL_ARGUMENTS}) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        tags=Tags.SYNCS,
        check=_check_compress,
        shape=compressed_shape,
        planner=_compress,
        derivative=Compress,
        vmap=ALONG_FIRST,
    )
)


def _scd_shape(spec: Spec, x: Tensor, flags: Tensor) -> Shape:
    return compressed_shape(spec, x, flags, None)


@with_pipelines
def _scd(spec: Spec, steps: Pipelines, _: Shape, x: Tensor, flags: Tensor) -> Tensor:
    if x.numel() == 0:
        return x.new_empty(resized(x, 0, min(len(x), 1) + int(_marks(flags)[1:].sum())), dtype=spec.dtype)
    working = _working_dtype(x.dtype, spec.dtype)

    def scd(allocate: Any, source: View) -> None:
        steps.scd(
            source.strided(), _marks(flags), working.to_real(), lambda length: allocate(length).strided()
        )

    return counted(functools.partial(fold, 0), x, 0, functools.partial(empty, dtype=working), scd).to(
        spec.dtype
    )


_SCHEMA = f"paper_scd(Tensor x, Index flags, *, {_OPTIONS}) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        tags=Tags.SYNCS,
        check=_check,
        shape=_scd_shape,
        planner=_scd,
        derivative=Sum,
        vmap=ALONG_FIRST,
    )
)


def _check_spmv(call: Call) -> Spec:
    csr.check_terms(call.x, call.col, call.values)
    csr.check_crow(call.crow, call.x)
    dtype = product_dtype(torch.promote_types(call.values.dtype, call.x.dtype), call.out_dtype)
    return paper_spec(call, dtype, "x", "crow", "col", "values")


@with_pipelines
def _spmv(
    spec: Spec, steps: Pipelines, shape: Shape, x: Tensor, crow: Tensor, col: Tensor, values: Tensor
) -> Tensor:
    result = empty(x, shape, _working_dtype(torch.promote_types(values.dtype, x.dtype), spec.dtype))
    if csr.has_products(steps.backend, x, crow, col, result):
        types, views = csr.plan_parts(col.dtype, values.dtype, x.dtype, result.dtype)
        stored, vector, target = views(values, x, result)
        steps.spmv(types, crow, col, stored, vector, target.strided())
    return result.to(spec.dtype)


_SCHEMA = f"paper_spmv(Index crow, Index col, Tensor values, Tensor x, *, {_OPTIONS}) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check_spmv,
        shape=csr.vector_shape,
        planner=_spmv,
        explain=csr.explain_product,
        derivative=VectorProduct,
        vmap=ONE_BY_ONE,
    )
)
