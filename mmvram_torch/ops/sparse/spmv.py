"""`spmv`, on a CSR matrix given as its three arrays."""

import functools

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import KERNEL_ARGUMENTS, Call, Launch, Op, Shape, Spec, Tags
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import check_out, check_shape, kernel_choice, sum_dtype
from mmvram_torch.ops.common.views import result_type
from mmvram_torch.ops.sparse.csr import (
    check_crow,
    check_terms,
    explain_product,
    has_products,
    plan_parts,
    rows_of,
    vector_shape,
)
from mmvram_torch.ops.sparse.derivatives import VectorProduct

_ARRAYS = "Index crow, Index col, Tensor values, Tensor x"
_OPTIONS = f"ScalarType? out_dtype=None, {KERNEL_ARGUMENTS}"


def _check(call: Call, rank: int = 1) -> Spec:
    check_terms(call.x, call.col, call.values, rank)
    check_crow(call.crow, call.x)
    choice = kernel_choice(call.unit, call.s)
    dtype = sum_dtype(torch.promote_types(call.values.dtype, call.x.dtype), call.out_dtype, call.out)
    check_out(call.out, call.x)
    return Spec(dtype, ("x", "crow", "col", "values", "out"), choice=choice)


def _plan(spec: Spec, backend: Backend) -> Launch:
    types, views = plan_parts(spec.col.dtype, spec.values.dtype, spec.x.dtype, spec.dtype)
    are_lines = all(
        each.is_packed_line and not each.dtype.is_complex
        for each in (spec.crow, spec.col, spec.values, spec.x, result_type(spec, spec.x.rank))
    )
    step = backend.plan(
        "sparse.spmm.plan_times_vector" if are_lines else "sparse.spmv.plan_spmv", types, spec.choice
    )

    def launch(
        shape: Shape, x: Tensor, crow: Tensor, col: Tensor, values: Tensor, out: Tensor | None
    ) -> Tensor:
        result = spec.allocate(x, shape) if out is None else out
        if not has_products(backend, x, crow, col, result):
            return result
        if are_lines:
            step(crow, col, None, 0)(values, x, result)
        else:
            step(crow.contiguous(), col.contiguous(), *views(values, x, result))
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
