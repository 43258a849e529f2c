"""Minima and maxima as torch_scatter has them: the first tie wins, and takes the whole derivative.

NaN never wins, and neither does the identity, such as -inf in a maximum. With no winner, the value is 0 and
the position is x.size(dim).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import check_along_dim, require_within, with_spec
from mmvram_torch.ops.common.checks import check_count, check_shape, resized
from mmvram_torch.ops.common.rules import Linear
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS

_ARGUMENTS = f"Tensor x, Index offsets, *, str reduce, int dim, {GROUP_ARGUMENTS}"
_IDENTITY = {"min": math.inf, "max": -math.inf}


def _segments(offsets: Tensor, order: Tensor | None) -> dict[str, Tensor]:
    return {"offsets": offsets} if order is None else {"offsets": offsets, "order": order}


def _winning_values(
    spec: Spec, backend: Backend, _: Shape, x: Tensor, offsets: Tensor, order: Tensor | None
) -> Tensor:
    reduce = spec.reduce
    dim = spec.dim
    segments = _segments(offsets, order)
    if not x.is_floating_point():
        return OPS.segmented_reduce(x, reduce, **segments, dim=dim, empty=0)

    def attempt(source: Tensor) -> tuple[Tensor]:
        return (OPS.segmented_reduce(source, reduce, **segments, dim=dim),)

    (values,) = _skipping_nan(backend, attempt, x, reduce)
    return values.nan_to_num_(
        posinf=0 if reduce == "min" else math.inf, neginf=0 if reduce == "max" else -math.inf
    )


def _winning_positions(
    spec: Spec, backend: Backend, _: Shape, x: Tensor, offsets: Tensor, order: Tensor | None
) -> Tensor:
    reduce = spec.reduce
    dim = spec.dim
    segments = _segments(offsets, order)
    if not x.is_floating_point():
        return OPS.segmented_reduce(x, f"arg{reduce}", **segments, dim=dim)

    def attempt(source: Tensor) -> tuple[Tensor, Tensor]:
        positions = OPS.segmented_reduce(source, f"arg{reduce}", **segments, dim=dim)
        return OPS._pick(source, positions, dim=dim), positions

    values, positions = _skipping_nan(backend, attempt, x, reduce)
    return positions.masked_fill_(values == _IDENTITY[reduce], x.shape[dim])


def _skipping_nan(
    backend: Backend, attempt: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, reduce: str
) -> tuple[Tensor, ...]:
    """`attempt` gives the extremes first. A NaN shows in them, so the host copies x only if it holds one."""
    results: list[Tensor] = []

    def has_no_nan() -> bool:
        results.extend(attempt(x))
        return not results[0].isnan().any()

    if backend.is_known(has_no_nan):
        return tuple(results)
    return attempt(x.nan_to_num(_IDENTITY[reduce], math.inf, -math.inf))


def _pick(spec: Spec, backend: Backend, _: Shape, x: Tensor, positions: Tensor) -> Tensor:
    """A gather in which position x.size(dim) gives 0, and no other occurs twice in a sequence."""
    require_within(backend, "positions", positions, x.shape[spec.dim] + 1)
    if (n := x.shape[spec.dim]) == 0:
        return x.new_zeros(positions.shape)
    return x.gather(spec.dim, positions.clamp(max=n - 1)).masked_fill_(positions == n, 0).contiguous()


def _place(spec: Spec, backend: Backend, _: Shape, x: Tensor, positions: Tensor, size: int) -> Tensor:
    """The adjoint of `_pick`."""
    require_within(backend, "positions", positions, size + 1)
    placed = x.new_zeros(resized(x, spec.dim, size + 1)).scatter_(spec.dim, positions, x)
    return placed.narrow_copy(spec.dim, 0, size)


class WinningValues(Rule):
    def keeps(self) -> tuple[str, ...]:
        return ("x",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._place(grad, self._positions(), size=self.x.shape[self.dim], dim=self.dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        return OPS._pick(tangent, self._positions(), dim=self.dim)

    def _positions(self) -> Tensor:
        segments = _segments(self.offsets, self.arguments.get("order"))
        return OPS._winning_positions(self.x.detach(), **segments, reduce=self.reduce, dim=self.dim)


class Pick(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._place(grad, self.positions, size=self.x.shape[self.dim], dim=self.dim),)


class Place(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._pick(grad, self.positions, dim=self.dim),)


def _define(
    schema: str,
    check: Callable[[Call], Spec],
    shape: Callable[..., Shape],
    body: Callable[..., Tensor],
    rule: type,
) -> None:
    op = Op(
        schema=f"{schema} -> Tensor",
        check=check,
        shape=shape,
        planner=with_spec(body),
        derivative=rule,
        vmap=ALONG_DIM,
    )
    define(op)


def _per_segment(spec: Spec, x: Tensor, offsets: Tensor, _: Tensor | None) -> Shape:
    return resized(x, spec.dim, offsets.shape[0] - 1)


def _picked_shape(spec: Spec, x: Tensor, positions: Tensor) -> Shape:
    check_shape("positions", positions, resized(x, spec.dim, positions.shape[spec.dim]))
    return positions.shape


def _placed_shape(spec: Spec, x: Tensor, positions: Tensor, size: int) -> Shape:
    check_shape("positions", positions, x.shape)
    check_count("size", size)
    return resized(x, spec.dim, size)


_define(
    f"_winning_values({_ARGUMENTS})",
    check_along_dim("offsets", "order"),
    _per_segment,
    _winning_values,
    WinningValues,
)
_define(
    f"_winning_positions({_ARGUMENTS})",
    check_along_dim("offsets", "order", dtype=torch.int64),
    _per_segment,
    _winning_positions,
    Rule,
)
_define(
    "_pick(Tensor x, Tensor positions, *, int dim)",
    check_along_dim("positions"),
    _picked_shape,
    _pick,
    Pick,
)
_define(
    "_place(Tensor x, Tensor positions, *, SymInt size, int dim)",
    check_along_dim("positions", "size"),
    _placed_shape,
    _place,
    Place,
)
