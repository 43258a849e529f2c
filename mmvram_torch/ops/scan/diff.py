"""`diff`."""

from torch import Tensor

from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.library import KERNEL_ARGUMENTS, define
from mmvram_torch.ops.common.checks import DATA_TYPES, check_tensor, kernel_choice, wrap_dim
from mmvram_torch.ops.common.lanes import Lanes, as_real
from mmvram_torch.ops.common.outputs import result_for


@define("diff", f"Tensor x, int dim=0, *, {KERNEL_ARGUMENTS}")
def diff(launch: bool, x: Tensor, dim: int = 0, *, unit: str = "auto", s: int | None = None) -> Tensor:
    check_tensor("x", x, DATA_TYPES)
    dim = wrap_dim(x, dim)
    choice = kernel_choice(unit, s)
    result = result_for(launch, x, x.shape, x.dtype, None)
    if launch and x.numel():
        source = as_real(x)
        lanes = Lanes(dim, source)
        backend_for(x).launchers.diff(lanes.read(source), lanes.write(as_real(result)), choice)
    return result
