"""`spmv`, on a CSR matrix given as its three arrays."""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Product
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import ONE_BY_ONE, Batch, vmap_by
from mmvram_torch.ops.common.checks import check_out, check_shape, kernel_choice, sum_dtype
from mmvram_torch.ops.sparse.csr import (
    check_crow,
    check_terms,
    explain_product,
    has_products,
    plan_parts,
    rows_of,
    vector_shape,
)
from mmvram_torch.ops.sparse.derivatives import PlannedProduct, VectorProduct
from mmvram_torch.ops.sparse.structure import check_layout, check_panels, checked

_ARRAYS = "Index crow, Index col, Tensor values, Tensor x"
_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"
_OPERANDS = "x", "crow", "col", "values"


def _check(call: Call, rank: int = 1, operands: tuple[str, ...] = (*_OPERANDS, "out")) -> Spec:
    check_terms(call.x, call.col, call.values, rank)
    check_crow(call.crow, call.x)
    choice = kernel_choice(call.unit, call.s)
    dtype = sum_dtype(torch.promote_types(call.values.dtype, call.x.dtype), call.out_dtype, call.out)
    check_out(call.out, call.x)
    return Spec(dtype, operands, choice=choice)


def _plan(spec: Spec, backend: Backend) -> Launch:
    types, views = plan_parts(spec.col.dtype, spec.values.dtype, spec.x.dtype, spec.dtype)
    spmv = backend.plan("sparse.spmv.plan_spmv", types, spec.choice)

    def launch(
        shape: Shape, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, out: Tensor | None
    ) -> Tensor:
        result = spec.allocate(x, shape) if out is None else out
        if has_products(backend, x, crow, col, result):
            spmv(crow.contiguous(), col.contiguous(), *views(values, x, result))
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    batch.call_sample()
    inner = torch.broadcast_shapes(*(batch.sample(name).shape[:-1] for name in batch.data))
    operands = {}
    for name in batch.data:
        tensor = batch.whole(name)
        if inner:  # a batch of batches
            tensor = (tensor if tensor.dim() == 3 else tensor.unsqueeze(1).expand(-1, *inner, -1)).flatten(
                0, 1
            )
        operands[name] = tensor
    result = torch.ops.mmvram._spmv(**batch.arguments | operands)
    return result.unflatten(0, (batch.size, *inner)) if inner else result


_SCHEMA = f"spmv({_ARRAYS}, *, {_OPTIONS}) -> Tensor"
SPMV = define(
    Op(
        schema=_SCHEMA,
        tags=Tags.OUT,
        check=_check,
        shape=vector_shape,
        planner=_plan,
        explain=explain_product,
        derivative=VectorProduct,
        vmap=vmap_by(_batched),
    )
)


def _batch_shape(_: Spec, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, __: None) -> Shape:
    """For [batch, nnz] values and [batch, columns] x."""
    check_shape("values", values, (x.shape[0], col.shape[0]))
    return x.shape[0], rows_of(crow)


_SCHEMA = f"_spmv({_ARRAYS}, *, {_OPTIONS}) -> Tensor"
_check_batch = functools.partial(_check, rank=2)
define(
    Op(
        schema=_SCHEMA,
        check=_check_batch,
        shape=_batch_shape,
        planner=_plan,
        explain=explain_product,
        derivative=VectorProduct,
        vmap=vmap_by(_batched),
    )
)


def _check_planned(call: Call) -> Spec:
    check_layout(call)
    return _check(call, operands=(*_OPERANDS, "tiles", "panels"))


def _planned_shape(
    spec: Spec, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, _: Any, panels: Any
) -> Shape:
    check_panels(panels, crow)
    return vector_shape(spec, x, crow, col, values)


def _plan_planned(spec: Spec, backend: Backend) -> Launch:
    """`_spmm` for one vector, without the views that would make a matrix of it."""
    if spec.dtype.is_complex:
        unplanned = _plan(spec, backend)
        return lambda shape, x, crow, col, values, *_: unplanned(shape, x, crow, col, values, None)
    types = Product(spec.col.dtype, spec.values.dtype, spec.x.dtype, spec.dtype)
    multiply = backend.plan("sparse.spmm.plan_times_vector", types, spec.choice)

    def launch(
        shape: Shape, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, tiles: Any, panels: Any
    ) -> Tensor:
        result = spec.allocate(x, shape)
        if has_products(backend, x, crow, col, result):
            crow, col, layout = checked(crow, col, tiles, panels, x.numel())
            multiply(crow, col, values.contiguous(), x.contiguous(), result, layout)
        return result

    return launch


_SCHEMA = f"_planned_spmv({_ARRAYS}, Index? tiles=None, Index? panels=None, *, {_OPTIONS}) -> Tensor"
PLANNED_SPMV = define(
    Op(
        schema=_SCHEMA,
        check=_check_planned,
        shape=_planned_shape,
        planner=_plan_planned,
        explain=explain_product,
        derivative=PlannedProduct,
        vmap=ONE_BY_ONE,
    )
)
