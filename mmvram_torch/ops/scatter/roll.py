"""`_roll`, for derivatives. Torch's roll cannot be compiled for a length that depends on data."""

from torch import Tensor

from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Op
from mmvram_torch.ops.common.batching import ALONG_DIM
from mmvram_torch.ops.common.by_torch import check_along_dim
from mmvram_torch.ops.common.rules import Linear


class Roll(Linear):
    def backward(self, grad: Tensor) -> tuple[Tensor]:
        return (self.again(x=grad, shift=-self.shift),)


define(
    Op(
        schema="_roll(Tensor x, *, int shift, int dim) -> Tensor",
        check=check_along_dim(),
        planner=lambda spec, _: lambda _, x: x.roll(spec.shift, spec.dim).contiguous(),
        derivative=Roll,
        vmap=ALONG_DIM,
    )
)
