"""Minima and maxima as torch_scatter has them: the first tie wins, and takes the whole derivative.

NaN never wins, and neither does the identity, such as -inf in a maximum. With no winner, the value is 0 and
the position is x.size(dim).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import define
from mmvram_torch.ops.common.outputs import resized
from mmvram_torch.ops.common.rules import OPS, Linear

_ARGUMENTS = "Tensor x, Tensor offsets, *, str reduce, int dim"
_IDENTITY = {"min": math.inf, "max": -math.inf}


@define("_winning_values", _ARGUMENTS)
def winning_values(launch: bool, x: Tensor, offsets: Tensor, *, reduce: str, dim: int) -> Tensor:
    if not launch:
        return x.new_empty(resized(x, dim, offsets.shape[0] - 1))
    if not x.is_floating_point():
        return OPS.segmented_reduce(x, reduce, offsets=offsets, dim=dim, empty=0)

    def attempt(source: Tensor) -> tuple[Tensor]:
        return (OPS.segmented_reduce(source, reduce, offsets=offsets, dim=dim),)

    (values,) = _skipping_nan(attempt, x, reduce)
    return values.nan_to_num_(
        posinf=0 if reduce == "min" else math.inf, neginf=0 if reduce == "max" else -math.inf
    )


@define("_winning_positions", _ARGUMENTS)
def winning_positions(launch: bool, x: Tensor, offsets: Tensor, *, reduce: str, dim: int) -> Tensor:
    if not launch:
        return x.new_empty(resized(x, dim, offsets.shape[0] - 1), dtype=torch.int64)
    if not x.is_floating_point():
        return OPS.segmented_reduce(x, f"arg{reduce}", offsets=offsets, dim=dim)

    def attempt(source: Tensor) -> tuple[Tensor, Tensor]:
        positions = OPS.segmented_reduce(source, f"arg{reduce}", offsets=offsets, dim=dim)
        return pick(True, source, positions, dim=dim), positions

    values, positions = _skipping_nan(attempt, x, reduce)
    return positions.masked_fill_(values == _IDENTITY[reduce], x.shape[dim])


def _skipping_nan(
    attempt: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, reduce: str
) -> tuple[Tensor, ...]:
    """`attempt` gives the extremes first. A NaN shows in them, so the host copies x only if it holds one."""
    if backend_for(x).on_host and not (results := attempt(x))[0].isnan().any():
        return results
    return attempt(x.nan_to_num(_IDENTITY[reduce], math.inf, -math.inf))


@define("_pick", "Tensor x, Tensor positions, *, int dim")
def pick(launch: bool, x: Tensor, positions: Tensor, *, dim: int) -> Tensor:
    """A gather in which position x.size(dim) gives 0, and no other occurs twice in a lane."""
    if not launch:
        return x.new_empty(positions.shape)
    if (n := x.shape[dim]) == 0:
        return x.new_zeros(positions.shape)
    return x.gather(dim, positions.clamp(max=n - 1)).masked_fill_(positions == n, 0).contiguous()


@define("_place", "Tensor x, Tensor positions, *, SymInt size, int dim")
def place(launch: bool, x: Tensor, positions: Tensor, *, size: int, dim: int) -> Tensor:
    """The adjoint of `_pick`."""
    if not launch:
        return x.new_empty(resized(x, dim, size))
    return (
        x.new_zeros(resized(x, dim, size + 1)).scatter_(dim, positions, x).narrow(dim, 0, size).contiguous()
    )


class WinningValues(Rule, of="_winning_values"):
    def keeps(self) -> tuple[str, ...]:
        return ("x",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._place(grad, self._positions(), size=self.x.shape[self.dim], dim=self.dim),)

    def forward(self, tangent: Tensor) -> Tensor:
        return OPS._pick(tangent, self._positions(), dim=self.dim)

    def _positions(self) -> Tensor:
        return OPS._winning_positions(self.x.detach(), self.offsets, reduce=self.reduce, dim=self.dim)


class Pick(Linear, of="_pick"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._place(grad, self.positions, size=self.x.shape[self.dim], dim=self.dim),)


class Place(Linear, of="_place"):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (OPS._pick(grad, self.positions, dim=self.dim),)
