"""The derivative of attention, in memory that grows with the pattern."""

from typing import NoReturn

from torch import Tensor

from mmvram_torch.dispatch.autograd import Rule
from mmvram_torch.dispatch.library import OPS


class Attend(Rule):
    inputs = ("q", "k", "v", "mask")

    def keeps(self) -> tuple[str, ...]:
        return (*self.inputs, "result")

    def backward(self, grad: Tensor) -> tuple[Tensor, ...]:
        return OPS._attention_backward(
            grad, self.result, self.result_1, of_mask="mask" in self.needed, **self.given()
        )

    def forward(self, *tangents: Tensor | None) -> Tensor:
        raise NotImplementedError(
            "sparse_attention has no forward-mode derivative; mm.sddmm, softmax and spmm do"
        )


class AttentionGradient(Rule):
    inputs = ("grad", "q", "k", "v", "mask")

    def refuse(self) -> NoReturn:
        raise NotImplementedError("sparse_attention has no second derivative; mm.sddmm, softmax and spmm do")
