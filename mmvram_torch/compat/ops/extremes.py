"""Minima and maxima as torch_scatter has them: the first tie wins, and takes the whole derivative.

NaN never wins, and neither does the identity, such as -inf in a maximum. With no winner, the value is 0 and
the position is x.size(dim). In place of a descriptor, `positions` may give each element's segment.
"""

import math
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import Positions, Totals, through
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import OPS, define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import require_within
from mmvram_torch.ops.common.checks import (
    INDEX_TYPES,
    REAL_TYPES,
    check_choice,
    check_count,
    check_shape,
    check_tensor,
    resized,
    wrap_dim,
)
from mmvram_torch.ops.common.gather import has_elements
from mmvram_torch.ops.common.groups import with_groups
from mmvram_torch.ops.common.index_values import check_range
from mmvram_torch.ops.common.rules import SegmentRule
from mmvram_torch.ops.common.segments import GROUP_ARGUMENTS, choose, explain_per_segment, shape_per_segment
from mmvram_torch.ops.common.views import fold

_IDENTITY = {"min": math.inf, "max": -math.inf}


class Winners(SegmentRule):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._put(grad, self._winners(), size=self.x.shape[self.dim], dim=self.dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        return OPS._take(tangent, self._winners(), dim=self.dim)

    def _winners(self) -> Tensor:
        positions = self._found()
        return positions.masked_fill(positions == self.x.shape[self.dim], -1)

    def _found(self) -> Tensor:
        return self.result_1


class WinningValues(Winners):
    def keeps(self) -> tuple[str, ...]:
        return ("x",)

    def _found(self) -> Tensor:
        return OPS._winners(**self.given() | {"x": self.x.detach()})[1]


def _shape(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, count: Any) -> Shape:
    if spec.descriptor is not None:
        return shape_per_segment(spec, x, segments, order, count)
    check_shape("positions", segments, x.shape)
    check_count("dim_size", count)
    return resized(x, spec.dim, count)


def _explain(spec: Spec, x: Tensor, segments: Tensor, order: Tensor | None, count: Any) -> None:
    if spec.descriptor is None:
        check_range(segments, count)
    explain_per_segment(spec, x, segments, order, count)


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, dtype, locates = spec.dim, spec.x.dtype, isinstance(spec.dtype, tuple)
    by_element = spec.descriptor is None
    totals = Totals(
        spec.reduce, dtype, None, dtype, (spec.positions or spec.descriptor).dtype, locates=locates
    )
    planner = "reduce.totals.plan_totals" if spec.offsets else "scatter.totals.plan_scatter_totals"
    total = backend.plan(planner, totals, spec.choice)
    identity = _IDENTITY[spec.reduce]

    def launch(shape: Shape, x: Tensor, segments: Tensor, order: Tensor | None, _: Any) -> Any:
        n, values = x.shape[dim], spec.allocate(x, shape[0] if locates else shape)
        positions = torch.empty_like(values, dtype=torch.int64) if locates else values

        def attempt(terms: Tensor) -> None:
            source, target, places, *index = fold(dim, terms, values, positions, *[segments] * by_element)
            located = Positions(places, n, order) if locates else None
            total(
                target,
                index[0] if by_element else segments.contiguous(),
                through(source, order),
                None,
                0,
                located,
            )

        def is_ordinary() -> bool:
            """A NaN or an infinity shows in the extremes, so the host copies x only if it holds one."""
            attempt(x)
            return all(math.isfinite(extreme) for extreme in torch.aminmax(values))

        if x.numel() == 0 or values.numel() == 0:
            if by_element:
                require_within(backend, "index", segments, values.shape[dim])
            else:
                has_elements(spec, backend, x, segments, None, values.shape[dim])
            positions.fill_(n)
            values.zero_()
        elif not dtype.is_floating_point:
            attempt(x)
        elif not backend.is_known(is_ordinary):
            attempt(x.nan_to_num(identity, math.inf, -math.inf))
            positions.masked_fill_(has_no_winner := values == identity, n)
            values.masked_fill_(has_no_winner, 0)
        return (values, positions) if locates else values

    return launch


def _define(name: str, locates: bool) -> None:
    def check(call: Call) -> Spec:
        check_choice("reduce", call.reduce, tuple(_IDENTITY))
        check_tensor("x", call.x, REAL_TYPES)
        dim, dtype = wrap_dim(call.x, call.dim, allow_scalar=False), call.x.dtype
        descriptor = choose(call, call.x) if call.positions is None else None
        if descriptor is None:
            check_tensor("positions", call.positions, INDEX_TYPES, call.x)
        if (call.offsets is None) == (call.num_segments is None):
            raise ValueError("give exactly one of offsets and num_segments")
        operands = "x", descriptor.name if descriptor else "positions", "order", "num_segments"
        return Spec((dtype, torch.int64) if locates else dtype, operands, dim=dim, descriptor=descriptor)

    define(
        Op(
            schema=f"{name}(Tensor x, Index? offsets, *, str reduce, int dim, {GROUP_ARGUMENTS}, "
            "Tensor? positions=None, SymInt? num_segments=None) -> "
            + ("(Tensor, Tensor)" if locates else "Tensor"),
            check=check,
            shape=(lambda *operands: (_shape(*operands),) * 2) if locates else _shape,
            planner=with_groups(_plan, None),
            explain=_explain,
            derivative=Winners if locates else WinningValues,
            vmap=ALONG_DIM,
        )
    )


_define("_winners", locates=True)
_define("_winners_values", locates=False)
