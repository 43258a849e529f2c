"""`segmented_softmax`, and its backward in two passes."""

from torch import Tensor

from mmvram_kernels.interface import Terms
from mmvram_torch.dispatch.library import SEGMENT_ARGUMENTS, define
from mmvram_torch.ops.common.by_offsets import Segmented, fill_elements
from mmvram_torch.ops.common.checks import FLOATS, check_shape, check_tensor, wrap_dim
from mmvram_torch.ops.common.lanes import Lanes
from mmvram_torch.ops.common.outputs import result_for
from mmvram_torch.ops.common.segments import describe

_ARGUMENTS = f"{SEGMENT_ARGUMENTS}, *, int dim=0, bool log=False"


@define("segmented_softmax", f"Tensor x, {_ARGUMENTS}")
def segmented_softmax(
    launch: bool, x: Tensor, *descriptors: Tensor | None, dim: int = 0, log: bool = False
) -> Tensor:
    check_tensor("x", x, FLOATS)
    dim = wrap_dim(x, dim, allow_scalar=False)
    descriptor, result = describe(x, dim, *descriptors), result_for(launch, x, x.shape, x.dtype, None)

    def work(segmented: Segmented) -> None:
        lanes = Lanes(dim, x, result)
        source = lanes.read(x)
        peaks = segmented.total(Terms("x", source), "max")
        sums = segmented.total(Terms("exp(x - p)", source, p=peaks))
        if log:
            segmented.launchers.finish(sums, sums, segmented.offsets, "log(total)", None, 0)
        segmented.expand(
            Terms("x - p - q" if log else "exp(x - p) / q", source, p=peaks, q=sums), lanes.write(result)
        )

    return fill_elements(result, dim, descriptor, None, work) if launch else result


@define("_softmax_backward", f"Tensor x, Tensor y, {_ARGUMENTS}")
def softmax_backward(
    launch: bool, x: Tensor, y: Tensor, *descriptors: Tensor | None, dim: int = 0, log: bool = False
) -> Tensor:
    """x is the gradient of the result y."""
    check_tensor("x", x, FLOATS)
    check_tensor("y", y, FLOATS, x)
    check_shape("y", y, x.shape)
    dim = wrap_dim(x, dim, allow_scalar=False)
    descriptor, result = describe(x, dim, *descriptors), result_for(launch, x, x.shape, y.dtype, None)

    def work(segmented: Segmented) -> None:
        lanes = Lanes(dim, x, y, result)
        grad, outputs = lanes.read(x), lanes.read(y)
        sums = segmented.total(Terms("x", grad) if log else Terms("x * y", grad, outputs))
        segmented.expand(
            Terms("x - exp(y) * p" if log else "y * (x - p)", grad, outputs, sums), lanes.write(result)
        )

    return fill_elements(result, dim, descriptor, None, work) if launch else result
