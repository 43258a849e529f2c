"""What the rules share."""

from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.checks import working_dtype
from mmvram_torch.ops.common.segments import NAMES

PRODUCT = torch.float64
"""As in the forward pass: a partial product can leave fp32's range where the whole one does not."""


class SegmentRule(Rule):
    def along(self, device: torch.device, shape: Any = None) -> Along:
        """The call's segments, over x or over `shape`."""
        given = {name: data for name in (*NAMES, "order") if (data := self.arguments.get(name)) is not None}
        dim = self.arguments.get("dim", 0)
        reverse = self.arguments.get("reverse", False)
        return Along(given, self.x.shape if shape is None else shape, dim, device, reverse)

    @property
    def kernel(self) -> dict[str, Any]:
        return {"unit": self.unit, "s": self.s, **self.exactness}

    @property
    def exactness(self) -> dict[str, bool]:
        return {"exact": True} if self.arguments.get("exact") else {}


class Linear(SegmentRule):
    """An op that is linear in its one input."""

    def forward(self, tangent: Tensor) -> Tensor:
        return self.again(**{self.inputs[0]: tangent})


def widened(tensor: Tensor, *others: torch.dtype) -> Tensor:
    """So that a derivative is rounded to 16 bits once, at its end."""
    return tensor.to(working_dtype(tensor.dtype, *others))


def conjugate(tensor: Any) -> Any:
    """It may be None. The result is a copy, since torch fails to view a sparse tensor's complex values."""
    return tensor.conj_physical() if tensor is not None and tensor.is_complex() else tensor


def sum_of(*terms: Tensor | None) -> Tensor:
    """Of those that exist."""
    first, *rest = (term for term in terms if term is not None)
    return sum(rest, first)
