"""What matrices with the same entries share: their structure, its transpose, and their replayed calls."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.shortcut import shortcut
from mmvram_torch.ops.sparse.structure import Structure, transposed
from mmvram_torch.sparse.sources import Shape, planned

_OPS = torch.ops.mmvram


class Plan:
    def __init__(self, structure: Structure, shape: Shape) -> None:
        self.structure, self.shape, self.arguments = structure, torch.Size(shape), structure.arguments()
        self._transposed: tuple[Plan, Tensor] | None = None
        self._before_meta: Plan | None = None
        arguments = self.arguments

        def times_vector(values: Tensor, x: Tensor) -> Tensor:
            return _OPS._spmm.default(values=values, X=x.unsqueeze(-1), **arguments).squeeze(-1)

        # The indices are constants of these recipes, which halves the time of a small product.
        self.times_vector = shortcut(times_vector)

    def transposed(self) -> tuple["Plan", Tensor]:
        """And for each of its entries, this one's."""
        if self._transposed is None:
            structure, order = transposed(self.structure, self.shape[1])
            self._transposed = Plan(structure, (self.shape[1], self.shape[0])), order
        return self._transposed

    def to(self, device: torch.device) -> "Plan":
        if device == self.structure.col.device:
            return self
        if self._before_meta is not None:
            return self._before_meta.to(device)
        crow, col = self.structure.crow.to(device), self.structure.col.to(device)
        shape = self.shape[0], self.shape[1]
        if device.type != "meta":
            return Plan(planned(crow, col, shape[1]), shape)
        plan = Plan(Structure(crow, col, None), shape)
        plan._before_meta = self  # for `to_empty`
        return plan

    @property
    def real(self) -> "Plan":
        return self._before_meta or self
