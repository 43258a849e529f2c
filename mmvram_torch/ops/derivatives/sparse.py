"""Derivatives of SpMV, in O(nnz) memory."""

from torch import Tensor

from mmvram_torch.ops.autograd import Rule
from mmvram_torch.ops.derivatives.common import OPS, sum_of, widened


class Product(Rule, of="spmv _spmv paper_spmv paper_csr_gather"):
    inputs = ("values", "x")

    def keeps(self) -> tuple[str, ...]:
        return self.inputs

    def backward(self, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        grad, grad_values, grad_x = widened(grad, self.values.dtype, self.x.dtype), None, None
        if "crow" in self.arguments:
            grad = OPS.segmented_expand(grad, offsets=self.crow, dim=-1, size=self.col.shape[0])
        if "values" in self.needed:
            grad_values = grad * OPS._gather(self.x, self.col, dim=-1).conj()
        if "x" in self.needed:
            grad_x = OPS._scatter_sum(grad * self.values.conj(), self.col, size=self.x.shape[-1], dim=-1)
        return grad_values, grad_x

    def forward(self, values: Tensor | None, x: Tensor | None) -> Tensor:
        return sum_of(
            None if values is None else self.again(values=values), None if x is None else self.again(x=x)
        )
