"""The derivative of attention, in memory that grows with the pattern."""

from typing import Any, NoReturn

from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import OPS


class Attend(Rule):
    inputs = ("q", "k", "v", "mask")

    def keeps(self) -> tuple[str, ...]:
        return (*self.inputs, "result")

    def backward(self, grad: Tensor) -> tuple[Tensor, ...]:
        return self.gradients(grad, self.result, self.result_1, of_mask="mask" in self.needed, **self.given())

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
    inputs = ("grad", "q", "k", "v", "mask")

    def refuse(self) -> NoReturn:
        raise NotImplementedError("sparse_attention has no second derivative; mm.sddmm, softmax and spmm do")
