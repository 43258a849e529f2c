"""`top_p`."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.checks import FLOATS, INDEX_TYPES, check_tensor, wrap_dim
from mmvram_torch.ops.sort.by_row import AS_MORE_ROWS, as_tensor, for_each_row, row_shape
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


def _shape(_: Spec, logits: Tensor, p: Tensor, k: Tensor | None) -> Shape:
    check_sortable("logits", logits.shape[-1])
    row_shape("p", p, logits)
    if k is not None:
        row_shape("k", k, logits)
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

    def launch(shape: Shape, logits: Tensor, p: Tensor | float, k: Tensor | int | None) -> Tensor:
        result = spec.allocate(logits, shape)
        if logits.numel():
            top_p(
                logits.contiguous(),
                result,
                for_each_row(p, logits),
                0 if k is None else for_each_row(k, logits),
            )
        return result

    return launch


_SCHEMA = "top_p(Tensor logits, Tensor p, Tensor? k=None) -> Tensor"
define(
    Op(
        schema=_SCHEMA,
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        derivative=TopP,
        vmap=AS_MORE_ROWS,
    )
)
_FOR_NUMBERS = define(
    Op(
        schema="top_p.scalar(Tensor logits, float p, SymInt? k=None) -> Tensor",
        check=_check,
        shape=_shape_for_numbers,
        planner=_plan,
        derivative=TopP,
        vmap=AS_MORE_ROWS,
    )
)


def top_p(logits: Tensor, p: Any, k: Any = None) -> Tensor:
    """Either may be a number or a tensor. Compiled code makes p a tensor, so that any p shares a graph."""
    is_compiling = torch.compiler.is_compiling()
    if not (is_compiling or isinstance(p, Tensor) or isinstance(k, Tensor)):
        return _FOR_NUMBERS(logits, p, k)
    _check_numbers(None if is_compiling else p, k)
    if not isinstance(p, Tensor):
        p = as_tensor(p, logits)
    if not (k is None or isinstance(k, Tensor)):
        k = torch.full((), k, dtype=torch.int64, device=logits.device)
    return OPS.top_p(logits, p.detach(), k)
