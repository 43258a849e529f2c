"""The derivative of attention, in memory that grows with the pattern."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import OPS


class Attend(Rule):
    """Of the statistics, the top score moves as the lse does, and the inverse total is a constant."""

    inputs = ("q", "k", "v", "mask", "sinks")

    def keeps(self) -> tuple[str, ...]:
        return (*self.inputs, "result")

    def backward(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        return self.backward_of_all(grad, None)

    def backward_of_all(self, grad: Tensor | None, *further: Tensor | None) -> tuple[Tensor | None, ...]:
        grad = torch.zeros_like(self.result) if grad is None else grad
        lse_grad = None if further[0] is None else further[0][..., 0]
        found: tuple[Tensor | None, ...] = (None,) * 4
        if self.needed != ["sinks"]:
            options = {"of_mask": "mask" in self.needed, "lse_grad": lse_grad}
            found = self.gradients(grad, self.result, self.result_1, **options, **self.given())
        return *found, self._of_sinks(grad, lse_grad) if "sinks" in self.needed else None

    def _of_sinks(self, grad: Tensor, lse_grad: Tensor | None) -> Tensor:
        """That of any score, for a key whose value is zero."""
        top, inverse_total = self.result_1.unbind(3)
        weights = (self.sinks.to(top.dtype)[..., None] - top).exp() * inverse_total.detach()
        slopes = -(grad.to(top.dtype) * self.result.to(top.dtype)).sum(3)
        slopes = slopes if lse_grad is None else slopes + lse_grad
        return summed_to(weights * slopes, (*self.sinks.shape, 1)).squeeze(2)

    def gradients(self, *args: Tensor, **kwargs: Any) -> tuple[Tensor, ...]:
        return OPS._attention_backward(*args, **kwargs)

    def forward(self, *tangents: Tensor | None) -> Tensor:
        raise NotImplementedError(
            "sparse_attention has no forward-mode derivative; mm.sddmm, softmax and spmm do"
        )


class AttendAtPlaces(Attend):
    def gradients(self, *args: Tensor, **kwargs: Any) -> tuple[Tensor, ...]:
        return OPS._attention_at_backward(*args, **kwargs)


class AttentionGradient(Rule):
    inputs = ("grad", "q", "k", "v", "mask", "sinks", "lse_grad")

    def refuse(self) -> NoReturn:
        raise NotImplementedError("sparse_attention has no second derivative; mm.sddmm, softmax and spmm do")
