"""`_take` picks elements by a position for each, and `_put` is its adjoint. A position of -1 picks none.

No other position may occur twice in a sequence, so nothing is added up. With `repeats`, any may, but none
is -1.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import SIGNED_OF_SIZE, Totals, operator_for
from mmvram_kernels.memory import empty
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import check_along_dim, require_within
from mmvram_torch.ops.common.checks import check_count, check_shape, resized
from mmvram_torch.ops.common.index_values import check_range
from mmvram_torch.ops.common.rules import SegmentRule
from mmvram_torch.ops.common.views import plan_views, result_type


class Take(SegmentRule):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (
            OPS._put(grad, self.positions, size=self.x.shape[self.dim], dim=self.dim, repeats=self.repeats),
        )

    def forward(self, tangent: Tensor) -> Tensor:
        return OPS._take(tangent, self.positions, dim=self.dim, repeats=self.repeats)


class Put(SegmentRule):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._take(grad, self.positions, dim=self.dim, repeats=self.repeats),)

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(x=tangent)


def _taken_shape(spec: Spec, x: Tensor, positions: Tensor) -> Shape:
    check_shape("positions", positions, resized(x, spec.dim, positions.shape[spec.dim]))
    return positions.shape


def _explain(spec: Spec, x: Tensor, positions: Tensor, size: int | None = None) -> None:
    size = x.shape[spec.dim] if size is None else size
    if spec.repeats:
        check_range(positions, size)
    if (outside := positions[(positions < -1) | (positions.long() >= size)]).numel():
        raise IndexError(f"positions must be in [-1, {size}), got {int(outside[0])}")


def _plan_take(spec: Spec, backend: Backend) -> Launch:
    """No element gives the identity of the operator that `filler` names."""
    if spec.dtype.is_complex:
        raise TypeError(f"x must be real, got {spec.dtype}")
    filler = torch.tensor(operator_for(spec.filler, spec.dtype).identity, dtype=spec.dtype, device="cpu")
    bits = int(filler.view(SIGNED_OF_SIZE[spec.dtype.itemsize]))
    gather = backend.plan("scatter.gather.plan_gather", spec.dtype, spec.positions.dtype)
    views = plan_views(spec.dim, spec.x, spec.positions, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, positions: Tensor) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel() == 0 or result.numel() == 0:
            return result.fill_(filler)
        source, index, target = views(x, positions, result)
        gather(source, target, index, bits)
        return result

    return launch


def _put_shape(spec: Spec, x: Tensor, positions: Tensor, size: Any) -> Shape:
    check_shape("positions", positions, x.shape)
    check_count("size", size)
    return resized(x, spec.dim, size)


def _put(spec: Spec, backend: Backend, _: Shape, x: Tensor, positions: Tensor, size: int) -> Tensor:
    """A last slice takes the elements that go nowhere."""
    require_within(backend, "positions + 1", positions + 1, size + 1)
    places = positions.long().masked_fill(positions < 0, size)
    placed = empty(x, resized(x, spec.dim, size + 1), x.dtype).zero_().scatter_(spec.dim, places, x)
    return placed.narrow(spec.dim, 0, size).contiguous()


def _plan_put(spec: Spec, backend: Backend) -> Launch:
    if not spec.repeats:
        return functools.partial(_put, spec, backend)
    if spec.dtype.is_complex:
        raise TypeError(f"x must be real, got {spec.dtype}")
    totals = Totals("sum", spec.dtype, None, spec.dtype, spec.positions.dtype)
    add_up = backend.plan("scatter.totals.plan_scatter_totals", totals, spec.choice)
    views = plan_views(spec.dim, spec.x, spec.positions, result_type(spec, spec.x.rank))

    def launch(shape: Shape, x: Tensor, positions: Tensor, size: int) -> Tensor:
        result = spec.allocate(x, shape)
        if x.numel() == 0 or size == 0:
            require_within(backend, "index", positions, size)
            return result.zero_()
        source, index, target = views(x, positions, result)
        add_up(target, index, source, None, None)
        return result

    return launch


_SCHEMA = '_take(Tensor x, Tensor positions, *, int dim, str filler="sum", bool repeats=False) -> Tensor'
define(
    Op(
        schema=_SCHEMA,
        check=check_along_dim("positions"),
        shape=_taken_shape,
        planner=_plan_take,
        explain=_explain,
        derivative=Take,
        vmap=ALONG_DIM,
    )
)
_SCHEMA = "_put(Tensor x, Tensor positions, *, SymInt size, int dim, bool repeats=False) -> Tensor"
_CHECK = check_along_dim("positions", "size")
define(
    Op(
        schema=_SCHEMA,
        check=_CHECK,
        shape=_put_shape,
        planner=_plan_put,
        explain=_explain,
        derivative=Put,
        vmap=ALONG_DIM,
    )
)
