"""`compress`, and its adjoint."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import Route, define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    FLAG_TYPES,
    check_count,
    check_tensor,
    check_vector,
    differ,
    kernel_choice,
    resized,
    wrap_dim,
)
from mmvram_torch.ops.common.segments import as_flags, flag_dtype
from mmvram_torch.ops.common.views import counted, plan_views, result_type
from mmvram_torch.ops.sort.derivatives import Compress, Uncompress


def _check(call: Call) -> Spec:
    check_tensor("x", call.x, DATA_TYPES)
    dim = wrap_dim(call.x, call.dim, allow_scalar=False)
    check_tensor("mask", call.mask, FLAG_TYPES, call.x)
    check_vector("mask", call.mask)
    return Spec(call.x.dtype, ("x", "mask", "size"), dim=dim)


def _check_with_kernel(call: Call) -> Spec:
    spec = _check(call)
    spec.choice = kernel_choice(call.unit, call.s)
    return spec


def _shape(spec: Spec, x: Tensor, mask: Tensor, size: Any) -> Shape:
    shape = list(x.shape)
    if differ(mask.numel(), shape[spec.dim]):
        check_vector("mask", mask, shape[spec.dim], f"x along dim {spec.dim}")
    check_count("size", size)
    shape[spec.dim] = size
    return shape


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, dtype = spec.dim, spec.dtype
    compress = backend.plan(
        "sort.compress.plan_compress", dtype.to_real(), flag_dtype(spec.mask.dtype), spec.choice
    )
    views = plan_views(dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, mask: Tensor, size: int | None) -> Tensor:
        mask = as_flags(mask)
        if x.numel() == 0 or size == 0:
            return x.new_zeros(resized(x, dim, int(torch.count_nonzero(mask))) if size is None else shape)
        if size is None:
            return counted(views, x, dim, spec.allocate, compress, mask)
        source, target = views(x, result := spec.allocate(x, shape))
        compress(target, mask, source)
        return result

    return launch


def _compress_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    x = jagged.unwrap("x", arguments["x"])
    dim = x.as_segments(arguments)["dim"]
    return route(**arguments | {"x": x.values, "mask": x.values_of("mask", arguments["mask"]), "dim": dim})


COMPRESS = define(
    Op(
        schema=f"compress(Tensor x, Index mask, *, int dim=0, SymInt? size=None, {KERNEL_ARGUMENTS})"
        " -> Tensor",
        tags=Tags.SYNCS,
        check=_check_with_kernel,
        shape=_shape,
        planner=_plan,
        derivative=Compress,
        vmap=ALONG_DIM,
        jagged=("x", _compress_jagged),
    )
)


def _adjoint_shape(spec: Spec, x: Tensor, mask: Tensor, _: None) -> Shape:
    return resized(x, spec.dim, mask.shape[0])


def _plan_adjoint(spec: Spec, backend: Backend) -> Launch:
    """x's slices go to the places that the mask keeps, as far as there are any, and zeros elsewhere."""
    uncompress = backend.plan(
        "sort.compress.plan_uncompress", spec.dtype.to_real(), flag_dtype(spec.mask.dtype)
    )
    views = plan_views(spec.dim, spec.x, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, mask: Tensor, _: None) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel() == 0 or result.numel() == 0:
            return result.zero_()
        # Past two dimensions, x's strides could fold the result out of order.
        uncompress(*views(x.contiguous() if x.dim() + x.is_complex() > 2 else x, result), as_flags(mask))
        return result

    return launch


_SCHEMA = "_uncompress(Tensor x, Index mask, *, int dim) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_adjoint_shape,
        planner=_plan_adjoint,
        derivative=Uncompress,
        vmap=ALONG_DIM,
    )
)
