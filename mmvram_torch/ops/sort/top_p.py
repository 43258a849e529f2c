"""`top_p`."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import Batch, vmap_by
from mmvram_torch.ops.common.checks import FLOATS, INDEX_TYPES, check_tensor, differ, is_one, wrap_dim
from mmvram_torch.ops.sort.derivatives import TopP
from mmvram_torch.ops.sort.ranking import check_sortable


def _check(call: Call) -> Spec:
    check_tensor("logits", call.logits, FLOATS)
    wrap_dim(call.logits, -1, allow_scalar=False, name="logits")
    if isinstance(call.p, Tensor):
        check_tensor("p", call.p, FLOATS, call.logits)
    if isinstance(call.k, Tensor):
        check_tensor("k", call.k, INDEX_TYPES, call.logits)
    return Spec(call.logits.dtype, ("logits", "p", "k"))


def _row_shape(name: str, values: Any, logits: Any) -> tuple[Any, ...]:
    """That of a value for each row, with the rows' rank. It may come with a last dimension of 1."""
    rows = tuple(logits.shape[:-1])
    shape = tuple(values.shape)
    if len(shape) == len(rows) + 1 and is_one(shape[-1]):
        shape = shape[:-1]
    shape = (*[1] * (len(rows) - len(shape)), *shape)
    if len(shape) > len(rows) or any(
        differ(own, size) and not is_one(own) for own, size in zip(shape, rows, strict=True)
    ):
        raise ValueError(
            f"{name} must broadcast to a value for each row, {rows}, got shape {tuple(values.shape)}"
        )
    return shape


def _shape(_: Spec, logits: Tensor, p: Tensor, k: Tensor | None) -> Shape:
    check_sortable("logits", logits.shape[-1])
    _row_shape("p", p, logits)
    if k is not None:
        _row_shape("k", k, logits)
    return logits.shape


def _check_numbers(p: Any, k: Any) -> None:
    if isinstance(p, float | int) and not 0 <= p <= 1:
        raise ValueError(f"p must be in [0, 1], got {p}")
    if isinstance(k, int) and k < 0:
        raise ValueError(f"k must not be negative, got {k}")


def _shape_for_numbers(_: Spec, logits: Tensor, p: float, k: int | None) -> Shape:
    check_sortable("logits", logits.shape[-1])
    _check_numbers(p, k)
    return logits.shape


def _explain(_: Spec, logits: Tensor, p: Tensor, k: Tensor | None) -> None:
    if (outside := p[~((p >= 0) & (p <= 1))]).numel():
        raise ValueError(f"p must be in [0, 1], got {float(outside[0])}")
    if k is not None and (k < 0).any():
        raise ValueError(f"k must not be negative, got {int(k.min())}")


def _plan(spec: Spec, backend: Backend) -> Launch:
    top_p = backend.plan("sort.top_p.plan_top_p", spec.dtype)

    def by_row(values: Any, logits: Tensor) -> Any:
        if not isinstance(values, Tensor):
            return values
        return values.reshape(_row_shape("", values, logits)).expand(logits.shape[:-1]).contiguous()

    def launch(shape: Shape, logits: Tensor, p: Tensor | float, k: Tensor | int | None) -> Tensor:
        result = spec.allocate(logits, shape)
        if logits.numel():
            top_p(logits.contiguous(), result, by_row(p, logits), 0 if k is None else by_row(k, logits))
        return result

    return launch


def _batched(batch: Batch) -> Tensor:
    sample = batch.call_sample()
    per_row = {name: _row_shape(name, batch.sample(name), sample) for name in batch.data if name != "logits"}
    given = {name: batch.whole(name).reshape(batch.size, *shape) for name, shape in per_row.items()}
    return batch.call(logits=batch.whole("logits"), **given)


_SCHEMA = "top_p(Tensor logits, Tensor p, Tensor? k=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        derivative=TopP,
        vmap=vmap_by(_batched),
    )
)
_FOR_NUMBERS = define(
    Op(
        schema="top_p.scalar(Tensor logits, float p, SymInt? k=None) -> Tensor",
        check=_check,
        shape=_shape_for_numbers,
        planner=_plan,
        derivative=TopP,
        vmap=vmap_by(_batched),
    )
)


def top_p(logits: Tensor, p: Any, k: Any = None) -> Tensor:
    """Either may be a number or a tensor. Compiled code makes p a tensor, so that any p shares a graph."""
    is_compiling = torch.compiler.is_compiling()
    if not (is_compiling or isinstance(p, Tensor) or isinstance(k, Tensor)):
        return _FOR_NUMBERS(logits, p, k)
    _check_numbers(None if is_compiling else p, k)
    if not isinstance(p, Tensor):
        p = torch.ones((), dtype=torch.float64, device=logits.device).mul(p)
    if not (k is None or isinstance(k, Tensor)):
        k = torch.full((), k, dtype=torch.int64, device=logits.device)
    return OPS.top_p(logits, p.detach(), k)
